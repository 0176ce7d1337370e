"""Warnings that a simulated price is worse than its error bar. They need concrete inputs."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.transforms import Transform
from ivi_jax.checks.data import Array, is_traced
from ivi_jax.checks.errors import warn
from ivi_jax.market import growth
from ivi_jax.models.base import Model
from ivi_jax.models.heston import Heston
from ivi_jax.models.kernels import integrated
from ivi_jax.numerics.stable import exprel
from ivi_jax.products.abilities import HasCorridor, LearnsFromPaths
from ivi_jax.products.base import contract_of
from ivi_jax.products.portfolio import Book
from ivi_jax.request.calendar import Calendar, calendar_of
from ivi_jax.request.checked import Request
from ivi_jax.request.grid import choose_stepping
from ivi_jax.runtime.programs import program
from ivi_jax.schemes import stepper_for
from ivi_jax.schemes.stepper import HasExactLaw, Stepper
from ivi_jax.schemes.stepping import BY_TRADE, Stepping

_LARGE_BIAS = 0.03
_LONG_WAIT = 0.1  # A wait's mean step over the time left after it. Below this the bias is small.
_LARGE_RESCUE = 0.2  # It goes with a bias of up to about 5%.
_ROUGH = 0.03  # On real fits it goes with a bias of about 0.2 vol points.
_LONG_LEAP = 0.4  # As a share of the range that pays. On real fits it goes with a bias near 4%.


def warn_of_heavy_tails(request: Request, stepper: Stepper, stepping: Stepping) -> None:
    traits = {x.label(): x.traits() for x in request.members()}
    has_no_parity = request.dividends() is not None
    exposed = [
        n for n, x in traits.items() if x.feels_heavy_tails or (has_no_parity and x.needs_spot)
    ]
    if not exposed or is_traced((request.model, request.calendar, request.dividends())):
        return
    model, lengths = (timeline := request.timeline(stepping)).dynamics, timeline.lengths()
    cause = "these jumps" if request.spot_motion().is_heavy_tailed(lengths.sum(-1)).any() else ""
    if not cause and isinstance(stepper, HasExactLaw) and (model.rho * model.c > 0).any():
        with jax.ensure_compile_time_eval():
            cause = "this positive rho" * bool(
                stepper.is_heavy_tailed(model, lengths, stepping).any()
            )
    if cause:
        warn(
            f"with {cause} the spot has a very heavy tail: if the {exposed[0]} grows with the "
            "spot, both its price and its error bar are likely too low"
        )


def warn_of_two_edges(request: Request) -> None:
    """Where carry and interest are both negative, exercise may pay only in a band of spots."""
    market = request.market
    for contract in request.stacked_members():
        if not isinstance(contract, LearnsFromPaths) or is_traced(
            (market.rate, market.dividend, contract.product)
        ):
            continue
        time = contract.dates()[..., -1]
        cash = market.discount(time)
        shares, is_call = cash * growth(market, time), contract.terms()["is_call"] != 0
        if np.where(
            is_call, (cash > shares) & (shares > 1 + 1e-9), (shares > cash) & (cash > 1 + 1e-9)
        ).any():
            warn(
                f"with these negative rates this {contract.label()} is exercised only in a band of "
                "spots. The rule has one edge, so the price may be low: see exercise_bounds"
            )


def warn_of_coarse_grid(request: Request, stepping: Stepping) -> None:
    """For a grid that the library chose, by the kinds of product alone."""
    if is_traced((request.model, request.products, request.dividends())):
        return
    for index, contract in enumerate(request.contracts):
        if isinstance(contract.product, Book):
            _warn_of_trades(request, contract.product, stepping)
            continue
        excess, symptom = max(_symptoms(request, index, stepping), default=(0.0, ""))
        if excess <= 1:
            continue
        enough = 2 ** math.ceil(math.log2(2 * excess * stepping.steps))
        own, cure = request.process.own_steps(), ", or use price_to_tolerance"
        grid = ', grid="graded"' if contract.traits().graded and not own else ""
        name = "the model's own grid" if own else f"the default grid of {stepping.steps} steps"
        cure *= not request.process.is_fitted_to_its_grid
        warn(
            f"{name} is too coarse for this {contract.label()} "
            f"under this model, and the error bar does not show it: {symptom}. Give "
            f"steps={enough}{grid}{cure}"
        )


def _warn_of_trades(request: Request, book: Book, stepping: Stepping) -> None:
    """Each trade is judged on the grid that it would have alone, which is no finer."""
    worst = 0.0, "", 0
    for stack in book.stacks:
        for row, position in enumerate(stack.positions):
            trade = contract_of(jax.tree.map(lambda x, row=row: x[row], stack.products))
            if not (trade.traits().graded or isinstance(trade, HasCorridor) or row == 0):
                break
            calendar = calendar_of([stack.dates[row, ..., : stack.counts[row]]], True)
            alone = request._replace(products=(trade.product,), calendar=calendar)
            own = _symptoms(alone, 0, choose_stepping(alone, None, None))
            worst = max([worst, *((*symptom, position) for symptom in own)])
    excess, symptom, position = worst
    if excess > 1:
        grid = f', grid="{BY_TRADE}"' * (stepping.grid == BY_TRADE)
        warn(
            f"the default grid may be too coarse for trade {position + 1} of the Portfolio, and "
            f"the error bar does not show it: {symptom}. Give steps={math.ceil(2 * excess)}{grid}"
        )


def _symptoms(request: Request, index: int, stepping: Stepping) -> Iterator[tuple[float, str]]:
    """Each sign of a coarse grid, as a multiple of what is worth a warning, and in words."""
    contract = request.contracts[index]
    if request.process.own_steps() and not is_traced(request.market):
        rough = request.process.roughness(request.timeline().ends[0], request.market)
        yield math.sqrt(rough / _ROUGH), "its local vol bends too much within a step"
    if contract.traits().graded:
        bias = _bias_after_wait(request, index, stepping)
        yield (
            abs(bias) / _LARGE_BIAS,
            f"an option that starts after its longest wait is off by {bias:+.0%}",
        )
    # A traced spot is taken to be unknown, which leaves the width to judge by.
    spot = np.array(np.nan) if is_traced(request.market.spot) else request.market.spot
    if isinstance(contract, HasCorridor) and (corridor := contract.corridor(spot)):
        leap = _leap_over_range(request, index, stepping, corridor.width)
        yield leap / _LONG_LEAP, "one step can cross much of the range in which it pays"
        rescue = np.nan_to_num(_rescue_over_distance(request, stepping, corridor.spot))
        yield (
            rescue / _LARGE_RESCUE,
            "this near the barrier, it matters when in a step a jump comes",
        )


def _bias_after_wait(request: Request, index: int, stepping: Stepping) -> float:
    """Of an at-the-money option from the product's worst placed date to its last, relatively."""
    calendar, model = request.calendar, request.model
    times = calendar.times(index)
    rows = np.broadcast_to(calendar.rows[index], times.shape[:-1]).ravel()
    times = times.reshape(len(rows), -1)
    left = times[:, -1:] - times
    spans = np.diff(times, prepend=0.0)
    if request.process.own_steps():  # Judge its variance alone, with each of its steps as a date.
        (v0, a, b, c, rho, _), ends = request.process.dynamics(), request.timeline().ends
        if c == 0 or b == 0:
            return 0.0
        calendar, model = Calendar(ends), Heston(v0, -b, -a / b, c, rho)
        spans = np.asarray(calendar.intervals())[0, np.searchsorted(ends[0], times)]
    waits = spans / np.where(left > 0, left, np.inf) / stepping.steps
    element, date = np.unravel_index(waits.argmax(), waits.shape)
    if waits.max() < _LONG_WAIT or not request.model.has_spot:
        return 0.0
    dates = calendar.dates[rows[element]]
    scheme = Transform(stepper_for("ivi", request.process.dynamics()), stepping)
    inside = (dates > times[element, date]) & (dates <= times[element, -1])
    with jax.ensure_compile_time_eval():
        intervals = calendar.intervals()[rows[element], None]
        return float(_window_bias(scheme, model, intervals, inside))


