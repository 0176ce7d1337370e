"""A trade's quantity: from a count or a notional, with the sign that a buy or a sell gives it."""

import math
import re

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import within
from ivi_jax.desk.trades.cells import CellReader, currency_of, text_of, word_of
from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.words.currencies import CODES, is_currency_pair
from ivi_jax.quotes.words.numbers import parse_number

SIZES = "quantity", "notional"
_BUY = re.compile(r"buy(er|-to-(open|close|cover))?|b|bought|bot|bt[oc]|purchased?|long|l|\+?1")
_SELL = re.compile(
    r"sell(er|-to-(open|close)|-short)?|s|sold|sld|st[oc]|sale|short(-sell|-sale)?|write|written|-1"
)
# One unit of these has a notional or a payout of 1, so an amount of money counts them.
_ON_A_NOTIONAL = (
    *("autocallable", "zero-coupon-bond", "digital"),
    *("one-touch", "no-touch", "double-no-touch"),
)
_ON_THE_SPOT = (
    *("european", "american", "bermudan", "asian", "barrier", "double-barrier"),
    *("forward", "future", "stock"),
)


def sign_of(side: Cell) -> int | None:
    word = word_of(side)
    return 1 if _BUY.fullmatch(word) else -1 if _SELL.fullmatch(word) else None


def quantities_are_signed(
    rows: list[dict[str, Cell]], reader: CellReader, reading: Reading
) -> bool:
    """Whether no sale has a positive quantity. Then a minus sign only repeats the side."""
    sales = [row for row in rows if sign_of(row.get("side", "")) == -1]
    cells = [row.get("quantity", row.get("notional", "")) for row in sales]
    sizes = [parse_number(_without_code(cell), reader.decimal) or 0.0 for cell in cells]
    are_signed = all(size <= 0 for size in sizes)
    if any(sizes):
        reading.note(
            "the sales' quantities are negative already, and stay so"
            if are_signed
            else "a sale counts as a negative quantity"
        )
    return are_signed


def signed_quantity(
    label: str, cells: dict[str, Cell], reader: CellReader, are_signed: bool
) -> float:
    quantity = _size(label, cells, reader)
    if "side" not in cells:
        return quantity
    if (sign := sign_of(cells["side"])) is None:
        raise InputError(f"side: {text_of(cells['side'])!r} is not buy, sell, long or short")
    if quantity < 0 and not (sign < 0 and are_signed):
        others = ", where other sales are positive," * (sign < 0)
        raise InputError(
            f"quantity: {quantity:g} beside {text_of(cells['side'])!r}{others} may be a purchase "
            "or a sale: write the side that you hold, and a positive quantity"
        )
    return sign * abs(quantity)


def _size(label: str, cells: dict[str, Cell], reader: CellReader) -> float:
    if "notional" not in cells:
        return _count(label, cells, reader)
    with within("notional"):
        notional = reader.number(_without_code(cells["notional"]))
        by_notional = notional / _notional_of_one(label, cells, reader)
    if "quantity" not in cells:
        return by_notional
    # The notional may have been set at another level than the strike, so they need only be near.
    count = _count(label, cells, reader)
    is_opposed = by_notional < 0 < count and "side" not in cells
    if is_opposed or not abs(count) / 2 <= abs(by_notional) <= 2 * abs(count):
        raise InputError(
            f"its notional makes a quantity of {by_notional:g}, not {count:g}: add a column of "
            "multipliers, or leave one of the two empty"
        )
    return count


def _count(label: str, cells: dict[str, Cell], reader: CellReader) -> float:
    with within("multiplier"):
        if (multiplier := reader.number(cells.get("multiplier", 1.0))) <= 0:
            raise InputError(f"it must be above 0, got {multiplier:g}")
    cell, text = cells["quantity"], text_of(cells["quantity"])
    # A currency's code may follow a multiplier with no space, as in 1mUSD.
    currency = currency_of(cell) or currency_of(re.sub(r"(?i)\d(k|mm?|mn|bn)", " ", text))
    with within("quantity"):
        if currency and multiplier != 1:
            raise InputError("it is money, which takes no multiplier")
        if currency and not _pays_on_a_notional(label, cells):
            shown = f"{text}, formatted as {currency}," if isinstance(cell, float) else repr(text)
            raise InputError(
                f"{shown} is money, not a count. Instead, {_count_from_notional(label)}"
            )
        return multiplier * reader.number(_without_code(cell))


def _without_code(cell: Cell) -> Cell:
    return re.sub(f"(?i)^({CODES})|({CODES})$", "", cell).strip() if type(cell) is str else cell


def _pays_on_a_notional(label: str, cells: dict[str, Cell]) -> bool:
    return label in _ON_A_NOTIONAL and "rebate" not in cells


def _notional_of_one(label: str, cells: dict[str, Cell], reader: CellReader) -> float:
    if is_currency_pair(text_of(cells.get("underlying", ""))):
        raise InputError("it may be in either currency: give a quantity instead")
    if _pays_on_a_notional(label, cells) or (reader.levels_are_shares and "rebate" not in cells):
        return 1.0
    if label not in _ON_THE_SPOT or "rebate" in cells:
        raise InputError(f"leave it empty. As the quantity, {_count_from_notional(label)}")
    level = reader.number(cells["strike"]) if "strike" in cells else reader.spot
    if math.isnan(reader.spot) or level <= 0:
        raise InputError(
            "a spread or a strike of 0 has no level to divide it by: give the quantity"
        )
    return level


def _count_from_notional(label: str) -> str:
    if label in _ON_A_NOTIONAL:
        return "give how many times the rebate is paid"
    if label == "volatility-swap":
        return "give what a vol of 1 (100%) pays, which is 100 times the vega notional"
    if label in _ON_THE_SPOT:
        return "give the number of units of the underlying, or put the money under notional"
    if "variance" in label:
        return (
            "give what a variance of 1 pays, which is 10,000 times the variance notional, or 50 "
            "times the vega notional over the strike's vol (0.2 for 20%)"
        )
    return "give the number of options on one unit of the underlying"
