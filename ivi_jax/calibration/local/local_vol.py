"""A local volatility fitted straight to the quotes, one expiry after another."""

import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import least_squares

from ivi_jax.analytic.dupire import all_at_the_forward
from ivi_jax.analytic.plain_black import numpy_vega
from ivi_jax.calibration.local.arbitrage import profits
from ivi_jax.calibration.local.slices import Past, Slice, deviation_at_the_money, make_slice, solve
from ivi_jax.calibration.parametric.objective import quote_weights
from ivi_jax.checks.data import Numeric
from ivi_jax.checks.errors import InputError
from ivi_jax.models.table import NODES, REACH, SpotTable
from ivi_jax.quotes.surface import COLUMNS, Surface
from ivi_jax.runtime.programs import SMALL_KERNELS, program

Coefficients = Annotated[np.ndarray, "expiry coefficient"]

USUAL_SMOOTHING = 0.001
_MOST_EXPIRIES, _LONGEST = 500, 100.0
_NARROWEST = 1e-4  # The least half-spread, in vol.
_HARMLESS = 0.01  # An arbitrage up to this size, in vol, is left to smoothing: no weight is cut.
_SMALLEST_PRICE = 1e-11  # As a share of the forward. The lattice resolves no less.


class Linearised(NamedTuple):
    """One expiry's residuals and vols, with their derivatives in its coefficients."""

    residuals: np.ndarray
    jacobian: np.ndarray
    vols: np.ndarray
    vol_slopes: np.ndarray
    past: Past


class ExpiryFit(NamedTuple):
    point: np.ndarray
    past: Past
    evaluations: int
    converged: bool


class Descent(NamedTuple):
    coefficients: Coefficients
    iterations: int
    unfinished: list[float]  # The maturities whose iterations ran out.


