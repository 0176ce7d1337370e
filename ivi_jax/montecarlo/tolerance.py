"""Prices at a stated accuracy."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.analytic.plain_bias import plain_bias
from ivi_jax.analytic.pricing import fourier_price
from ivi_jax.checks.data import Real, is_traced, magnitude
from ivi_jax.checks.display import as_frame, as_table, by_quantity
from ivi_jax.checks.errors import InputError, NoExactPriceError, warn
from ivi_jax.checks.rules import require_count, require_positive, require_type
from ivi_jax.market import Market
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.estimators.blocks import Estimate
from ivi_jax.montecarlo.estimators.convergence import fitted_bias
from ivi_jax.montecarlo.estimators.scheme_mean import scheme_mean
from ivi_jax.montecarlo.pricing import price
from ivi_jax.montecarlo.random.noise import key_for, require_key
from ivi_jax.products.abilities import LearnsFromPaths, control_of
from ivi_jax.products.base import Product
from ivi_jax.request.checked import Request, make_request
from ivi_jax.request.grid import choose_stepping, fewest_steps
from ivi_jax.schemes import stepper_for

_PILOT_PATHS = 2**14
_MOST_EXACT_STEPS = 2**12
_NOISE_SHARE, _BIAS_SHARE = 0.3, 0.45  # Of the tolerance, where the bias is itself an estimate.
_BIAS_ACCURACY = 0.005  # Of the tolerance.
_WORTH_POOLING = 1.35  # An error this many times too large is mended by one more run alike.

FITTED_GRID = "none is counted, since this grid is the one on which the model reprices its quotes"
LEARNT_RULE = (
    "what the learnt exercise rule leaves behind is not counted, so the true price may be higher: "
    "exercise_bounds measures that"
)


class ToleranceEstimate(NamedTuple):
    """What `price_to_tolerance` returns.

    Attributes:
        value, stderr: As in `Estimate`, in the spot's currency.
        bias: An estimate of the mean of `value` less the model's price.
        settings: Keyword arguments for `price` and `greeks` that give the same accuracy.
        converged: Whether the error, bias included, is within the tolerance.
        message: That error, in words.

    Example:
        >>> call = ivi.European(100.0, 1.0)
        >>> result = ivi.price_to_tolerance(key, model, call, market, tolerance=0.01)
        >>> sorted(result.settings)
        ['extrapolate', 'paths', 'sobol', 'steps']
    """

    value: jax.Array
    stderr: jax.Array
    bias: jax.Array
    settings: dict[str, Any]
    converged: bool
    message: str

    def __str__(self) -> str:
        numbers = as_table(self, value=self.value, stderr=self.stderr, bias=self.bias)
        return f"{numbers}\n{self.message}\nsettings: {self.settings}"

    def to_frame(self) -> Any:
        """A pandas frame of `value`, `stderr` and `bias`, with a row for each price."""
        return as_frame(by_quantity(value=self.value, stderr=self.stderr, bias=self.bias))


def price_to_tolerance(
    key: jax.Array,
    model: Model,
    product: Product,
    market: Market = Market(),
    *,
    tolerance: float,
    budget: int = 2**33,
) -> ToleranceEstimate:
    """Price to a root-mean-square error of `tolerance`, bias included, in the price's own units.

    It uses Sobol points and extrapolation, and doubles steps and paths until the error is small
    enough. The bias is exact where the scheme's law gives the price; otherwise it is fitted to the
    last three runs, order included, and enlarged by its uncertainty. A `LocalStochasticVol` stays
    on the grid that it was fitted on, and only its noise is counted. With early exercise, what the
    learnt rule leaves behind is not counted: see `exercise_bounds`. `budget` limits paths times
    steps, over all runs: if it runs out, `converged` is False and a warning says so. This function
    cannot be traced.

    Args:
        key, model, product, market: As in `price`, for one product.
        tolerance: An amount of currency.
        budget: The most path-steps to spend.

    Returns:
        A `ToleranceEstimate`.

    Example:
        >>> call = ivi.European(100.0, 1.0)
        >>> result = ivi.price_to_tolerance(key, model, call, market, tolerance=0.01)
        >>> print(f"{result.value:.1f}", result.converged)
        8.0 True
    """
    require_key(key)
    require_type("product", product, Product, "one product")
    request = make_request(model, product, market)
    if is_traced((key, request, tolerance)):
        raise InputError("price_to_tolerance cannot be traced: pass its .settings to price")
    limit = require_positive("tolerance", tolerance)
    search = _Search(key, request, limit, require_count("budget", budget, most=2**62))
    is_fitted = request.process.is_fitted_to_its_grid
    try:
        estimate, bias = search.on_own_grid() if is_fitted else search.with_exact_bias()
    except NoExactPriceError:
        estimate, bias = search.with_simulated_bias()
    error = float(np.max(np.hypot(estimate.stderr, bias)))
    converged = error <= search.tolerance
    message = f"the estimated error is {error:.2g}, for a tolerance of {search.tolerance:.2g}"
    message += f"; bias: {FITTED_GRID}" * is_fitted
    if any(isinstance(member, LearnsFromPaths) for member in request.members()):
        message += f"; {LEARNT_RULE}"
    if not converged:
        cause = "the budget ran out" if math.isfinite(error) else "the error could not be estimated"
        warn(message := f"{cause} after {search.spent:.2g} path-steps of {budget:.2g}: {message}")
    return ToleranceEstimate(*estimate, jax.device_put(bias), search.settings, converged, message)


class _Search:
    def __init__(self, key: jax.Array, request: Request, tolerance: float, budget: int) -> None:
        self.key, self.request, self.tolerance, self.budget = key, request, tolerance, budget
        self.arguments = request.model, request.products[0], request.market
        self.spent, self.runs = 0, 0
        self.settings: dict[str, Any] = {"paths": _PILOT_PATHS, "sobol": True, "extrapolate": True}
        self.usual = choose_stepping(request, None, None)
        fewest = fewest_steps(
            request, stepper_for("ivi", request.process.dynamics()), self.usual.grid
        )
        self.settings["steps"] = _power_of_two(fewest or 1)
        if self.usual.grid != "even":
            self.settings["grid"] = self.usual.grid
        if request.spot_motion().reads_spot:  # Its noise is spread over too many steps for Sobol.
            self.settings["sobol"] = False
        elif control_of(request.contracts[0]) and not request.reads_spot():
            self.settings["control"] = "model"

    def _cost(self, paths: int, steps: int) -> int:
        grids = 3 if self.settings["extrapolate"] else 1
        return (
            grids
            * paths
            * steps
            * len(self.request.calendar.dates)
            * self.request.leg_count(self.usual)
        )

    def _affordable(self, paths: int, steps: int) -> bool:
        return paths <= 2**31 and self.spent + self._cost(paths, steps) <= self.budget

    def _run(self) -> Estimate[Any]:
        self.spent += self._cost(self.settings["paths"], self.settings["steps"])
        self.runs += 1
        return price(key_for(self.key, self.runs), *self.arguments, **self.settings)

    def _to_noise(self, target: Any) -> Estimate[Any]:
        """Run until the standard error is under `target`, or the budget allows no more."""
        while self.settings["paths"] > 64 and not self._affordable(*self._size()):
            self.settings["paths"] //= 2
        while True:
            estimate, (paths, steps) = self._run(), self._size()
            excess = float(np.max(np.asarray(estimate.stderr) / target))
            if 1 < excess < _WORTH_POOLING and self._affordable(2 * paths, steps):
                estimate, self.settings["paths"] = _pooled(estimate, self._run()), 2 * paths
                paths, excess = 2 * paths, float(np.max(np.asarray(estimate.stderr) / target))
            if not excess > 1:
                return estimate
            # Sobol's error tends to fall faster than the root of the paths.
            power, most = (1.5, 32) if self.settings["sobol"] else (2, 1024)
            # The nearest power of 2 will do, since a near miss is pooled.
            more = paths * min(_power_of_two(max(min(excess, 100) ** power / 2**0.5, 2)), most)
            while more > paths and not self._affordable(more, steps):
                more //= 2
            if more == paths:
                return estimate
            self.settings["paths"] = more

    def _size(self) -> tuple[int, int]:
        return self.settings["paths"], self.settings["steps"]

    @functools.cached_property
    def _truth(self) -> np.ndarray:
        return np.asarray(fourier_price(*self.arguments))

    def _bias_with(self, steps: int) -> np.ndarray:
        stepping = self.usual.with_steps(steps)
        if (
            bias := plain_bias(self.request, stepping, _BIAS_ACCURACY * self.tolerance)
        ) is not None:
            return bias
        truth, stepper = self._truth, stepper_for("ivi", self.request.process.dynamics())
        return np.asarray(scheme_mean(self.request, stepper, stepping)) - truth

    def on_own_grid(self) -> tuple[Estimate[Any], Any]:
        self.settings["extrapolate"] = False
        estimate = self._to_noise(0.9 * self.tolerance)
        return estimate, np.zeros(estimate.value.shape)

    def with_exact_bias(self) -> tuple[Estimate[Any], Any]:
        fine = self._bias_with(self.settings["steps"])
        while True:
            steps = self.settings["steps"]
            coarse, fine = fine, self._bias_with(2 * steps)
            bias = 2 * fine - coarse
            last = steps >= _MOST_EXACT_STEPS or not self._affordable(_PILOT_PATHS, 2 * steps)
            if last or abs(bias).max() <= 0.6 * self.tolerance:
                room = np.sqrt(np.maximum(self.tolerance**2 - bias**2, bias**2))
                # The margin covers the error of the standard error.
                return self._to_noise(0.8 * room), bias
            self.settings["steps"] *= 2

    def with_simulated_bias(self) -> tuple[Estimate[Any], Any]:
        # On steps longer than the time of mean reversion the bias is level, and looks converged.
        timeline = self.request.timeline(self.usual)
        resolved = _power_of_two((timeline.lengths() * magnitude(timeline.dynamics.b)).max())
        fewest = _power_of_two(self.usual.steps / 16)
        self.settings["steps"] = max(self.settings["steps"], resolved, fewest)
        steps, runs = [], []
        while True:
            steps.append(self.settings["steps"])
            runs.append(estimate := self._to_noise(self.tolerance * _NOISE_SHARE))
            bias = np.full(estimate.value.shape, np.nan)
            if len(runs) >= 3:
                mean, error = fitted_bias(steps[-3:], runs[-3:], steps[-1], fastest_order=2)
                bias = np.copysign(np.hypot(mean, error), mean)
            enough = (abs(bias) <= _BIAS_SHARE * self.tolerance).all()
            hopeless = not np.isfinite(estimate.value).all()
            if enough or hopeless or not self._affordable(self.settings["paths"], 2 * steps[-1]):
                return estimate, bias
            self.settings["steps"] *= 2


def _pooled(first: Estimate[Any], second: Estimate[Any]) -> Estimate[Any]:
    values, errors = np.array([first, second]).swapaxes(0, 1)
    return jax.device_put(Estimate(np.asarray(values.mean(0)), np.asarray(np.hypot(*errors) / 2)))


def _power_of_two(least: Real) -> int:
    return 2 ** math.ceil(math.log2(max(float(least), 1)))
