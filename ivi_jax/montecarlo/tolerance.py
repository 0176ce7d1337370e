"""Prices at a stated accuracy."""

import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from ivi_jax.checks.data import Real, is_traced, magnitude
from ivi_jax.checks.display import as_frame, as_table, by_quantity
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import require_choice, require_count, require_positive, require_type
from ivi_jax.market import Market
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.estimators.bias import Bias, GridBias
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.paths.policies import needs_policies
from ivi_jax.montecarlo.pricing import price
from ivi_jax.montecarlo.random.noise import key_for, require_key
from ivi_jax.montecarlo.settings import Settings, is_unbiased, stepper_of
from ivi_jax.multi_market import AnyMarket
from ivi_jax.products.base import Product
from ivi_jax.request.checked import make_request, one_step_between_dates
from ivi_jax.request.request import Request
from ivi_jax.request.step_limits import fewest_steps
from ivi_jax.schemes.stepper import Stepper

_PILOT_PATHS = 2**14
# A price with a larger relative error rests on a few paths, and so does its standard error.
_DOUBTFUL, _SURE_PATHS = 0.02, 2**17
_MOST_STEPS = 2**12  # Of a search whose bias is known exactly.
_MOST_EXACT_STEPS = 32  # With more, iVi costs less than the exact scheme.
_EXACT_ACCURACY = 1e-5  # As a share of the price: its series is cut, and drawn in float32.
_NOISE_SHARE, _BIAS_SHARE = 0.3, 0.45  # Shares of the tolerance, where the bias is simulated.
_BIAS_ACCURACY = 0.005  # The error allowed in an exact bias, as a share of the tolerance.
_WORTH_POOLING = 1.35  # Up to this multiple of the target error, a second run is pooled in.