class LocalVolProblem:
    """The local vol's fit, as one least-squares problem for each expiry. Methods need float64."""

    def __init__(self, surface: Surface, weights: str | Numeric | None, smoothing: float) -> None:
        self.surface, self.precision = surface, _precision(surface, weights)
        kept = np.flatnonzero(self.precision)
        times, expiry = np.unique(surface.maturity[kept], return_inverse=True)
        if len(times) > _MOST_EXPIRIES or times[-1] > _LONGEST:
            raise InputError(
                f"a local vol takes at most {_MOST_EXPIRIES} expiries, up to {_LONGEST:g} years: "
                f"this surface has {len(times):,}, up to {times[-1]:g}"
            )
        order = kept[np.argsort(expiry, kind="stable")]
        self.quotes = np.split(order, np.bincount(expiry).cumsum()[:-1])
        self.blank = _blank_table(surface, times, self.quotes)
        self.stiffness = smoothing / USUAL_SMOOTHING

    @functools.cached_property
    def slices(self) -> list[Slice]:
        return [
            make_slice(self.surface, own, before, self.precision[own], self.blank, self.stiffness)
            for own, before in zip(self.quotes, [None, *self.quotes[:-1]], strict=True)
        ]

    @property
    def nodes(self) -> SpotTable:
        """The table's spots, in a shape that does not depend on the number of expiries."""
        return self.blank.replace(times=self.blank.times[:1], values=self.blank.values[:1])

    def moved(self, surface: Surface, expiries: slice) -> "LocalVolProblem":
        """The problem for `expiries` of the moved quotes, with the same weights and table width."""
        problem = copy.copy(self)
        vars(problem).pop("slices", None)
        problem.surface, problem.quotes = surface, self.quotes[expiries]
        times = surface.maturity[[quotes[0] for quotes in problem.quotes]]
        problem.blank = SpotTable(
            times, surface.market.spot, self.blank.width, self.blank.values[expiries]
        )
        return problem

    def table(self, coefficients: Coefficients) -> SpotTable:
        logs = [
            expiry.basis @ point for expiry, point in zip(self.slices, coefficients, strict=True)
        ]
        return self.blank.replace(values=np.exp(logs))

    def today(self) -> Past:
        """The `Past` at time 0. Its guess at the vol is high, since a price of 0 has no slope."""
        vols = self.surface.implied_vol[self.quotes[0]]
        return Past(all_at_the_forward(), jnp.full(NODES, np.log(np.quantile(vols, 0.75))))

    def linearised(self, coefficients: np.ndarray, expiry: Slice, past: Past) -> Linearised:
        *parts, later = _linearise(coefficients, expiry, past, self.nodes)
        return Linearised._make([*map(np.asarray, parts), later])

    def descend(self, most: int, tolerance: float) -> Descent:
        """Fit the expiries in turn. Each starts from the one before, and first on coarser steps."""
        past, found, iterations, unfinished = self.today(), [], 0, []
        for expiry in self.slices:
            start = np.asarray(expiry.probes @ past.logs)
            rough = self.fitted(start, expiry.coarse(), past, most, 1e-3)
            point, past, count, is_done = self.fitted(
                rough.point, expiry, past, most, 10 * tolerance
            )
            iterations += rough.evaluations + count
            unfinished += [] if is_done else [float(expiry.maturity)]
            found.append(point)
        return Descent(np.array(found), iterations, unfinished)

    def fitted(
        self, start: np.ndarray, expiry: Slice, past: Past, most: int, tolerance: float
    ) -> ExpiryFit:
        at = functools.lru_cache(4)(lambda key: self.linearised(np.frombuffer(key), expiry, past))
        result = least_squares(
            lambda x: at(x.tobytes()).residuals,
            start,
            lambda x: at(x.tobytes()).jacobian,
            ftol=max(tolerance, 1e-15),
            gtol=1e-6,
            max_nfev=most,
        )
        return ExpiryFit(result.x, at(result.x.tobytes()).past, result.nfev, result.success)

    def pull_back(
        self, coefficients: Coefficients, slopes: Annotated[np.ndarray, "sample expiry node"]
    ) -> Annotated[np.ndarray, "sample quote"]:
        """Reverse mode through the fit: derivatives in the table's values to those in the vols."""
        pasts = list(self._pasts(coefficients))
        vegas = np.zeros((len(slopes), len(self.surface)))
        later = jax.tree.map(lambda x: jnp.zeros((len(slopes), *x.shape)), pasts[0])
        for i in reversed(range(len(self.slices))):
            later = later._replace(logs=later.logs + slopes[:, i] * jnp.exp(pasts[i + 1].logs))
            later, in_vols = _pull_back(
                coefficients[i], self.slices[i], pasts[i], self.nodes, later
            )
            vegas[:, self.quotes[i]] = np.asarray(in_vols)[:, : len(self.quotes[i])]
        return vegas

    def _pasts(self, coefficients: Coefficients) -> Iterator[Past]:
        yield (past := self.today())
        for expiry, point in zip(self.slices, coefficients, strict=True):
            yield (past := self.linearised(point, expiry, past).past)


def _blank_table(surface: Surface, times: np.ndarray, quotes: list[np.ndarray]) -> SpotTable:
    """A table of ones, fine enough for the first smile and wide enough for the last."""
    deviations = [deviation_at_the_money(surface, expiry) for expiry in quotes]
    spot = surface.market.spot
    reach = max(8 * max(deviations), 2 * abs(np.log(surface.strike / spot)).max())
    width = max(0.6 * deviations[0], min(reach, 30.0) / np.sinh(REACH))
    return SpotTable(times, spot, np.array(width), np.ones((len(times), NODES)))


