"""A fit made again, quickly, after its quotes or its market have moved a little."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ivi_jax.analytic.pde import read_prices, solve_forward
from ivi_jax.analytic.pricing import fourier_price
from ivi_jax.calibration.leverage.transport import LeverageTransport
from ivi_jax.calibration.local.surface_fit import restore_problem
from ivi_jax.calibration.local.tracking import Tracker
from ivi_jax.calibration.parametric.descent import MOST_ITERATIONS, descend
from ivi_jax.calibration.parametric.uncertainty import restore_objective
from ivi_jax.calibration.result import Calibration, quotes_at_optimum
from ivi_jax.checks.errors import warn
from ivi_jax.market import Market, ex_dividend_times
from ivi_jax.models.base import Model, model_as_arrays, process_of
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.models.table import SpotTable
from ivi_jax.products.european import TerminalOption
from ivi_jax.quotes.surface import Surface

Clock = Callable[[np.ndarray], np.ndarray]
"""Maps each time of the fit to that of the moved market."""

_EXPIRED = 0.01  # An expiry with less than this share of its time left is not fitted again.
_TOLERANCE = 1e-10  # For a parametric fit. Tight, as gamma divides its error by a bump squared.


class Fitted(NamedTuple):
    model: Model
    market: Market
    europeans: Callable[[TerminalOption], Any]  # Prices Europeans without noise.
    priced_until: float = np.inf  # After this maturity, those prices are not the model's.


class Refit(abc.ABC):
    """Repeats a fit on moved quotes, with the same settings, weights and spreads. Needs float64."""

    holds_each_vol: ClassVar[bool]
    """Whether the model can keep every quote's vol as time passes, or as rates move."""

    today: Fitted

    def __init__(self, fit: Calibration) -> None:
        self.surface, self.method = quotes_at_optimum(fit)
        self.model, self.market = model_as_arrays(fit.model), fit.market

    @abc.abstractmethod
    def __call__(self, surface: Surface, clock: Clock, horizon: float) -> Fitted:
        """The fit to `surface`: the same quotes, moved. It need be right only until `horizon`."""

    @abc.abstractmethod
    def compressible(self, times: np.ndarray) -> np.ndarray:
        """For each time, the longest period from today that theta may take its days from evenly.

        From that time on, the model must then be as if the first days had simply passed.
        """


def with_fourier_prices(model: Model, market: Market) -> Fitted:
    return Fitted(model, market, lambda options: fourier_price(model, options, market))


class _ParametricRefit(Refit):
    holds_each_vol = False

    def __init__(self, fit: Calibration) -> None:
        super().__init__(fit)
        self.today = with_fourier_prices(self.model, self.market)

    def __call__(self, surface: Surface, clock: Clock, horizon: float) -> Fitted:
        objective = restore_objective(self.model, surface, self.method)
        start = objective.space.project(objective.space.point_of(self.model))
        outcome = descend(objective, start, MOST_ITERATIONS, _TOLERANCE)
        if not outcome.converged:
            warn(f"a fit to moved quotes has {outcome.message}. Its Greeks may be off")
        model = model_as_arrays(objective.space.model_at(outcome.best.point))
        return with_fourier_prices(model, surface.market)

    def compressible(self, times: np.ndarray) -> np.ndarray:
        return np.minimum(times, np.min(process_of(self.model).breaks(), initial=np.inf))


class _LocalVolRefit(Refit):
    holds_each_vol = True

    def __init__(self, fit: Calibration) -> None:
        super().__init__(fit)
        self.problem, found = restore_problem(
            self.surface, self.method.get("local_vol", self.method)
        )
        self.vol, self.tracker = self.problem.table(found), Tracker(self.problem, found)
        self.today = _with_surface(self.model, self.vol, self.market)

    def __call__(self, surface: Surface, clock: Clock, horizon: float) -> Fitted:
        old, times = self.vol, clock(np.asarray(self.vol.times))
        first = min(int((times < _EXPIRED * old.times).sum()), len(times) - 1)
        expiries = slice(first, max(int((old.times < horizon * (1 - 1e-9)).sum()), first) + 1)
        problem, values = self.problem.moved(surface, expiries), np.array(old.values)
        values[expiries] = problem.table(self.tracker.follow(problem, first)).values
        vol = SpotTable(times, surface.market.spot, old.width, values)
        return _with_surface(self._model_of(vol, surface.market, clock), vol, surface.market)

    def compressible(self, times: np.ndarray) -> np.ndarray:
        """Up to the last expiry by then, if any, and never past a cash dividend.

        An expiry inside the period loses too few days, which bends the variance up to the next one.
        """
        expiries = np.asarray(self.vol.times)
        times = np.minimum(times, ex_dividend_times(self.market).min(initial=np.inf))
        passed = np.searchsorted(expiries, times, side="right")
        return np.where(passed > 0, expiries[passed - 1], times)

    def _model_of(self, vol: SpotTable, market: Market, clock: Clock) -> Model:
        return model_as_arrays(LocalVol(vol))


class _LeverageRefit(_LocalVolRefit):
    """Refits the local vol and transports the leverage. The variance's parameters stay."""

    def __init__(self, fit: Calibration) -> None:
        super().__init__(fit)
        self.transport = LeverageTransport(fit.model.leverage, self.vol, self.market)
        # The leverage ties the model to the local vol only as far as the last expiry.
        self.today = self.today._replace(priced_until=float(self.vol.times[-1]))

    def _model_of(self, vol: SpotTable, market: Market, clock: Clock) -> Model:
        leverage = self.transport(vol, market, clock(self.transport.times))
        return self.model.replace(leverage=leverage)


def _with_surface(model: Model, vol: SpotTable, market: Market) -> Fitted:
    solution = solve_forward(vol, market)
    return Fitted(model, market, lambda options: read_prices(solution, market, options))


def refit_of(fit: Calibration) -> Refit:
    kinds: dict[type, type[Refit]] = {LocalVol: _LocalVolRefit, LocalStochasticVol: _LeverageRefit}
    return kinds.get(type(fit.model), _ParametricRefit)(fit)
