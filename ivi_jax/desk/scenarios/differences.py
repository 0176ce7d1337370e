"""Greeks in the market's conventions: differences of a book's values after moves of the market.

A payoff that jumps needs wide bumps, since the noise of gamma falls as their width to the power
3/2. So each trade has its own, as wide as its `Leeway` allows, and Richardson's extrapolation takes
out their bias.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ivi_jax.desk.scenarios.moves import Move, scales_one_path, spot_move
from ivi_jax.desk.scenarios.plan import Batches, Later, Plan, Sampled
from ivi_jax.market import DAY, Market, cash_paid, ex_dividend_times
from ivi_jax.numerics.smoothness.operations import JUMP
from ivi_jax.products.abilities import HasExercisePolicy
from ivi_jax.products.base import Contract, Leeway

# Bumps of the spot, as shares of a trade's leeway: for a payoff that jumps, for one that does not,
# and for one that is priced from the smile, with no noise.
_WIDE, _NARROW, _EXACT = 0.33, 0.18, 0.1
WIDEST, NARROWEST = 0.08, 1e-5  # In log S.
_DECAY = 4.0  # Each term of a difference's error is about _DECAY (bump / leeway)^2 times the last.
REACH = 1.5  # `Move.reach`. At any expiry, it exceeds the bumps of the trades that end by then.
# Vega's bump, as a share of the vol. Rho's moves the last forward by this many standard deviations.
VOL_SHARE = 0.07
_MOST_RATE, _CASH_BUMPS = 0.02, (0.02, 0.2)
_BUMP = Move(is_bump=True)
# Theta's `Move.window`: its least and most days, and its share of a trade's leeway in time.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _WINDOW_SHARE = 2.0, 40.0, 0.9
_HALF_WIDTH = 0.25  # Theta's central difference reaches this share of the window each way.


def planned_greeks(plan: Plan, sticky: str) -> Callable[[], dict[str, Sampled]]:
    """Add the Greeks' moves to `plan`. The function returned gives them once it is evaluated.

    They are each trade's price, delta, gamma, vega, theta and rho, each for a change of 1. With
    cash dividends there is also the derivative in a factor that multiplies them all.
    """
    book, market = plan.book, plan.book.refit.market
    vols = _vols_at_the_money(plan)
    leeways = [_leeway(x, market, vol) for x, vol in zip(book.parts, vols, strict=True)]
    spot_leeway, time_leeway = np.transpose(leeways)
    price = plan.at(Move())
    in_spot = _in_spot(plan, sticky, spot_leeway)
    compressible = np.where(book.is_exact, 0.0, book.refit.compressible(time_leeway))
    theta = _central(plan, *theta_moves(compressible), DAY / 2)
    slopes = {"vega": _vega(plan, vols), "theta": theta, "rho": _rho(plan, vols)}
    if market.cash_dividends:
        slopes["cash_dividends"] = _slope(plan, "cash_dividends", cash_bump(market, vols))

    def greeks() -> dict[str, Sampled]:
        delta, gamma = (x.mapped(book.by_trade) for x in in_spot())
        found = {"price": plan.values(price, Move(), 1.0), "delta": delta, "gamma": gamma}
        return found | {name: find() for name, find in slopes.items()}

    return greeks


def planned_vega(plan: Plan) -> Callable[[], dict[str, Sampled]]:
    vega = _vega(plan, _vols_at_the_money(plan))
    return lambda: {"vega": vega()}


def _leeway(trade: Contract[Any], market: Market, vol: float) -> Leeway:
    """The trade's own, unless a dividend comes sooner, and may bring exercise or a touch."""
    own, first = trade.leeway(market, vol), ex_dividend_times(market).min(initial=np.inf)
    if not trade.traits().watches_every_step or first > trade.dates()[-1]:
        return own
    dropped = market.replace(spot=market.spot - cash_paid(market, np.asarray(first)))
    # A call may be exercised for the dividend, above a level that is not known here.
    is_exercised = isinstance(trade, HasExercisePolicy) and trade.product.is_call
    after = 0.0 if is_exercised or dropped.spot <= 0 else trade.leeway(dropped, vol).spot
    return own._replace(spot=min(own.spot, max(after, vol * np.sqrt(first))))


def _vols_at_the_money(plan: Plan) -> np.ndarray:
    """The implied vol at the forward, to the last date of each of the book's parts."""
    book = plan.book
    return book.smile(np.asarray(book.refit.market.forward(book.last_dates)), book.last_dates)


