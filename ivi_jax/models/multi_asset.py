"""Several assets, each with a model of its own, whose Brownian motions are correlated."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Field,
    Mask,
    OptionalField,
    Real,
    is_traced,
    namespace,
    optional,
    parts,
    without_derivatives,
)
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, within
from ivi_jax.market import Market
from ivi_jax.models.base import Model, Process, model_as_arrays, process_of
from ivi_jax.models.diffusion import Diffusion
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.heston import Heston
from ivi_jax.models.jumps import Sampling
from ivi_jax.models.leverage import Leverages
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.models.piecewise import PiecewiseHeston
from ivi_jax.numerics import correlation as matrices
from ivi_jax.numerics.correlation import Matrix
from ivi_jax.numerics.refusals import Inputs, Refusal
from ivi_jax.runtime.programs import program

MOST_ASSETS = 20
_KINDS = Heston, PiecewiseHeston, LocalVol, LocalStochasticVol
_SINGULAR = 1e-6  # A matrix whose least eigenvalue is under this counts as singular.
_PLAIN_STEPS = 128  # What an asset with no grid of its own asks of the grid that it shares.


class MultiAsset(Model):
    """Several assets, each of which keeps the law of its own model. They need a `MultiMarket`.

    The spots' Brownian motions B have the matrix `correlation`. Each variance is driven by
    rho B + sqrt(1 - rho^2) X, where the X are independent of all B, and have `vol_correlation`.
    Random vols leave the assets' returns less correlated than their Brownian motions.

    Args:
        models: 2 to 20 of `Heston`, `PiecewiseHeston`, `LocalVol` and `LocalStochasticVol`.
        correlation: A matrix, or one number for all pairs.
        vol_correlation: Likewise. By default it is `correlation`, and moves with it.

    Example:
        >>> pair, markets = ivi.MultiAsset([model, model], 0.7), ivi.MultiMarket([market, market])
        >>> put = ivi.WorstOf(ivi.European(1.0, 1.0, is_call=False), references=[100.0, 100.0])
        >>> print(round(float(ivi.price(key, pair, put, markets, paths=2**14).value), 2))
        0.09
    """

    models: Sequence[Model] = parts(Model)
    correlation: Field
    vol_correlation: OptionalField = optional(default=None, kw_only=True)


@process_of.register(MultiAsset)
class MultiAssetProcess(Process[MultiAsset]):
    schemes = ("ivi",)

    def __init__(self, model: MultiAsset) -> None:
        super().__init__(model)
        self.each = [process_of(own) for own in model.models]
        self.asset_count = len(self.each)
        self.has_own_grid = any(own.has_own_grid for own in self.each)

    def require_shapes(self) -> None:
        size = self.asset_count
        if not 2 <= size <= MOST_ASSETS:
            raise InputError(f"models must list 2 to {MOST_ASSETS} models, got {size}")
        for index, model in enumerate(self.model.models):
            with within(f"models[{index}]"):
                if not isinstance(model, _KINDS):
                    allowed = ", ".join(kind.__name__ for kind in _KINDS)
                    name = type(model).__name__
                    raise InputError(f"a {name} cannot be one of several assets: use {allowed}")
                model_as_arrays(model)
        for name, given in self._correlations().items():
            if given.shape not in ((), (size, size)):
                raise InputError(
                    f"{name} must be one number, or a {size} by {size} matrix for the {size} "
                    f"models, got shape {given.shape}"
                )

    def own_axes(self, name: str, axes: int) -> int:
        return 2 * (axes >= 2)

    def rules(self) -> list[Rule]:
        each = enumerate(self.each)
        rules = [rule.of(f"models[{i}]") for i, own in each for rule in own.rules()]
        for name, given in self._correlations().items():
            holds = matrices.is_valid(given, self.asset_count)
            if not is_traced(holds) and not holds:
                fault = matrices.fault_of(np.asarray(given), self.asset_count)
                raise InputError(f"{name} is not a correlation matrix: {fault}")
            rules.append(Rule(name, given, holds, "a correlation matrix"))
        return rules

    def _correlations(self) -> dict[str, Array]:
        given = {name: getattr(self.model, name) for name in ("correlation", "vol_correlation")}
        return {name: x for name, x in given.items() if x is not None}

    def matrices(self) -> tuple[Matrix, Matrix]:
        """The correlations of the spots' Brownian motions, and of the variances' own."""
        each = [matrices.as_matrix(x, self.asset_count) for x in self._correlations().values()]
        return each[0], each[-1]

    def is_singular(self) -> Mask:
        """Whether some of the Brownian motions determine another, as at a correlation of 1."""
        spots, variances = map(matrices.least_eigenvalue, self.matrices())
        return (spots < _SINGULAR) | (variances < _SINGULAR)

    def dynamics(self) -> Dynamics:
        """The coefficients of all the assets' pieces, end to end."""
        each = [own.dynamics()[:5] for own in self.each]
        # A program can join parameters that are spread over a user's mesh to others that are not.
        return (_end_to_end if is_traced(each) else _end_to_end.function)(each)

    def refusals(self, sampling: Sampling) -> list[Refusal]:
        def of_asset(index: int, refusal: Refusal) -> Refusal:
            names = tuple(f"models.{index}.{name}" for name in refusal.inputs.parameters)
            inputs, reason = refusal.inputs._replace(parameters=names), refusal.reason
            return refusal._replace(inputs=inputs, reason=f"in models[{index}], {reason}")

        reason = (
            "the simulated derivatives in the correlations are NaN where their matrix is singular, "
            "as at a correlation of 1: move it a little inside its range"
        )
        each = enumerate(own.refusals(sampling) for own in self.each)
        singular = Refusal(Inputs(tuple(self._correlations())), self.is_singular(), reason)
        return [singular, *(of_asset(i, refusal) for i, own in each for refusal in own)]

    def unsmoothed(self) -> tuple[Mask, str]:
        def is_spent(own: Process[Any]) -> Mask:
            dynamics = own.dynamics()
            return own.unsmoothed()[0] | ((dynamics.v0 == 0) & (dynamics.a == 0).all())

        cause = (
            "nothing is left to smooth it where a matrix of correlations is singular, |rho| = 1, "
            "or an asset has no vol"
        )
        return functools.reduce(operator.or_, map(is_spent, self.each), self.is_singular()), cause

    def assets(self, market: Any) -> list[tuple[Model, Market]]:
        return list(zip(self.model.models, market.markets, strict=True))

    def own_grid(self, horizon: Array) -> Array:
        """At each time, steps as short as the shortest that any asset would take alone."""
        plain = horizon * np.arange(1, _PLAIN_STEPS + 1) / _PLAIN_STEPS
        grids = [own.own_grid(horizon) if own.has_own_grid else plain for own in self.each]
        return horizon * _finest(*without_derivatives((grids, horizon)))

    def diffusion(self) -> Diffusion:
        each = [own.diffusion() for own in self.each]
        return Leverages(each) if any(own.is_local for own in each) else Diffusion()

    def _with(self, change: Callable[..., Model], *each: Iterable[Any]) -> MultiAsset:
        return self.model.replace(models=tuple(map(change, self.each, *each)))

    def _by_asset(self, number: Real) -> list[Any]:
        return list(number + np.zeros(self.asset_count))

    def aged(self, elapsed: Real) -> MultiAsset:
        return self._with(lambda own: own.aged(elapsed))

    def with_spot_moved(self, ratio: Real) -> MultiAsset:
        return self._with(lambda own, x: own.with_spot_moved(x), self._by_asset(ratio))

    def with_vol(self, shift: Real) -> MultiAsset:
        return self._with(lambda own, x: own.with_vol(x), self._by_asset(shift))

    def spot_vol(self, spot: Array) -> Array:
        return jnp.stack([own.spot_vol(x) for own, x in zip(self.each, spot, strict=True)])

    def numbers(self) -> MultiAsset:
        """Each matrix is a list of its pairs, since both entries of a pair move together."""
        size, given = self.asset_count, self._correlations().items()
        pairs = {n: matrices.as_matrix(x, size)[np.triu_indices(size, 1)] for n, x in given}
        return self._with(lambda own: own.numbers()).replace(**pairs)

    def with_numbers(self, numbers: MultiAsset) -> MultiAsset:
        model = self._with(lambda own, x: own.with_numbers(x), numbers.models)
        return model.replace(**self._unpaired(numbers, diagonal=1.0))

    def as_slopes(self, numbers: MultiAsset) -> MultiAsset:
        return numbers.replace(**self._unpaired(numbers, diagonal=0.0))

    def _unpaired(self, numbers: MultiAsset, diagonal: float) -> dict[str, Array]:
        pairs = {name: getattr(numbers, name) for name in self._correlations()}
        return {n: matrices.from_pairs(x, self.asset_count, diagonal) for n, x in pairs.items()}

    def vega(self, slopes: Any) -> Array:
        return jnp.stack([own.vega(x) for own, x in zip(self.each, slopes.models, strict=True)])


@program()
def _end_to_end(each: list[tuple[Any, ...]]) -> Dynamics:
    return Dynamics(*map(namespace(each).hstack, zip(*each, strict=True)))


def _finest(grids: list[Array], horizon: Array) -> Array:
    """Step ends, as shares of `horizon`, on a clock that ticks as fast as the fastest grid's."""
    xp, size = namespace(grids, horizon), max(map(len, grids)) * 5 // 4
    grids = [xp.append(0.0, own) for own in grids]
    knots = xp.sort(xp.minimum(xp.concatenate(grids), horizon))
    clocks = xp.stack([xp.interp(knots, own, np.arange(len(own), dtype=float)) for own in grids])
    ticks = xp.append(0.0, xp.cumsum(xp.diff(clocks).max(0)))
    ends = xp.interp(xp.maximum(ticks[-1] / size, 1.0) * np.arange(1, size + 1), ticks, knots)
    return ends / xp.where(horizon > 0, horizon, 1.0)
