"""Currencies, as they are written beside an amount."""

import re
from collections.abc import Iterable

CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|HKD|SGD|TWD|CNY|CNH|RMB|KRW|INR|SEK|NOK|DKK|PLN|CZK|HUF|RUB"
    "|TRY|ILS|ZAR|BRL|MXN|THB|IDR|MYR|AED|SAR|BTC|ETH"
)
_SIGNS = r"$\u00a2-\u00a5\u0e3f\u20a0-\u20c0\u5143\u5186\uffe5"
_CURRENCY = re.compile(
    rf"[{_SIGNS}]|(?<![a-z])({CODES}|kr|s?fr|rs|z\u0142|k\u010d|euros?|dollars?|yen)(?![a-z])", re.I
)
_PAIR = re.compile(rf"({CODES}|X[A-Z]{{2}}) ?[/._-]? ?({CODES})(=X?|( [A-Z]+)? CURNCY)?")
_CODES_OF_SIGNS = {"$": "..D|MXN|BRL", "\u20ac": "EUR", "\u00a3": "GBP", "\u00a5": "JPY|CN[YH]|RMB"}


def currency_in(text: str) -> str | None:
    return match[0].upper() if (match := _CURRENCY.search(text)) else None


def is_currency_pair(name: str) -> bool:
    """As EUR/USD, EURUSD=X and "XAUUSD BGN Curncy" are."""
    return bool(_PAIR.fullmatch(name.upper()))


def distinct_currencies(written: Iterable[str]) -> list[str]:
    """The distinct currencies. A sign is dropped beside a code that it may mean, as $ by USD."""
    names = set(written)
    for sign, codes in _CODES_OF_SIGNS.items():
        if any(re.fullmatch(codes, name) for name in names):
            names.discard(sign)
    return sorted(names)