def _in_spot(plan: Plan, sticky: str, leeway: np.ndarray) -> Callable[[], tuple[Sampled, Sampled]]:
    """Plan delta and gamma. Delta's differences are less noisy, so its bumps are half as wide."""
    book, spot = plan.book, plan.book.refit.market.spot
    jumps = [any(flaw.order == JUMP for flaw in x.flaws()) for x in book.parts]
    shares = np.where(book.is_exact, _EXACT, np.where(jumps, _WIDE, _NARROW))
    widths = np.clip(shares * leeway, NARROWEST, WIDEST)
    is_scaled = scales_one_path(sticky, book.refit.market)
    if not is_scaled:  # Each move costs a fit, so round the widths for trades to share them.
        widths = WIDEST / 2 ** np.ceil(np.log2(WIDEST / widths) - 0.3)

    def moved(steps: np.ndarray) -> Later:
        if is_scaled:
            return plan.at(Move(), np.exp(steps))
        return plan.each_at([spot_move(step, sticky, REACH) for step in steps])

    price, pairs = (
        plan.at(Move()),
        {n: (moved(-n * widths), moved(n * widths)) for n in (0.5, 1, 2)},
    )

    def differences(multiple: float) -> tuple[np.ndarray, np.ndarray]:
        """Delta and gamma, from central differences in log S over `multiple` times the widths."""
        (down, up), step = (
            (later() - price() for later in pairs[multiple]),
            multiple * widths[:, None],
        )
        slope = (up - down) / (2 * step)
        return slope / spot, ((up + down) / step**2 - slope) / spot**2

    def of_order(order: int, multiple: float) -> Sampled:
        narrow, wide = (differences(n * multiple)[order - 1] for n in (1, 2))
        return extrapolated(narrow, wide, multiple * widths / np.maximum(leeway, NARROWEST))

    return lambda: (of_order(1, 0.5), of_order(2, 1))


def extrapolated(narrow: Batches, wide: Batches, share: np.ndarray) -> Sampled:
    """Richardson's limit of differences over a bump, this `share` of the leeway, and twice it."""
    correction = (narrow - wide) / 3
    # Each term of a difference's error is about this share of the one before.
    decay = np.minimum(_DECAY * share**2, 1.0)
    return Sampled(narrow + correction, (decay * correction.mean(-1))[:, None])


def central_slope(
    high: Batches, low: Batches, today: Batches, width: np.ndarray, centre: float = 0.0
) -> Sampled:
    """The central difference (high - low) / `width`, whose midpoint is `centre` from today.

    Its bias is estimated by taking the third derivative as 2 f''^2 / f', roughly as for a power.
    """
    odd, even = (x.mean(1) for x in (high - low, high + low - 2 * today))
    even -= 2 * centre * odd / width
    bias = 4 / 3 * odd * even**2 / (odd**2 + 4 * even**2 + 1e-300)
    return Sampled((high - low) / width[:, None], (bias / width)[:, None])


def _central(
    plan: Plan, up: list[Move], down: list[Move], width: np.ndarray, centre: float = 0.0
) -> Callable[[], Sampled]:
    high, low, today = plan.each_at(up), plan.each_at(down), plan.at(Move())
    return lambda: central_slope(high(), low(), today(), width, centre).mapped(plan.book.by_trade)


def _slope(plan: Plan, name: str, bump: float) -> Callable[[], Sampled]:
    """Plan the derivative in the field `name` of `Move`. Parts with no noise get a smaller bump."""
    bumps = np.where(plan.book.is_exact, bump / 8, bump)
    up, down = ([_BUMP._replace(**{name: x}) for x in side] for side in (bumps, -bumps))
    return _central(plan, up, down, 2 * bumps)


def _vega(plan: Plan, vols: np.ndarray) -> Callable[[], Sampled]:
    return _slope(plan, "vol", VOL_SHARE * float(np.median(vols)))


def _rho(plan: Plan, vols: np.ndarray) -> Callable[[], Sampled]:
    return _slope(plan, "rate", rate_bump(vols, plan.book.last_dates.max()))


def rate_bump(vols: np.ndarray, horizon: float) -> float:
    return float(min(VOL_SHARE * np.median(vols) / max(horizon, DAY) ** 0.5, _MOST_RATE))


def cash_bump(market: Market, vols: np.ndarray) -> float:
    """The share of the dividends that moves no forward by more than vega's share of a deviation."""
    times = ex_dividend_times(market)
    paid = np.maximum(cash_paid(market, times) / market.spot, 1e-12)
    return float(np.clip(np.min(VOL_SHARE * np.median(vols) * times**0.5 / paid), *_CASH_BUMPS))


def theta_moves(leeway: np.ndarray) -> tuple[list[Move], list[Move], np.ndarray]:
    """For each leeway in time, the two moves of theta's difference, and the years between them.

    They are around the middle of the coming day, and span half the trade's `Move.window`, for less
    noise. With little leeway they span that day.
    """
    windows = _shared_windows(np.minimum(_WINDOW_SHARE * leeway / DAY, _LONGEST_WINDOW))
    halves = np.where(windows > 1, windows * _HALF_WIDTH, 0.5)

    def after(days: np.ndarray) -> list[Move]:
        each = zip(days, windows, strict=True)
        return [_BUMP._replace(days=x, window=window) if x else Move() for x, window in each]

    return after(0.5 + halves), after(0.5 - halves), 2 * halves * DAY


def _shared_windows(longest: np.ndarray) -> np.ndarray:
    """Each part's `Move.window` in days, given the `longest` it allows, or 1 if that is short.

    Each window costs two fits, so it serves all parts that allow up to 2.5 times its length.
    """
    windows, shared = np.ones(len(longest)), 0.0
    for own in np.unique(longest[longest >= _SHORTEST_WINDOW]):
        shared = own if own > 2.5 * shared else shared
        windows[longest == own] = shared
    return windows
