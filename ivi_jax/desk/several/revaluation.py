"""Trades on several assets, valued after moves of each one's market on the same random numbers."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from ivi_jax.calibration.joint import Fits
from ivi_jax.calibration.refit import refit_of
from ivi_jax.checks.errors import InputError
from ivi_jax.desk.scenarios.moves import Move, scales_one_path, with_dividends_like
from ivi_jax.desk.scenarios.plan import Batches
from ivi_jax.desk.scenarios.revaluation import fitted_after
from ivi_jax.desk.scenarios.smile import smile_of
from ivi_jax.market import Market
from ivi_jax.models.base import Model, process_of
from ivi_jax.models.multi_asset import MultiAssetProcess
from ivi_jax.montecarlo.estimators.scenarios import batches_of, batches_side_by_side
from ivi_jax.montecarlo.settings import Settings, set_up
from ivi_jax.multi_market import paying_market
from ivi_jax.products.base import Product, contract_of
from ivi_jax.products.machinery.book import book_of
from ivi_jax.request.request import Request
from ivi_jax.request.step_limits import require_admissible
from ivi_jax.request.time_grid import room_for
from ivi_jax.runtime.progress import Say, with_time_left
from ivi_jax.runtime.threads import map_on_cores, with_one_blas_thread

# Multiples of `paths`. The price needs the least error, and is one simulation among dozens.
_FOR_THE_PRICE, _FOR_A_SCENARIO = 4, 1 / 4


class Scenario(NamedTuple):
    """A move of each asset's market. Days that pass, or a shift of rates, are the same for all."""

    moves: tuple[Move, ...]
    pair: tuple[int, int] = (0, 1)
    correlation: float = 0.0  # Added to that of `pair`.


class JointRevaluation:
    """Values checked, concrete trades, with one price each, in scenarios. It needs float64."""

    def __init__(
        self,
        key: jax.Array,
        fits: Fits,
        trades: Sequence[Product],
        sticky: str,
        options: dict[str, Any],
    ) -> None:
        if sticky == "model":
            raise InputError('several fits take sticky "strike" or "moneyness": or use greeks')
        if options.get("extrapolate"):
            raise InputError("sticky strike and moneyness take no extrapolate")
        self.key, self.sticky, self.trades = key, sticky, list(map(contract_of, trades))
        self.refits = list(map(refit_of, fits.each))
        self.smiles = [smile_of(refit.today) for refit in self.refits]
        self.horizon = max(float(trade.dates()[-1]) for trade in self.trades)
        # Under a local vol only one step's shock can smooth a payoff, which wide bumps do better.
        is_local = any(refit.holds_each_vol for refit in self.refits)
        options = {"conditioning": not is_local, "antithetic": not options.get("sobol")} | options
        book = book_of(list(trades), np.ones(len(trades))).replace(itemised=True)
        product = book if len(trades) > 1 else trades[0]
        self.request, self.settings = set_up(fits.model, product, fits.market, **options)
        self.correlation = np.asarray(cast(MultiAssetProcess, self.request.process).matrices()[0])

    def vols_at_the_money(self) -> np.ndarray:
        """Each asset's implied vol at its forward, to the last date."""
        end = np.array([self.horizon])
        each = zip(self.smiles, self.refits, strict=True)
        return np.hstack([smile(np.asarray(x.market.forward(end)), end) for smile, x in each])

    def prices(self) -> Batches:
        """The trades' values today, on more paths than a scenario's."""
        unmoved = Scenario((Move(),) * len(self.refits))
        assets = {own: self._after(own) for own in enumerate(unmoved.moves)}
        request = self._request(unmoved, assets)
        return self._by_trade(batches_of(self.key, request, self._with_paths(_FOR_THE_PRICE)))

    @with_one_blas_thread()
    def values(self, scenarios: Sequence[Scenario], say: Say) -> dict[Scenario, Batches]:
        """The trades' values in each scenario. Each move of an asset is fitted once."""
        wanted = list(dict.fromkeys(own for x in scenarios for own in enumerate(x.moves)))
        found = with_time_left(map_on_cores(self._after, wanted), len(wanted), "fits", say)
        assets = dict(zip(wanted, found, strict=True))
        alike = [x for x in dict.fromkeys(scenarios) if not (x.correlation or x.moves[0].days)]
        others = [x for x in dict.fromkeys(scenarios) if x not in alike]
        settings = self._with_paths(_FOR_A_SCENARIO)
        values = itertools.chain(
            batches_side_by_side(self.key, [self._request(x, assets) for x in alike], settings),
            (batches_of(self.key, self._request(x, assets), settings) for x in others),
        )
        counted = with_time_left(values, len(alike + others), "scenarios", say)
        return dict(zip(alike + others, map(self._by_trade, counted), strict=True))

    def _with_paths(self, multiple: float) -> Settings:
        return dataclasses.replace(self.settings, paths=math.ceil(multiple * self.settings.paths))

    def _by_trade(self, batches: np.ndarray) -> Batches:
        return batches.reshape(-1, batches.shape[-1])[: len(self.trades)]

    def _after(self, own: tuple[int, Move]) -> tuple[Model, Market]:
        (index, move), refit = own, self.refits[own[0]]
        if move.spot and scales_one_path(self.sticky, refit.market):
            return process_of(refit.model).with_spot_moved(np.exp(move.spot)), move.market(
                refit.market
            )
        return fitted_after(refit, self.smiles[index], move, self.horizon)[:2]

    def _request(self, scenario: Scenario, assets: dict[Any, tuple[Model, Market]]) -> Request:
        """The request in a scenario, on today's legs, so that all share random numbers."""
        today, common = self.request, scenario.moves[0]
        models, markets = zip(*map(assets.__getitem__, enumerate(scenario.moves)), strict=True)
        markets = tuple(map(with_dividends_like, markets, today.market.markets))
        correlation = self.correlation.copy()
        correlation[scenario.pair, scenario.pair[::-1]] += scenario.correlation
        rate = common.market(paying_market(today.market)).rate
        ends = today.grid.ends[:, : room_for(int(today.grid.places.max()))]
        request = Request(
            today.model.replace(models=models, correlation=correlation),
            today.market.replace(markets=markets, rate=rate),
            today.products,
            today.schedule._replace(dates=common.clock(today.schedule.dates)),
            today.grid.replace(ends=common.clock(ends), replaced=None),
        )
        request = jax.tree.map(np.asarray, request)
        require_admissible(request, self.settings.stepper)
        return request
