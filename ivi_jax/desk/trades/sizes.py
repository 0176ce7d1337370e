"""A trade's quantity: its unit, and the sign that a buy or a sell gives it."""

import re

from ivi_jax.checks.errors import InputError
from ivi_jax.desk.trades.cells import CellReader, currency_of, text_of, word_of
from ivi_jax.quotes.files.sheets import Cell
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.words.currencies import CODES
from ivi_jax.quotes.words.numbers import parse_number

_BUY = re.compile(r"buy(er|-to-(open|close|cover))?|b|bought|bot|bt[oc]|purchased?|long|l|\+?1")
_SELL = re.compile(
    r"sell(er|-to-(open|close)|-short)?|s|sold|sld|st[oc]|sale|short(-sell|-sale)?|write|written|-1"
)
# One unit of these has a notional or a payout of 1, so an amount of money counts them.
_ON_A_NOTIONAL = (
    *("autocallable", "zero-coupon-bond", "digital"),
    *("one-touch", "no-touch", "double-no-touch"),
)


def sign_of(side: Cell) -> int | None:
    word = word_of(side)
    return 1 if _BUY.fullmatch(word) else -1 if _SELL.fullmatch(word) else None


def quantities_are_signed(
    rows: list[dict[str, Cell]], reader: CellReader, reading: Reading
) -> bool:
    """Whether no sale has a positive quantity. Then a minus sign only repeats the side."""
    sales = [row.get("quantity", "") for row in rows if sign_of(row.get("side", "")) == -1]
    sizes = [parse_number(cell, reader.decimal) or 0.0 for cell in sales]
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
    try:
        quantity = _count(label, cells, reader)
    except InputError as error:
        raise InputError(f"quantity: {error}") from None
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


def _count(label: str, cells: dict[str, Cell], reader: CellReader) -> float:
    cell = cells["quantity"]
    text = text_of(cell)
    # A currency's code may follow a multiplier with no space, as in 1mUSD.
    currency = currency_of(cell) or currency_of(re.sub(r"(?i)\d(k|mm?|mn|bn)", " ", text))
    if currency and (label not in _ON_A_NOTIONAL or "rebate" in cells):
        shown = f"{text}, formatted as {currency}," if isinstance(cell, float) else repr(text)
        raise InputError(
            f"{shown} is money, not a count. As a plain number, {_count_from_notional(label)}"
        )
    if currency and isinstance(cell, str):
        cell = re.sub(f"(?i)^({CODES})|({CODES})$", "", cell).strip()
    return reader.number(cell)


def _count_from_notional(label: str) -> str:
    if label in _ON_A_NOTIONAL:
        return "give how many times the rebate is paid"
    if label == "volatility-swap":
        return "give what a vol of 1 (100%) pays, which is 100 times the vega notional"
    if "variance" in label:
        return (
            "give what a variance of 1 pays, which is 10,000 times the variance notional, or 50 "
            "times the vega notional over the strike's vol (0.2 for 20%)"
        )
    return (
        "give the number of options on one unit of the underlying, which is the notional over the "
        "level that it was set at (the strike, or the spot of the trade's day)"
    )
