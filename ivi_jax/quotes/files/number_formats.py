"""Whether a number format shows a percentage or money (ECMA-376, part 1, 18.8.30 and 18.8.31)."""

import functools
import operator
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ivi_jax.quotes.files.cells import ErrorCell, Money, Percent
from ivi_jax.quotes.words.currencies import currency_in

Mark = tuple[int, int, ErrorCell | str]
"""A cell's row and column, from 0, and its error or else its number format."""

_BUILT_IN = dict.fromkeys((9, 10, 67, 68), "0%") | dict.fromkeys((5, 6, 7, 8, 42, 44), "$0")
_TOKEN = re.compile(r'"[^"]*"|\[[^]]*\]|[\\_*].|.')
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) *(-?\d*\.?\d+)\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}


class _Section(NamedTuple):
    """One part of a format: for numbers that pass its comparison, and no earlier part's."""

    comparison: str
    bound: float
    percent_scale: float  # 100; or 1 if the sign is only text, as in 0"%"; or 0 if it has none.
    currency: str | None


def formats_with_units(ids: Iterable[int], custom: Mapping[int, str]) -> dict[int, str]:
    """By style, the formats that show a percentage or money. `ids` has each style's format."""
    codes = (custom.get(number, _BUILT_IN.get(number, "")) for number in ids)
    return {
        style: code
        for style, code in enumerate(codes)
        if any(section.percent_scale or section.currency for section in _sections(code))
    }


def as_shown(number: float, code: str) -> float:
    for comparison, bound, percent_scale, currency in _sections(code):
        if _COMPARISONS[comparison](number, bound):
            if percent_scale:
                return Percent(f"{percent_scale * number:.15g}")  # 100 * 0.07 is not quite 7.
            return Money(number, currency) if currency else number
    return number


@functools.lru_cache(1024)
def _sections(code: str) -> list[_Section]:
    """A format's sections: by default for positives, negatives and zero. Text's is left out."""
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(code[:255]):
        if token == ";":
            parts.append([])
        elif token[0] not in "_*":  # These only leave space.
            parts[-1].append(token)
    parts = [part for part in parts if "@" not in part][:3]
    defaults = [(">", 0.0), ("<", 0.0)] if len(parts) == 3 else [(">=", 0.0)]
    defaults = [*defaults[: len(parts) - 1], ("<=", float("inf"))]
    sections = []
    for tokens, default in zip(parts, defaults, strict=False):
        condition = next(filter(None, map(_CONDITION.fullmatch, tokens)), None)
        comparison, bound = (condition[1], float(condition[2])) if condition else default
        text = "".join(token.strip('"\\') for token in tokens if token[0] != "[")
        named = re.search(r"\[\$([^]-]+)", "".join(tokens))  # [$-409] is only a language.
        currency = (currency_in(named[1]) or named[1]) if named else currency_in(text)
        percent_scale = 100 if "%" in tokens else "%" in text
        sections.append(_Section(comparison, bound, percent_scale, currency))
    return sections
