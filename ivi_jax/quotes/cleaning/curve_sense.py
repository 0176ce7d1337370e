"""Signs that a file's rates, forwards or spot are wrong. Each names the likely cause."""

from collections.abc import Iterator

import numpy as np

from ivi_jax.market import DAY, Market
from ivi_jax.quotes.cleaning.vols import Terms
from ivi_jax.quotes.curves.parity import Pairs
from ivi_jax.quotes.curves.rate_unit import is_bare_fraction
from ivi_jax.quotes.parsing.fields import Fields

AMERICAN = (
    "If the options are American, as on stocks and funds, give --exercise american, and any "
    "dividends as --cash-dividends"
)
DIVIDENDS = "Calls are exercised before a cash dividend: give each ex-date with --cash-dividends"
_VISIBLE_DIVIDEND = 0.002  # As a share of the spot.
_STALE_BASIS = 0.003  # An index moves less than this, as a rule, while its options trade on.
_WILD_RATE = 0.15


def odd_rates(fields: Fields, expiries: Terms) -> Iterator[str]:
    time, hints = expiries.maturity, fields.reading.hints
    rates = -np.log(expiries.discount) / time
    highest = 0.3 if "rate" in fields else 0.12
    odd = ((rates < -0.0125) | (rates > highest)) & (abs(rates * time) > 0.003)
    if odd.any() and hints.rate is None:
        cure = "Check --rate-unit and --expiry-unit"
        if rates[odd][0] < 0 and hints.exercise != "european":
            cure = DIVIDENDS if hints.exercise else AMERICAN
        yield f"the rate to {time[odd][0]:.3g} years is {rates[odd][0]:.1%}. {cure}; or give --rate"


def odd_yields(fields: Fields, expiries: Terms, spot: float, basis: float) -> Iterator[str]:
    _, time, forward, discount = expiries
    yields = -np.log(discount * forward / spot) / time
    odd = (abs(yields) > 0.3) & (abs(yields * time) > 0.05)
    odd &= fields.reading.hints.dividend is None
    is_stale = abs(basis) > _STALE_BASIS
    if is_stale or odd.any():
        first = 0 if is_stale else odd.argmax()
        cause = "The spot may be stale, or another day's or another underlying's: give --spot"
        if is_stale:
            cause += f". The forwards lead back to {spot * np.exp(-basis):.6g}"
            cause += ", which is right if a dividend falls before the first expiry" * (basis > 0)
        yield (
            f"the forward to {time[first]:.3g} years is {forward[first]:g}, a yield of "
            f"{yields[first]:.0%} on a spot of {spot:g}. {cause}"
        )
    elif basis:
        fields.reading.note(
            f"the forwards lead back to a spot of {spot * np.exp(-basis):.6g}, not {spot:g}: the "
            "gap is taken as a move in the first day, not as a yield"
        )


def wild_periods(expiries: Terms) -> Iterator[str]:
    """Warn of a forward rate or yield that smoothing left wild, unless a dividend may be why."""
    _, time, forward, discount = expiries
    spans = np.diff(time)
    if len(spans) < 2:
        return
    for name, accrued in (("rate", -np.log(discount)), ("yield", -np.log(discount * forward))):
        rates = np.diff(accrued) / spans
        padded = np.pad(rates, 1, "reflect")
        usual = np.broadcast_arrays(padded[:-2], padded[2:], np.median(rates), 0.0)
        excess = rates - rates.clip(np.min(usual, 0), np.max(usual, 0))
        may_be_dividend = (name == "yield") & (excess > 0) & (spans > DAY / 2)
        is_large = abs(excess * spans) > np.where(spans > DAY / 2, 1e-3, 1e-4)
        wild = ((abs(excess) > _WILD_RATE) | (abs(excess * spans) > 0.005)) & (abs(excess) > 0.05)
        if (wild := wild & is_large & ~may_be_dividend).any():
            at = wild.argmax()
            yield (
                f"from {365 * time[at]:.5g} to {365 * time[at + 1]:.5g} days the forward {name} is "
                f"{rates[at]:.0%}. One of those expiries may be stale, and theta near them is "
                "unreliable"
            )
            return