_POLICY_LOSS = (
    "what the fitted exercise policy leaves behind is not counted, so the true price may be "
    "higher: exercise_bounds measures that"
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
    market: AnyMarket = Market(),
    *,
    tolerance: float,
    budget: int = 2**33,
    scheme: str = "ivi",
) -> ToleranceEstimate:
    """Price to a root-mean-square error of `tolerance`, bias included, in the price's own units.

    It uses extrapolation and, except under a local vol, Sobol points. It doubles steps and paths
    until the error is small enough. The bias is exact where the scheme's law gives the price;
    otherwise it is fitted to the last three runs, order included, and enlarged by its uncertainty.
    The exact scheme has none, and takes one step between dates.
    A `LocalStochasticVol` stays on the grid that it was fitted on, without extrapolation, and only
    its noise is counted. With early exercise, what the fitted policy leaves behind is not counted:
    see `exercise_bounds`. `budget` limits paths times steps, over all runs: if it runs out,
    `converged` is False and a warning says so. This function cannot be traced.

    Args:
        key, model, product, market: As in `price`, for one product.
        tolerance: An amount of currency.
        budget: The most path-steps to spend.
        scheme: "ivi", whose `settings` serve `greeks` too; "exact"; or the "fastest" of the two.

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
    steppers, most = _steppers(request, scheme), require_count("budget", budget, most=2**62)
    spent = 0
    for stepper in steppers:
        search = _Search(key, request, stepper, limit, most, spent)
        (estimate, bias, remark), spent = search.run(), search.spent
        if not (lacks_digits := search.lacks_digits(estimate)):
            break
    error = float(np.max(np.hypot(estimate.stderr, bias)))
    converged = error <= search.tolerance and not lacks_digits
    message = f"the estimated error is {error:.2g}, for a tolerance of {search.tolerance:.2g}"
    message += remark + f"; {_POLICY_LOSS}" * needs_policies(request)
    if lacks_digits:
        warn(message := f'the exact scheme gives only five digits, so use scheme="ivi": {message}')
    elif not converged:
        cause = "the budget ran out" if math.isfinite(error) else "the error could not be estimated"
        warn(message := f"{cause} after {spent:.2g} path-steps of {budget:.2g}: {message}")
    return ToleranceEstimate(*estimate, jax.device_put(bias), search.settings, converged, message)


def _steppers(request: Request, scheme: str) -> list[Stepper]:
    """Those to try in turn, until one has enough digits."""
    require_choice("scheme", scheme, ("ivi", "exact", "fastest"))
    names = [scheme]
    if scheme == "fastest":
        names = ["exact", "ivi"] if _exact_scheme_wins(request) else ["ivi"]
    return [stepper_of(request.process, name) for name in names]


def _exact_scheme_wins(request: Request) -> bool:
    process = request.process
    if process.schemes or process.dynamics().kernel is not None or request.stops_at_every_step():
        return False
    steps = fewest_steps(one_step_between_dates(request), stepper_of(process, "exact"))
    return steps is not None and steps * request.schedule.dates.shape[-1] <= _MOST_EXACT_STEPS


class _Search:
    def __init__(
        self,
        key: jax.Array,
        request: Request,
        stepper: Stepper,
        tolerance: float,
        budget: int,
        spent: int,
    ) -> None:
        if is_unbiased(request, stepper):
            request = one_step_between_dates(request)
        self.key, self.request, self.tolerance, self.budget = key, request, tolerance, budget
        self.arguments = request.model, request.products[0], request.market
        self.stepper, self.spent, self.runs = stepper, spent, 0
        self.settings: dict[str, Any] = {"paths": _PILOT_PATHS, "sobol": True, "extrapolate": True}
        self.settings["steps"] = _power_of_two(fewest_steps(request, stepper) or 1)
        if stepper.is_exact:
            self.settings |= {"scheme": "exact", "paths": _PILOT_PATHS // 4}
        if (grid := request.grid.stepping.grid) != "even":
            self.settings["grid"] = grid
        if request.is_local():  # Its noise is spread over too many steps for Sobol points.
            self.settings["sobol"] = False
        if request.process.asset_count > 1:  # Its bias has no one order to extrapolate by.
            self.settings |= {"sobol": False, "extrapolate": False}
        if request.positions[0].split() and request.scales_with_spot():
            self.settings["control"] = "model"
        settings = Settings(0, stepper, extrapolate=self.settings["extrapolate"])
        self.bias = GridBias(request, settings, accuracy=_BIAS_ACCURACY * tolerance)

    def run(self) -> tuple[Estimate[Any], Any, str]:
        """The estimate, its bias, and any remark on that."""
        if (known := self.bias.known(self.settings["steps"])) is None:
            return *self._with_simulated_bias(), ""
        if known.bias is not None:
            return *self._with_exact_bias(), ""
        self.settings["extrapolate"] = False
        estimate = self._to_noise(0.9 * self.tolerance)
        return estimate, np.zeros(estimate.value.shape), f"; as for the bias, {known.method}"

    def lacks_digits(self, estimate: Estimate[Any]) -> bool:
        """Whether the scheme itself is too coarse for the tolerance, however many paths it has."""
        return self.stepper.is_exact and _exact_schemes_error(estimate) > self.tolerance

    def _cost(self, paths: int, steps: int) -> int:
        draws = (3 if self.settings["extrapolate"] else 1) * self.stepper.draws * steps
        return paths * draws * self.request.grid.ends.size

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
            if (
                paths < _SURE_PATHS
                and _is_doubtful(estimate)
                and self._affordable(_SURE_PATHS, steps)
            ):
                self.settings["paths"] = _SURE_PATHS
                continue
            if self.lacks_digits(estimate):
                target = _exact_schemes_error(estimate)
            excess = float(np.max(np.asarray(estimate.stderr) / target))
            if 1 < excess < _WORTH_POOLING and self._affordable(2 * paths, steps):
                estimate, self.settings["paths"] = _pooled(estimate, self._run()), 2 * paths
                paths, excess = 2 * paths, float(np.max(np.asarray(estimate.stderr) / target))
            if not excess > 1:
                return estimate
            # With Sobol points the error tends to fall faster than 1 / sqrt(paths).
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

    def _with_exact_bias(self) -> tuple[Estimate[Any], Any]:
        while True:
            steps = self.settings["steps"]
            bias = cast(Bias, self.bias.known(steps)).bias
            last = steps >= _MOST_STEPS or not self._affordable(_PILOT_PATHS, 2 * steps)
            if last or abs(bias).max() <= 0.6 * self.tolerance:
                room = np.sqrt(np.maximum(self.tolerance**2 - bias**2, bias**2))
                # The margin covers the error of the standard error.
                return self._to_noise(0.8 * room), bias
            self.settings["steps"] *= 2

    def _with_simulated_bias(self) -> tuple[Estimate[Any], Any]:
        # Start with steps under 1 / kappa: on longer ones the bias is flat, and looks converged.
        grid = self.request.grid
        speeds = (magnitude(asset.dynamics(grid).b) for asset in self.request.assets())
        resolved = _power_of_two(max((grid.lengths() * own).max() for own in speeds))
        fewest = _power_of_two(grid.stepping.steps / 16)
        self.settings["steps"] = max(self.settings["steps"], resolved, fewest)
        steps, runs = [], []
        while True:
            steps.append(self.settings["steps"])
            runs.append(estimate := self._to_noise(self.tolerance * _NOISE_SHARE))
            bias = np.full(estimate.value.shape, np.nan)
            if len(runs) >= 3:
                _, mean, error, _ = self.bias.fitted(steps[:-4:-1], runs[:-4:-1])
                bias = np.copysign(np.hypot(mean, error), mean)
            enough = (abs(bias) <= _BIAS_SHARE * self.tolerance).all()
            hopeless = not np.isfinite(estimate.value).all() or self.lacks_digits(estimate)
            if enough or hopeless or not self._affordable(self.settings["paths"], 2 * steps[-1]):
                return estimate, bias
            self.settings["steps"] *= 2


def _exact_schemes_error(estimate: Estimate[Any]) -> float:
    return _EXACT_ACCURACY * float(np.max(np.abs(estimate.value)))


def _is_doubtful(estimate: Estimate[Any]) -> bool:
    value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
    return bool((stderr >= _DOUBTFUL * abs(value)).any())


def _pooled(first: Estimate[Any], second: Estimate[Any]) -> Estimate[Any]:
    values, errors = np.array([first, second]).swapaxes(0, 1)
    return jax.device_put(Estimate(np.asarray(values.mean(0)), np.asarray(np.hypot(*errors) / 2)))


def _power_of_two(least: Real) -> int:
    return 2 ** math.ceil(math.log2(max(float(least), 1)))