@program("scheme")
def _window_bias(
    scheme: Transform, model: Model, intervals: jax.Array, inside: jax.Array
) -> jax.Array:
    """By Lewis's formula and trapezoids in the log frequency: rough, and quick to compile."""
    frequency = jnp.exp(jnp.arange(-3.0, 12.0, 0.5))
    powers = inside[:, None, None] * (0.5 + 1j * frequency)
    ours, true = (
        (-jnp.expm1(exponent).real * frequency / (frequency**2 + 0.25)).sum()
        for exponent in (scheme(model, intervals, powers), Transform()(model, intervals, powers))
    )
    return jnp.where(true > 0, ours / true - 1, 0.0)


def _leap_over_range(request: Request, index: int, stepping: Stepping, width: Array) -> float:
    """A step's tail in log S, over the range that pays. A large |rho| makes it worse."""
    timeline = request.timeline()
    _, _, b, c, rho, kernel = timeline.dynamics
    dt = timeline.lengths() * stepping.longest_share()
    with jax.ensure_compile_time_eval():
        reach = dt * exprel(b * dt) if kernel is None else np.asarray(integrated(kernel, dt))
    leaps = (c * reach / np.sqrt(np.maximum(1 - rho**2, 0.04))).max(-1)
    return float(np.max(leaps[request.calendar.rows[index]] / width))


def _rescue_over_distance(request: Request, stepping: Stepping, distance: Array) -> float:
    """What one step's jumps away from a barrier add to log S, over today's distance from it."""
    with jax.ensure_compile_time_eval():
        up, down = map(float, request.spot_motion().jump_returns())
    dt = request.timeline().lengths().max() * stepping.longest_share()
    # Very near the barrier, the bias stops growing.
    return float(
        np.max(dt * np.where(distance > 0, up, -down) / np.maximum(np.abs(distance), 0.01))
    )
