"""Signs that a file was misread. Each warning names the likely cause, and the flag to mend it."""

import re
from collections.abc import Iterator
from itertools import compress

import numpy as np

from ivi_jax.checks.errors import warn
from ivi_jax.market import Market, growth
from ivi_jax.quotes.cleaning.curve_sense import (
    AMERICAN,
    DIVIDENDS,
    missed_dividends,
    odd_rates,
    odd_stated_rate,
    odd_yields,
    steep_parity,
    wild_periods,
)
from ivi_jax.quotes.cleaning.vols import Terms
from ivi_jax.quotes.curves.forwards import Curves
from ivi_jax.quotes.curves.parity import Pairs
from ivi_jax.quotes.curves.rate_unit import is_bare_fraction
from ivi_jax.quotes.layouts.table import UNUSED
from ivi_jax.quotes.parsing.fields import Fields
from ivi_jax.quotes.parsing.values import Values, vendor_vols
from ivi_jax.quotes.words.vocabulary import words_of

_LOOKS = {
    "forward": r"fwd|forward|futur|outright",
    "rate": r"\brates?\b|\brfr?\b|riskfree|risk free|\b(sofr|libor|euribor|ois|tbill|ir|depo)\b",
    "dividend": r"yield|\byld\b|\bdiv|\bi?div\b|borrow|\brepo\b",
}
# For each reason to drop quotes: the share of a file that is suspicious, and the likely cause.
_SUSPECT = {
    "with no expiry": (
        0.1,
        "only some rows give one, or its column is another: see --columns and --expiry",
    ),
    "with no strike": (0.1, "the strikes may be in another column: see --columns"),
    "neither call nor put": (0.1, "the types may be in another column: see --columns"),
    "expired": (0.3, "the dates may be misread: see --quote-date and --date-order"),
    "crossed": (0.2, "bid and ask may be the other way round: see --columns"),
    "stub": (
        0.2,
        "their bids and asks are too far apart to give a vol: see --quoted and --columns",
    ),
    "below intrinsic value": (
        0.25,
        "the forward or the prices' unit may be wrong: see --spot and --price-unit",
    ),
    "above the upper bound": (
        0.1,
        "prices may be in another unit than strikes: see --strike-scale",
    ),
    "with no sensible implied vol": (0.2, "a unit may be wrong: see --vol-unit and --price-unit"),
    "beyond max_deviations": (
        0.5,
        "a unit may be wrong: see --expiry-unit, --price-unit and --max-deviations",
    ),
}


def warn_of_nonsense(
    curves: Curves,
    terms: Terms,
    vols: Values,
    market: Market,
    pairs: list[Pairs],
    is_american: bool,
) -> None:
    """Run the checks. `pairs` has an item for each expiry of European prices, or else is empty."""
    fields, series = curves.fields, [rows[curves.reading.kept[rows]] for rows in curves.series]
    is_used = [len(rows) > 0 for rows in series]
    series, used_pairs = list(compress(series, is_used)), list(compress(pairs, is_used))
    expiries = Terms(*(column[[rows[0] for rows in series]] for column in terms))
    # The checks of yields are of what the cash dividends leave.
    spot, time = float(market.spot), expiries.maturity
    expiries = expiries._replace(forward=np.asarray(market.spot * growth(market, time)))
    checks = (
        _bent_parity(fields, pairs if curves.uses_parity else []),
        odd_rates(fields, expiries),
        odd_yields(fields, expiries, spot, curves.basis),
        wild_periods(expiries),
        missed_dividends(fields, expiries, market, is_american),
        odd_stated_rate(fields, expiries, spot, used_pairs),
        steep_parity(fields, expiries, used_pairs),
        _settlements(fields, vols),
        _call_put_gap(fields, terms, vols, series),
        _ragged(terms, vols, series),
        _odd_vols(fields, terms, vols),
        _many_dropped(fields),
        _unused_curves(fields, spot, series),
    )
    for check in checks:
        for message in check:
            _tell(fields, message)


