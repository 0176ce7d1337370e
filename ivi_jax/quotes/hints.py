"""What a user can tell the reader, and what the reader tells back."""

import dataclasses
import datetime
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ivi_jax.checks.data import as_array, magnitude
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, enforce, require_choice, require_scalar, require_type
from ivi_jax.quotes.words.vocabulary import MEANINGS

_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "expiry_unit": ("days", "weeks", "months", "years"),
    "vol_unit": ("percent", "fraction"),
    "rate_unit": ("percent", "fraction"),
    "moneyness": ("spot", "forward"),
    "option_type": ("call", "put"),
    "quoted": ("price", "vol"),
    "exercise": ("european", "american"),
    "price_unit": ("currency", "underlying"),
    "delta": tuple(
        base + end for end in ("", "-adjusted") for base in ("usual", "spot", "forward")
    ),
    "atm": ("delta-neutral", "forward", "spot"),
    "butterfly": ("smile", "market"),
}
_PLACEHOLDERS = {
    **dict.fromkeys(("quote_date", "expiry"), "YYYY-MM-DD"),
    **dict.fromkeys(("rate", "dividend"), "FRACTION"),
    **dict.fromkeys(("root", "sheet"), "NAME"),
    "spot": "LEVEL",
}


@dataclasses.dataclass(frozen=True)
class Hints:
    """The keywords of `read_quotes`."""

    quote_date: str | datetime.date | None = None
    spot: float | None = None
    rate: float | None = None
    dividend: float | None = None
    date_order: str | None = None
    decimal: str | None = None
    expiry_unit: str | None = None
    vol_unit: str | None = None
    rate_unit: str | None = None
    moneyness: str | None = None
    option_type: str | None = None
    quoted: str | None = None
    strike_scale: float | None = None
    root: str | None = None
    sheet: str | None = None
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    min_days: float = 5.0
    max_days: float = 36500.0
    max_deviations: float = 3.5
    expiry: str | datetime.date | None = None
    exercise: str | None = None
    price_unit: str | None = None
    delta: str | None = None
    atm: str | None = None
    butterfly: str | None = None
    encoding: str | None = None
    cash_dividends: Any = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None and getattr(Hints, name, 0) is None:
                continue
            if name in _CHOICES:
                require_choice(name, value, _CHOICES[name])
            elif name in ("root", "sheet"):
                require_type(name, value, str, "text")
            elif name == "encoding":
                _require_encoding(value)
            elif name not in ("quote_date", "expiry", "columns", "cash_dividends"):
                object.__setattr__(self, name, _checked_number(name, value))
        require_type("columns", self.columns, Mapping, "a table from header to meaning")
        for header, meaning in self.columns.items():
            require_choice(f"the meaning of column {header!r}", meaning, [*MEANINGS, "ignore"])


def _require_encoding(name: Any) -> None:
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding must be one such as cp1251 or gbk, got {name!r}") from None


def _checked_number(name: str, value: Any) -> float:
    require_scalar(name, number := as_array(value, name))
    if name in ("rate", "dividend"):
        allowed = "between -1 and 1 (a fraction, not a percent)"
        rule = Rule(name, number, magnitude(number) < 1, allowed)
    elif name in ("spot", "strike_scale"):
        rule = Rule(name, number, (number > 1e-100) & (number < 1e100), "finite and > 0")
    else:
        rule = Rule(name, number, number >= 0, ">= 0")
    enforce([rule])
    return float(number)


def needs(cause: str, hint: str, example: str = "") -> InputError:
    """An error that names the hint that settles it."""
    example = example or _PLACEHOLDERS.get(hint) or "|".join(_CHOICES[hint])
    flag = "--" + hint.replace("_", "-")
    return InputError(f"{cause}: give {flag} {example} ({hint}= in Python)")


class Reading:
    """One run of the reader: its hints, what it has inferred, and what it has dropped."""

    def __init__(self, hints: Hints) -> None:
        self.hints = hints
        self.notes: dict[str, None] = {}
        self.dropped: Counter[str] = Counter()
        self.kept = np.ones(0, bool)
        self.quote_date: datetime.date | None = None
        self.file_name = self.separator = ""
        self.doubt = ""  # What may be the cause of any error, and else needs a warning.
        self.roles: dict[str, str] = {}  # What each header was taken for.
        self.places: list[Any] = []  # Where each quote is in the file,
        self.reasons = np.zeros(0, object)  # and why it was dropped.

    def begin(self, places: list[Any]) -> None:
        self.places, self.kept = places, np.ones(len(places), bool)
        self.reasons = np.full(len(places), "", object)

    def note(self, text: str) -> None:
        self.notes[text] = None

    def drop(self, where: np.ndarray, reason: str) -> None:
        """Each quote is counted once, under the first reason that applies to it."""
        if count := int((self.kept & where).sum()):
            self.dropped[reason] += count
            self.reasons[self.kept & where] = reason
            self.kept = self.kept & ~where
        if not self.kept.any():
            account = ", ".join(f"{count} {why}" for why, count in self.dropped.items())
            raise InputError(f"no usable quotes are left: dropped {account}")
