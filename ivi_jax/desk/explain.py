"""Each trade's change in value from one fit to that of a later day, split by cause."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ivi_jax.calibration.result import Calibration, quotes_at_optimum
from ivi_jax.checks.data import Array
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.desk.scenarios.moves import Move
from ivi_jax.desk.scenarios.plan import Batches, Plan, Sampled
from ivi_jax.desk.scenarios.revaluation import Revaluation
from ivi_jax.market import DAY, Dividends, Market, ex_dividend_times
from ivi_jax.products.base import contract_of
from ivi_jax.runtime.progress import Say

CAUSES = "delta", "gamma", "vega", "theta", "rates", "rest"
_MOST_LISTED = 8
_MOST_REDATED = 14 * DAY  # A dividend that moves by less is still the same one.
_FARTHEST_SPOT = 2.0  # Fits whose spots differ by this factor are taken to be of two underlyings.


def days_between(first: Calibration, later: Calibration) -> int:
    dates = [quotes_at_optimum(fit)[0].quote_date for fit in (first, later)]
    if dates[0] is None or dates[1] is None:
        raise InputError("to explain a change, both fits need a date: calibrate with --quote-date")
    if dates[1] <= dates[0]:
        raise InputError(f"the second fit is of {dates[1]}, which is not after {dates[0]}")
    if not 1 / _FARTHEST_SPOT < later.market.spot / first.market.spot < _FARTHEST_SPOT:
        raise InputError(
            f"the fits have spots of {first.market.spot:g} and {later.market.spot:g}: are they of "
            "one underlying?"
        )
    days = (dates[1] - dates[0]).days
    _require_dividends_in_both(first.market, later.market, days * DAY)
    return days


def _require_dividends_in_both(old: Market, later: Market, elapsed: float) -> None:
    if _is_past(ex_dividend_times(old), elapsed).all() == (ex_dividend_times(later) > 0).any():
        raise InputError("only one of the fits has cash dividends to come: give them to both")


def _is_past(times: Array, elapsed: float) -> Array:
    """Whether times that count from the first day fall on the later one, or before it."""
    return times < elapsed + DAY / 2


def planned_explanation(
    plan: Plan, sticky: str, key: jax.Array, later: Calibration, days: int, options: dict[str, Any]
) -> Callable[[dict[str, Sampled], Say], dict[str, Sampled]]:
    """Plan the split. The result maps the first day's Greeks to the `change` and each of `CAUSES`.

    Vega and rates are revaluations, with only the vols or only the curves of the later day.
    """
    book, old, elapsed = plan.book, plan.book.refit.market, days * DAY
    afterwards = Plan(Revaluation(key, later, book.trades, options, elapsed))
    is_unknown = _fixed_meanwhile(book, elapsed)
    shift = later.market.spot / old.spot if sticky == "moneyness" else 1.0
    expected = book.aged_smile(days)  # Theta already counts any roll of the vols.

    def vol_change(strikes: np.ndarray, maturities: np.ndarray) -> np.ndarray:
        before = expected(strikes, maturities)
        change = afterwards.book.smile(strikes * shift, maturities - elapsed) - before
        return np.where(_is_past(maturities, elapsed), 0.0, change)

    horizon = max(float(contract_of(trade).dates().max()) for trade in book.trades)
    curves = later.market.replace(cash_dividends=_revised(old, later.market, elapsed, horizon))
    moves = Move(), Move(vol=vol_change), Move(curves=curves, is_bump=True)
    base, with_vols, with_curves = (plan.at(move) for move in moves)
    final = afterwards.at(Move())
    step = float(later.market.spot - old.spot) + _gone_ex(old, elapsed)

    def explanation(greeks: dict[str, Sampled], say: Say) -> dict[str, Sampled]:
        say("valuing the book on the later day")
        afterwards.evaluate(say)
        first, last = book.by_trade(base()), book.by_trade(final())
        count = min(first.shape[1], last.shape[1])
        weights = {"delta": step, "gamma": step**2 / 2, "theta": elapsed}
        causes = {name: greeks[name].mapped(partial(np.multiply, w)) for name, w in weights.items()}
        for name, moved in ("vega", with_vols), ("rates", with_curves):
            causes[name] = Sampled.unbiased(book.by_trade(moved()) - first)
        causes = {name: x._replace(batches=_merged(x.batches, count)) for name, x in causes.items()}
        change = Sampled.unbiased(_merged(last, count) - _merged(first, count))
        change.batches[is_unknown] = np.nan
        causes["rest"] = jax.tree.map(lambda whole, *x: whole - sum(x), change, *causes.values())
        return {"change": change} | {name: causes[name] for name in CAUSES}

    return explanation


def _revised(old: Market, later: Market, elapsed: float, horizon: float) -> Dividends | None:
    """The first day's cash dividends with the later day's amounts. The paths' grid fixes dates."""
    if not (old.cash_dividends and later.cash_dividends):
        return old.cash_dividends
    first, times = ex_dividend_times(old), ex_dividend_times(later) + elapsed
    gaps = np.where(_is_past(first, elapsed), np.inf, abs(times[:, None] - first))
    if ((gaps.min(1) > DAY / 2) & (times < horizon + DAY / 2)).any():
        warn("the later fit has new ex-dividend dates: what the dates change is left in `rest`")
    is_same = (gaps == gaps.min(1, keepdims=True)) & (gaps < _MOST_REDATED)
    revised = later.cash_dividends.amounts @ is_same
    amounts = np.where(_is_past(first, elapsed), old.cash_dividends.amounts, revised)
    return old.cash_dividends.replace(amounts=amounts)


def _gone_ex(old: Market, elapsed: float) -> float:
    """The cash that went ex between the two days. Its drop was expected, so it is no move."""
    cash = old.cash_dividends
    if paid := float(_is_past(cash.times, elapsed) @ cash.amounts) if cash else 0.0:
        warn(
            f"a dividend of {paid:g} went ex between the two days, so the spot's move is counted "
            "without its drop. The cash due to a share, or to a call that is exercised for it, is "
            "not in `change`, so `rest` shows it as a loss"
        )
    return paid


def _fixed_meanwhile(book: Revaluation, elapsed: float) -> np.ndarray:
    """Warn of trades with a date before the later day. Returns a mask of those then unknown."""
    trades, spot = list(map(contract_of, book.trades)), book.refit.market.spot
    on_first_day = np.array([trade.fixes_today(spot) for trade in trades])
    between = [((x.dates() > 0) & (x.dates() < elapsed - DAY / 2)).any() for x in trades]
    for chosen, words in (
        (
            on_first_day,
            "fixed or touched on the first day, so the change is NaN: restate it as under way",
        ),
        (between & ~on_first_day, "a date between the two days, which is fixed at the later spot"),
    ):
        if (numbers := np.flatnonzero(chosen) + 1).size:
            listed = ", ".join(map(str, numbers[:_MOST_LISTED])) + ", ..." * (
                len(numbers) > _MOST_LISTED
            )
            warn(f"trade {listed} of the book: {words}")
    return on_first_day


def _merged(batches: Batches, count: int) -> Batches:
    """Average the batches into `count`: the two days' grids differ, and so may their batches."""
    return np.stack([x.mean(1) for x in np.array_split(batches, count, 1)], 1)
