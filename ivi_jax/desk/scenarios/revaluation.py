"""A book's trades, valued after moves of the market on the same random numbers.

Each move is fitted again and simulated once, for all its trades. Under sticky moneyness the whole
path is proportional to today's spot, so other spots need no new paths: they are `scales`. With
cash dividends it is not, and they are moves too.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, cast

import jax
import numpy as np

from ivi_jax.calibration.refit import Fitted, Refit, refit_of, with_fourier_prices
from ivi_jax.calibration.result import Calibration
from ivi_jax.desk.scenarios.moves import Move, Smile
from ivi_jax.desk.scenarios.shared_paths import Scales, SharedPaths, Values
from ivi_jax.desk.scenarios.smile import BlackLaw, smile_of, strikes_around
from ivi_jax.market import DAY
from ivi_jax.models.base import process_of
from ivi_jax.products.base import Product, contract_of
from ivi_jax.products.machinery.book import Stack, book_of
from ivi_jax.request.slips import warn_of_slips
from ivi_jax.runtime.progress import Countdown, Say, silent
from ivi_jax.runtime.threads import map_on_cores, with_one_blas_thread


class Run(NamedTuple):
    move: Move
    scales: Scales


class Revaluation:
    """Values checked, concrete trades, with one price each, after moves. It needs float64.

    It values their `parts`. Most trades are one part, but an American is two: its European, which
    needs no simulation, and the early-exercise premium. With `elapsed`, the trades' dates count
    from that many years before the fit's day.
    """

    def __init__(
        self,
        key: jax.Array,
        fit: Calibration,
        trades: Sequence[Product],
        options: dict[str, Any],
        elapsed: float = 0.0,
    ) -> None:
        self.refit, self.elapsed, self.trades = refit_of(fit), elapsed, trades
        self.smile = smile_of(self.refit.today)
        each = list(map(_parts_of, trades))
        parts = [part for own in each for part in own]
        self._firsts = np.cumsum([0, *map(len, each[:-1])])
        self.parts = list(map(contract_of, parts))
        self.last_dates = np.maximum(np.array([x.dates()[-1] for x in self.parts]) - elapsed, 0)
        self.is_exact = np.array([part.traits().priced_by_smile for part in self.parts])
        # A trade's date may lack the hour that its quoted expiry has.
        self.is_exact &= self.last_dates < self.refit.today.priced_until + DAY
        self._exact: list[Stack] = []
        if (places := np.flatnonzero(self.is_exact)).size:
            warn_of_slips(self.refit.model, fit.market, dates=self.last_dates[places])
            stacks = book_of([parts[place] for place in places], np.ones(len(places))).stacks
            self._exact = [stack._replace(places=places[stack.places]) for stack in stacks]
        simulated = [parts[place] for place in np.flatnonzero(~self.is_exact)]
        self.simulation = SharedPaths(
            key, self.refit.today, self.smile, simulated, options, elapsed
        )

    def by_trade(self, of_parts: np.ndarray) -> np.ndarray:
        """Sum the parts of each trade, along the first axis."""
        return np.add.reduceat(of_parts, self._firsts)

    @with_one_blas_thread()
    def values(self, runs: Sequence[Run], say: Say = silent) -> list[Values]:
        """The parts' values in each run. Runs go in parallel, so cores stay busy during a fit."""
        nodes = max(run.scales.shape[1] for run in runs)
        countdown = Countdown(
            sum(bool(self._is_simulated(x).any()) for x in runs), "scenarios", say
        )

        def counted(run: Run) -> Values:
            values = self._values(nodes, run)
            if self._is_simulated(run).any():
                countdown.tick()
            return values

        each = list(map_on_cores(counted, runs))
        batches = max(2, *(x.shape[-1] for x in each))
        return [np.broadcast_to(x, (*x.shape[:2], batches)) for x in each]

    def aged_smile(self, days: int) -> Smile:
        """The implied vols after `days`, as theta leaves them. Maturities count from today."""
        if self.refit.holds_each_vol:
            return self.smile
        move = Move(days=days, window=days)
        smile = smile_of(self._fitted_after(move, np.zeros(len(self.parts), bool)))
        return lambda strikes, maturities: smile(strikes, move.clock(maturities))

    def _is_simulated(self, run: Run) -> np.ndarray:
        return run.scales.any(1) & ~self.is_exact

    def _values(self, nodes: int, run: Run) -> Values:
        (move, scales), is_simulated = run, self._is_simulated(run)
        fitted, values = self._fitted_after(move, is_simulated), np.zeros((*scales.shape, 1))
        if is_simulated.any():
            found = self.simulation.values(move, fitted, scales[~self.is_exact], nodes)
            values = values + np.zeros(found.shape[-1])
            values[~self.is_exact] = found
        for stack in self._exact:
            if (own := scales[stack.places]).any():
                values[stack.places] = self._by_black(stack, move, fitted, own.T).T[..., None]
        return values

    def _fitted_after(self, move: Move, is_simulated: np.ndarray) -> Fitted:
        refit = self.refit
        if refit.holds_each_vol and not is_simulated.any():  # `_by_black` reads today's smile.
            return refit.today._replace(market=move.market(refit.market))
        return fitted_after(refit, self.smile, move, self.last_dates[is_simulated].max(initial=0.0))

    def _by_black(
        self, stack: Stack, move: Move, fitted: Fitted, scales: np.ndarray
    ) -> Annotated[np.ndarray, "node trade"]:
        market = fitted.market
        contract, scales = cast(Any, contract_of(stack.products)), np.where(scales > 0, scales, 1.0)
        maturities = np.maximum(contract.product.maturity - self.elapsed, 0)
        left = move.clock(maturities)
        strikes = strikes_around(np.maximum(contract.product.strike, 1e-200) / scales, maturities)
        if self.refit.holds_each_vol:
            before = strikes if move.reach else strikes / np.exp(move.spot)
            vols = move.vols(self.smile(before, maturities), strikes, maturities)
        else:
            vols = smile_of(fitted)(strikes, left)
        skews = (vols[2] - vols[0]) / np.log(strikes[2] / strikes[0])
        law = BlackLaw((scales * market.forward(left))[..., None], left, vols[1], skews)
        discount = market.discount(left + contract.delay()) if contract.traits().discounted else 1.0
        return np.asarray(discount * contract.exact(law))


def fitted_after(refit: Refit, smile: Smile, move: Move, horizon: float) -> Fitted:
    """The model and the market after `move`, up to `horizon`. `smile` is today's."""
    market = move.market(refit.market)
    if refit.holds_each_vol:
        if move.is_none():
            return refit.today._replace(market=market)
        return refit(move.surface(refit.surface, smile), move.clock, horizon)
    if move.spot or move.vol:
        return refit(move.surface(refit.surface), move.clock, horizon)
    process = process_of(refit.model)
    passed = (breaks := process.breaks()) - move.clock(breaks)
    return with_fourier_prices(
        process.aged(passed.squeeze()) if passed.any() else refit.model, market
    )


def _parts_of(trade: Product) -> Sequence[Product]:
    parts = contract_of(trade).split()
    return parts if parts and contract_of(parts[1]).traits().priced_by_smile else [trade]
