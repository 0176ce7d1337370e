"""All that a report of a book's risk holds, with the model held or in the market's conventions."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.calibration.result import Calibration
from ivi_jax.desk.explain import days_between, planned_explanation
from ivi_jax.desk.greeks import held_greeks
from ivi_jax.desk.ladder import Ladder, held_ladder, planned_ladder
from ivi_jax.desk.scenarios.differences import planned_greeks
from ivi_jax.desk.scenarios.plan import Plan, Sampled
from ivi_jax.desk.scenarios.revaluation import Revaluation
from ivi_jax.montecarlo.estimators.bias import NOT_COMPUTED, Bias, GridBias
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.products.base import Product
from ivi_jax.products.machinery.book import book_of
from ivi_jax.products.portfolio import Portfolio, trades_of
from ivi_jax.request.request import Request
from ivi_jax.runtime.progress import Say

Rows = dict[str, Estimate[Any]]
"""Estimates by name. Each has a row for each trade, times its quantity, and then their total."""

_CONTROLLED = Bias("not measured; Europeans that are known without a grid take most of it out")


class Wishes(NamedTuple):
    """What is wanted besides the Greeks."""

    bias: bool
    ladder: bool
    later_fit: Calibration | None = None  # A later day's fit, to explain the change up to it.


class BookRisk(NamedTuple):
    greeks: Rows  # Each is for a change of 1.
    bias: Bias
    ladder: Ladder | None
    explanation: tuple[int, Rows] | None = None  # The days between the fits, and the causes.


def itemised(book: Portfolio) -> Product:
    return book_of(*trades_of(book)).replace(itemised=True)


def with_total(sampled: Sampled, quantities: np.ndarray) -> Estimate[np.ndarray]:
    """A row for each trade, times its quantity, and then their total."""
    return sampled.mapped(lambda x: np.vstack([quantities[:, None] * x, quantities @ x])).estimate()


def held_risk(
    key: jax.Array, request: Request, settings: Settings, wishes: Wishes, say: Say
) -> BookRisk:
    """A book's risk with the model's own numbers held. `request` is for an `itemised` book."""
    trades, steps = request.positions[0].width(), request.grid.step_count
    say(f"valuing {trades:,} trades on {settings.paths:,} paths of up to {steps:,} steps")
    greeks, bias = held_greeks(key, request, settings), NOT_COMPUTED
    if wishes.bias:
        bias = GridBias(request, settings).by_halving(jax.random.fold_in(key, 1), say)
    return BookRisk(
        greeks, bias, held_ladder(key, request, settings, say) if wishes.ladder else None
    )


def market_risk(
    key: jax.Array,
    fit: Calibration,
    book: Portfolio,
    sticky: str,
    options: dict[str, Any],
    wishes: Wishes,
    say: Say,
) -> BookRisk:
    (trades, given), later = trades_of(book), wishes.later_fit
    quantities, days = np.asarray(given), days_between(fit, later) if later else 0
    plan = Plan(Revaluation(key, fit, trades, options))
    find_greeks = planned_greeks(plan, sticky)
    find_ladder = planned_ladder(plan, sticky, quantities) if wishes.ladder else lambda: None
    explain = later and planned_explanation(plan, sticky, key, later, days, options)
    say(f"valuing {len(trades):,} trades on {options['paths']:,} paths, in each scenario")
    plan.evaluate(say)

    def rows(each: dict[str, Sampled]) -> Rows:
        return {name: with_total(x, quantities) for name, x in each.items()}

    greeks = find_greeks()
    explanation = (days, rows(explain(greeks, say))) if explain else None
    return BookRisk(rows(greeks), _CONTROLLED, find_ladder(), explanation)