def missed_dividends(
    fields: Fields, expiries: Terms, market: Market, is_american: bool
) -> Iterator[str]:
    """Warn of a step in the yield that no cash dividend accounts for.

    A European index has such steps too, but there they do no harm as a yield.
    """
    has_cash, (_, time, forward, discount) = market.cash_dividends is not None, expiries
    if not (has_cash or is_american) or fields.reading.hints.dividend:
        return
    accrued = -np.log(discount * forward / market.spot)
    spans, changes = np.diff(time, prepend=0), np.diff(accrued, prepend=0)
    rates = changes / spans
    usual = np.quantile(rates, 0.5 if has_cash else 0.25, method="lower")
    steps = changes - (usual if has_cash else max(usual, 0.0)) * spans
    sizes = (abs(steps) if has_cash else steps) / (_VISIBLE_DIVIDEND + 0.005 * spans)
    if sizes.max() > 1:
        at = sizes.argmax()
        start, end = (f"{365 * x:.0f}" for x in np.r_[0.0, time][at : at + 2])
        cure = "Check the dates and the amounts of --cash-dividends" if has_cash else DIVIDENDS
        yield (
            f"from {start} to {end} days the forward {'falls' if steps[at] > 0 else 'rises'} by "
            f"{abs(steps[at]) * market.spot:.2g} more than in other periods. {cure}"
        )
    elif has_cash and accrued[-1] < -max(0.005, 0.01 * time[-1]):
        yield (
            f"the cash dividends leave a yield of {accrued[-1] / time[-1]:.1%}: check their "
            "amounts, which are for one share and one date, and the rate"
        )
    elif has_cash:
        fields.reading.note(f"the cash dividends leave a yield of {accrued[-1] / time[-1]:z.2%}")
    elif accrued[-1] > _VISIBLE_DIVIDEND:
        fields.reading.note(f"the forwards yield {accrued[-1] / time[-1]:.1%}. {DIVIDENDS}")


def steep_parity(fields: Fields, expiries: Terms, pairs: list[Pairs]) -> Iterator[str]:
    """Warn of early exercise where `--rate` hides it: call less put falls too fast with strike."""
    hints = fields.reading.hints
    if hints.rate is None or hints.exercise is not None or not pairs:
        return
    slopes, errors = np.transpose([expiry.discount() for expiry in pairs])
    if np.mean(slopes > np.maximum(expiries.discount, 1) + np.maximum(0.015, 3 * errors)) > 0.4:
        yield f"put-call parity needs discount factors of up to {np.nanmax(slopes):.2f}. {AMERICAN}"


def odd_stated_rate(
    fields: Fields, expiries: Terms, spot: float, pairs: list[Pairs]
) -> Iterator[str]:
    """Warn if parity or the forwards contradict the file's rate.

    `pairs` has an item for each expiry if the quotes are European prices, and is otherwise empty.
    """
    if fields.reading.hints.rate is not None or not ("rate" in fields or "discount" in fields):
        return
    _, time, forward, discount = expiries
    rates, is_bare = -np.log(discount) / time, is_bare_fraction(fields)
    if pairs:
        implied, error = np.transpose(list(map(Pairs.rate_below_the_money, pairs, time)))
        gap, is_known = abs(implied - rates), error < 0.01
        is_off = is_known & (gap > np.maximum(0.01, 5 * error)) & (gap * time > 0.005)
        # Such a gap grows with maturity, so it must hold for most expiries from its first on.
        if is_off.any() and is_off.sum() > is_known[is_off.argmax() :].sum() / 2:
            last = np.flatnonzero(is_off)[-1]
            yield (
                f"the file's rate to {time[last]:.3g} years, {rates[last]:.2%}, is used, but "
                f"parity gives {implied[last]:z.2%}, which would change the vols there by "
                f"about {gap[last] * time[last]:.1%} of themselves. Options that are margined like "
                "futures need --rate 0" + "; a rate in percent needs --rate-unit" * is_bare
            )
            return
        if (is_known & (gap < abs(rates) / 2) & (error < abs(rates) / 6)).any():
            return
    carry = np.log(forward[-1] / spot) / time[-1]
    if is_bare and abs(rates[-1]) > 0.065 and abs(carry) < abs(rates[-1]) / 3:
        yield (
            f"the rate is read as {rates[-1]:.1%}, but the forwards grow by {carry:z.1%} a year. "
            "It may be in percent: give --rate-unit percent, or --rate-unit fraction"
        )