def warn_of_exercise_values(
    fields: Fields, terms: Terms, prices: Values, spot: float, series: list[np.ndarray]
) -> None:
    """Warn of Americans: deep in the money, their prices stop at the value of exercise.

    Europeans' prices pass through that value.
    """
    exercise = prices.sign * (spot - terms.strike)
    excess = exercise - prices.sign * terms.discount * (terms.forward - terms.strike)
    gaps = np.where(
        fields.reading.kept & (exercise > 0) & (excess > 0.004 * spot),
        (prices.mid - exercise) / excess,
        np.nan,
    )
    stops = any((abs(gaps[rows]) < 0.03).sum() > 1 + len(rows) // 40 for rows in series)
    if stops and not (gaps < -0.1).any() and fields.reading.hints.exercise is None:
        _tell(fields, f"options deep in the money cost just their value of exercise. {AMERICAN}")


def _tell(fields: Fields, message: str) -> None:
    fields.reading.note(f"warning: {message}")
    warn(message)


def _uses_last_prices(fields: Fields, vols: Values) -> bool:
    """Whether the last prices were taken in place of the file's bids and asks."""
    has_spreads = "bid" in fields and "ask" in fields
    return has_spreads and not vols.are_vols and bool(np.isnan(vols.ask).all())


def _settlements(fields: Fields, vols: Values) -> Iterator[str]:
    if _uses_last_prices(fields, vols) and "last" in fields and fields.reading.hints.quoted is None:
        yield (
            "many expiries have only stubs, so the last prices are used for all. Give --quoted "
            f"price to accept that, or --columns '{fields.table['last'].header}=ignore'"
        )


def _bent_parity(fields: Fields, pairs: list[Pairs]) -> Iterator[str]:
    """Warn of early exercise: puts in the money rise with the strike faster than parity allows."""
    bends = []
    for expiry in pairs:
        halves = (expiry.at(side) for side in (expiry.gap > 0, expiry.gap <= 0))
        (low, low_error), (high, high_error) = (half.discount() for half in halves)
        if (error := np.hypot(low_error, high_error)) < 0.01:
            bends.append(high > 1 and high - low > max(5 * error, 0.004))
    if fields.reading.hints.exercise is None and bends and np.mean(bends) > 0.4:
        yield (
            "put-call parity bends where puts are in the money, as early exercise makes it, and "
            f"then forwards, rates and vols are all off. {AMERICAN}"
        )


def _call_put_gap(
    fields: Fields, terms: Terms, vols: Values, series: list[np.ndarray]
) -> Iterator[str]:
    """Warn if the vols of puts and calls do not meet at the forward, allowing for the skew."""
    jumps, beyond = [], []
    for rows in series:
        logs = np.log(terms.strike[rows] / terms.forward[rows])
        sides = [np.flatnonzero(vols.sign[rows] == side) for side in (-1, 1)]
        if min(map(len, sides)) < 2:
            continue
        near = np.concatenate([side[np.argsort(abs(logs[side]))[:4]] for side in sides])
        level, nearest = np.median(vols.mid[rows[near]]), rows[near]
        scores = logs[near] / (level * np.sqrt(terms.maturity[rows[0]]))
        if not np.isfinite(scores).all() or np.sort(abs(scores))[3] > 1.5:
            continue
        design = np.c_[vols.sign[nearest] / 2, np.vander(scores, 3 if len(near) > 5 else 2)]
        jumps.append(jump := np.linalg.lstsq(design, vols.mid[nearest])[0][0])
        spread = np.nan_to_num(np.median(vols.ask[nearest] - vols.bid[nearest]))
        beyond.append(abs(jump) > max(0.05 * level, 0.01, spread))
    if beyond and np.mean(beyond) > 0.3:
        jump = np.median(np.array(jumps)[beyond])
        sources = [fields.table[x].header for x in ("forward", "dividend") if x in fields]
        cure = "check --spot, --rate and --dividend"
        if vols.are_vols:
            cure = "they rest on the vendor's. Give --quoted price if the file has prices"
        elif sources and sources[0]:
            cure = f"leave it to parity with --columns '{sources[0]}=ignore'"
        if fields.reading.hints.exercise is None and not vols.are_vols:
            cure += f". {AMERICAN}"
        elif fields.reading.hints.exercise == "american":
            cure += f". {DIVIDENDS}"
        yield (
            f"at the forward, calls' vols are {100 * abs(jump):.1f} points "
            f"{'above' if jump > 0 else 'below'} puts'. The forward is likely off: {cure}"
        )


def _ragged(terms: Terms, vols: Values, series: list[np.ndarray]) -> Iterator[str]:
    """Warn of vols that leap from strike to strike, as a vendor's vols of stub quotes do."""
    if not vols.are_vols:
        return
    smiles = (np.log(vols.mid[rows[np.argsort(terms.strike[rows])]]) for rows in series)
    steps = [np.diff(smile) for smile in smiles]
    # A leap is up and down again, or the reverse, each time by a factor of 1.5 or more.
    leaps = sum(
        ((x[1:] * x[:-1] < 0) & (np.minimum(abs(x[1:]), abs(x[:-1])) > 0.4)).sum() for x in steps
    )
    if leaps > max(2, 0.01 * sum(map(len, series))):
        yield (
            f"{leaps} vols leap away from those at the strikes on both sides. They may be from "
            "stubs or stale quotes: give --quoted price if the file has prices"
        )


def _odd_vols(fields: Fields, terms: Terms, vols: Values) -> Iterator[str]:
    kept, cure = fields.reading.kept, "--price-unit, --expiry-unit and --quote-date"
    distance = abs(np.log(terms.strike / terms.forward)) / np.sqrt(terms.maturity)
    near = kept & (distance < 1.5 * vols.mid)
    theirs = vendor_vols(fields)
    known, unit = near & np.isfinite(theirs), "--rate-unit, " * is_bare_fraction(fields)
    if not (vols.are_vols or _uses_last_prices(fields, vols)) and known.sum() > 2:
        if abs(np.log(ratio := np.median(vols.mid[known] / theirs[known]))) > 0.15:
            yield (
                f"the prices give vols {ratio:.3g} times those under "
                f"{fields.table['vol'].header!r}. Check {unit}{cure}, or give --quoted vol"
            )
        return
    level = np.median(vols.mid[kept])
    if not 0.02 < level < 3 and fields.reading.hints.vol_unit is None:
        yield f"the vols are near {level:.1%}. Check {'--vol-unit' if vols.are_vols else cure}"


def _many_dropped(fields: Fields) -> Iterator[str]:
    dropped = fields.reading.dropped
    total = fields.size - sum(dropped[why] for why in dropped if why.startswith("of another"))
    for reason, (share, cause) in _SUSPECT.items():
        if dropped[reason] > max(share * total, 2) and _spans_rows(fields, reason):
            yield f"{dropped[reason]} of {total} quotes were dropped ({reason}): {cause}"


def _spans_rows(fields: Fields, reason: str) -> bool:
    """Whether `reason` dropped quotes of several rows. One odd row of a grid alone holds many."""
    reading = fields.reading
    return len({reading.places[row] for row in np.flatnonzero(reading.reasons == reason)}) > 1


def _unused_curves(fields: Fields, spot: float, series: list[np.ndarray]) -> Iterator[str]:
    hints = fields.reading.hints
    known = {name for name in _LOOKS if name in fields or getattr(hints, name, None) is not None}
    if "forward" in known or hints.cash_dividends is not None:
        known.add("dividend")
    if "discount" in fields:
        known.add("rate")
    for key, (header, cells) in fields.table.items():
        if not key.startswith(UNUSED):
            continue
        curve = [{fields.number(cells[row]) for row in rows[:50]} - {None} for rows in series]
        if any(len(values) != 1 for values in curve):  # A curve has one value for each expiry.
            continue
        numbers, words = np.array([values.pop() for values in curve]), " ".join(words_of(header))
        meanings = [name for name, pattern in _LOOKS.items() if re.search(pattern, words)]
        if np.ptp(numbers) > 0 and (abs(numbers / spot - 1) < 0.2).all() and len(series[0]) > 2:
            meanings = [] if re.search("day|dte|size|time", words) else ["forward"]
        if re.search(r"\b(points?|pts|pips|pv|amount|date)\b", words):
            continue
        if meanings and meanings[0] not in known and numbers.any():
            yield (
                f"the column {header!r} looks like a {meanings[0]}, and was not used: give "
                f"--columns '{header}={meanings[0]}', or '{header}=ignore'"
            )