def _precision(surface: Surface, weights: str | Numeric | None) -> np.ndarray:
    """1 / each quote's tolerance in vol: half its spread, or for mids about 0.1 vol points."""
    is_named = isinstance(weights, str)
    shares = np.asarray(quote_weights(surface, weights, np.ones(len(surface))))
    kept = shares > 0  # The others must have no say at all.
    columns = {name: x[kept] for name in COLUMNS if (x := getattr(surface, name)) is not None}
    used, shares = dataclasses.replace(surface, **columns), shares[kept]
    has_spreads = used.bid_vol is not None and used.ask_vol is not None
    if has_spreads and (weights is None or (is_named and weights == "spread")):
        errors = np.maximum(quote_weights(used, "spread", np.ones(())) ** -0.5 / 2, _NARROWEST)
        shares = np.ones(len(used)) if is_named else shares
    else:  # Mids: the more an expiry has, the more of their noise a spline could follow.
        _, expiry, counts = np.unique(used.maturity, return_inverse=True, return_counts=True)
        errors = 0.0008 * (counts[expiry] / 50) ** 0.25
    vegas = np.maximum(surface_vegas(used, used.implied_vol), 1e-100)
    extra_errors = np.hypot(_SMALLEST_PRICE / vegas, _staleness(used, vegas))
    precision = np.zeros(len(surface))
    precision[kept] = np.sqrt(shares / shares.mean()) / np.hypot(errors, extra_errors)
    return precision


def _staleness(surface: Surface, vegas: np.ndarray) -> np.ndarray:
    """Extra tolerance in vol: an arbitrage shows a quote or a neighbour is off by that or more."""
    order, sizes = np.lexsort([surface.strike, surface.maturity]), np.zeros(len(surface))
    excess = np.maximum(profits(surface).max(0) / vegas - _HARMLESS, 0.0)
    for expiry in np.split(order, np.flatnonzero(np.diff(surface.maturity[order])) + 1):
        sizes[expiry] = maximum_filter1d(excess[expiry], 3)
    return 5 * sizes


def surface_vegas(surface: Surface, vols: np.ndarray) -> np.ndarray:
    """Black's vegas, undiscounted and in units of the forward."""
    return numpy_vega(surface.strike / surface.forward, vols, surface.maturity)


@program(options=SMALL_KERNELS)
def _linearise(coefficients: jax.Array, expiry: Slice, past: Past, table: SpotTable) -> Any:
    def outputs(point: jax.Array) -> Any:
        residuals, vols, later = solve(point, expiry, past, table)
        return (residuals, vols), (residuals, vols, later)

    (jacobian, slopes), (residuals, vols, later) = jax.jacfwd(outputs, has_aux=True)(coefficients)
    return residuals, jacobian, vols, slopes, later


@program()
def _pull_back(
    coefficients: jax.Array, expiry: Slice, past: Past, table: SpotTable, later: Past
) -> tuple[Past, jax.Array]:
    """Reverse mode through one expiry's fit, by the implicit function theorem at its optimum.

    From derivatives in the `later` state, it returns those in `past` and in the quotes' vols.
    All have a first axis of samples.
    """

    def outputs(point: jax.Array, past: Past, vol: jax.Array) -> tuple[jax.Array, Past]:
        def loss(point: jax.Array) -> tuple[jax.Array, Past]:
            residuals, _, left = solve(point, expiry._replace(vol=vol), past, table)
            return (residuals**2).sum(), left

        return jax.grad(loss, has_aux=True)(point)

    # One pass gives the loss's Hessian row by row, and then each sample's own derivatives.
    count, samples = len(coefficients), len(later.logs)
    seeds = (
        jnp.eye(count + samples, count),
        jax.tree.map(lambda x: jnp.pad(x, ((count, 0), (0, 0))), later),
    )
    in_point, *in_inputs = jax.vmap(jax.vjp(outputs, coefficients, past, expiry.vol)[1])(seeds)
    shares = jnp.linalg.solve(in_point[:count].T, in_point[count:].T).T
    earlier, vegas = jax.tree.map(lambda x: x[count:] - shares @ x[:count], in_inputs)
    return earlier, vegas
