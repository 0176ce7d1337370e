"""The bias of a time grid: exact where the laws are known, and measured by simulation elsewhere."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.analytic.plain_bias import plain_bias
from ivi_jax.analytic.pricing import exact_price, require_exact
from ivi_jax.checks.errors import NoExactPriceError
from ivi_jax.montecarlo.estimators.estimator import estimate
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.settings import Settings, is_unbiased
from ivi_jax.request.request import Request
from ivi_jax.request.step_limits import fewest_steps

_SLOWEST_ORDER = 0.4  # The lowest order of convergence that `fitted_bias` considers.
_ROOM = 64, 512  # Steps in a leg. A grid is padded to one of these, to compile no second time.


class Bias(NamedTuple):
    """The mean of an estimate less the model's own value. Each part is shaped like the estimate."""

    method: str
    bias: Any = None
    bias_stderr: Any = None
    fourier: Any = None  # The model's Fourier value, if it was used.

    def columns(self) -> dict[str, Any]:
        return {name: x for name, x in self._asdict().items() if name != "method" and x is not None}


NOT_COMPUTED = Bias("not computed")
_FITTED_GRID = Bias(
    "none is counted, since this grid is the one on which the model reprices its quotes"
)
_EXACT = Bias("none shows in five digits, since the scheme is exact")


class GridBias:
    """Finds the grid's bias for a concrete request with one position, at any number of `steps`.

    `exact` is `exact_price` or `exact_greeks`, like the estimates. A search over `steps` gives the
    `accuracy` that it needs of a price's bias, which then compiles little or nothing.
    """

    def __init__(
        self,
        request: Request,
        settings: Settings,
        exact: Callable[..., list[Any]] = exact_price,
        accuracy: float | None = None,
    ) -> None:
        self.request, self.settings, self.exact, self.accuracy = request, settings, exact, accuracy
        self.absent = _FITTED_GRID if request.process.is_fitted_to_its_grid else None
        if is_unbiased(request, settings.stepper):
            self.absent = _EXACT
        self._gap = functools.cache(self._find_gap)

    def known(self, steps: int) -> Bias | None:
        """The bias with these `steps`, or None if it cannot be found without simulating."""
        if self.absent:
            return self.absent
        multiples, weights = zip(*self.settings.levels(), strict=True)
        try:
            require_exact(self.request)
            gaps = [self._gap(multiple * steps) for multiple in multiples]
        except NoExactPriceError:
            return None
        bias = jax.tree.map(lambda *each: np.tensordot(weights, each, 1), *gaps)
        return Bias("exact, from the scheme's law", bias)

    def fitted(self, steps: Sequence[int], runs: Sequence[Estimate[Any]]) -> Bias:
        """The bias of the first of `runs`: three or more independent ones, with these `steps`."""
        # With several assets, each one's own bias may lead, which is of order 1.
        fastest = max(self.settings.stepper.scheme.weak_order, 1) + self.settings.extrapolate + 0.1
        table = [map(Estimate, *map(jax.tree.leaves, run)) for run in runs]  # A column a Greek.
        fits = [fitted_bias(steps, each, steps[0], fastest) for each in zip(*table, strict=True)]
        layout = jax.tree.structure(runs[0].value)
        method = f"fitted to this run and two more, with steps {steps[1]} and {steps[2]}"
        return Bias(method, *(jax.tree.unflatten(layout, x) for x in zip(*fits, strict=True)))

    def of_run(self, run: Estimate[Any], run_with: Callable[[int], Estimate[Any]]) -> Bias:
        """The bias of `run`: exact if possible, else against the Fourier value, else fitted.

        `run_with` makes an independent run with other steps.
        """
        steps, truth = self.request.grid.stepping.steps, self._truth
        if known := self.known(steps):
            return known._replace(fourier=truth)
        if truth is not None:
            bias = jax.tree.map(np.subtract, run.value, truth)
            return Bias("the estimate less the Fourier value", bias, run.stderr, truth)
        others = self._other_steps(steps)
        return self.fitted([steps, *others], [run, *map(run_with, others)])

    def by_halving(self, key: jax.Array, say: Callable[[str], Any]) -> Bias:
        """The bias from halving every step, on half the paths. For a book, three runs are slow."""
        if self.absent:
            return self.absent
        say("measuring the grid's bias")
        paths = -(-self.settings.paths // 2)
        halved = dataclasses.replace(self.settings, paths=paths, gives_bias=True)
        method = "of the value: twice its change when every step is halved, on the same paths"
        return Bias(method, *map(np.asarray, estimate(key, self.request, halved)[0]))

    @functools.cached_property
    def _truth(self) -> Any:
        try:
            require_exact(self.request)
            return jax.tree.map(np.asarray, self.exact(self.request.with_steps(1))[0])
        except NoExactPriceError:
            return None

    def _find_gap(self, steps: int) -> Any:
        """The scheme's mean with these steps, less the model's value."""
        request = self.request.with_steps(steps)
        if self.accuracy is not None:
            if (gap := plain_bias(request, self.accuracy)) is not None:
                return gap
            room = next((room for room in _ROOM if room >= steps), None)
            if room and request.process.dynamics().kernel is None:  # A kernel costs room^2.
                request = request._replace(grid=request.grid.subdivided(room))
        (mean,) = self.exact(request, self.settings.stepper)
        return jax.tree.map(np.subtract, mean, self._truth)

    def _other_steps(self, steps: int) -> tuple[int, int]:
        """Steps for two more runs: finer, unless the grid is so fine that they show only noise."""
        in_all = self.request.grid.step_count
        if in_all >= 256 and steps // 16 >= (
            fewest_steps(self.request, self.settings.stepper) or steps
        ):
            return steps // 16, steps // 4
        return (4 * steps, 16 * steps) if in_all <= 16 else (2 * steps, 4 * steps)


def fitted_bias(
    steps: Sequence[int], runs: Sequence[Estimate[Any]], at: int, fastest_order: float
) -> Estimate[np.ndarray]:
    """The bias with `at` steps, from three or more independent runs with these `steps`.

    The runs are fitted by limit + bias (at / steps)^order. On real fits the order is often well
    under the scheme's own, and noise may hide it. So each order up to `fastest_order` counts by its
    likelihood, and the standard error includes their disagreement.
    """
    values, errors = (np.stack(part, -1).astype(float) for part in zip(*runs, strict=True))
    values = values - values[..., -1:]
    # A quantity without noise is still fitted, as if it had a little.
    errors = np.maximum(errors, 1e-3 * abs(values).max(-1, keepdims=True) + 1e-100)
    orders = np.linspace(_SLOWEST_ORDER, fastest_order, 33).reshape(-1, *[1] * values.ndim)
    weights = errors**-2.0

    def centred(x: np.ndarray) -> np.ndarray:
        return x - (weights * x).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)

    sizes, values = centred((at / np.array(steps)) ** orders), centred(values)
    precision = (weights * sizes**2).sum(-1)
    biases = (weights * sizes * values).sum(-1) / precision
    misfits = (weights * (values - biases[..., None] * sizes) ** 2).sum(-1)
    least = misfits.min(0)
    # Runs that no order fits are not yet converging regularly, which widens every error.
    dispersion = np.maximum(least / (len(steps) - 2), 1.0)
    likelihoods = np.exp((least - misfits) / (2 * dispersion))
    likelihoods /= likelihoods.sum(0)
    bias = (likelihoods * biases).sum(0)
    variance = (likelihoods * (dispersion / precision + (biases - bias) ** 2)).sum(0)
    return Estimate(bias, np.sqrt(np.where(variance < 1e-190, 0.0, variance)))
