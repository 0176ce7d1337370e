"""A long table's cells as arrays of numbers and dates."""

import datetime
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.cells import Percent
from ivi_jax.quotes.files.sheets import Cell, Row
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.layouts.error_cells import error_rows, settle_lost_values, spoils_its_row
from ivi_jax.quotes.layouts.table import Column, Table, row_count
from ivi_jax.quotes.layouts.titles import facts_in
from ivi_jax.quotes.words.dates import date_order, monthly_expiry, parse_date
from ivi_jax.quotes.words.numbers import decimal_mark, is_number, parse_number
from ivi_jax.quotes.words.symbols import ParsedSymbol, parse_symbol
from ivi_jax.quotes.words.vocabulary import LEVELS, QUOTES, says_percent

_NUMERIC = (*QUOTES, *LEVELS, "level", "forward", "spot", "rate", "discount", "years", "time")
_DATED = ("expiry", "quote_date", "date", "stamp")
_MOST_UNREADABLE = 0.1


class Fields:
    """Parses columns by meaning. A missing value is NaN, and an unreadable cell drops its row."""

    def __init__(self, table: Table, titles: list[Row], reading: Reading) -> None:
        self.table, self.reading, self.facts = table, reading, facts_in(titles)
        self.title = " ".join(str(cell) for row in titles for cell in row).lower()
        self.size = row_count(table)
        reading.begin(table["line"].cells)
        settle_lost_values(table, self.facts, reading)
        self._with_errors = error_rows(table).keys()
        self.decimal = decimal_mark(self._cells(_NUMERIC), reading)
        self.order = date_order([*self._cells(_DATED), *self.facts.values()], reading)
        self.contracts = self.parsed("symbol", parse_symbol, "an option symbol")

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.table

    def first_contract(self, market: str) -> ParsedSymbol | None:
        """The first whose symbol has the form of "america" or of "crypto"."""
        return next((x for x in self.contracts if x and x.market == market), None)

    def _cells(self, meanings: tuple[str, ...]) -> list[Cell]:
        return list(itertools.chain(*(self.table[name].cells for name in meanings if name in self)))

    def parsed(self, meaning: str, parse: Callable[[Cell], Any], wanted: str) -> list[Any]:
        """`parse` of each cell, or None."""
        if meaning not in self:
            return [None] * self.size
        header, cells = self.table[meaning]
        self._drop_errors(meaning)
        known = {cell: None if cell == "" else parse(cell) for cell in dict.fromkeys(cells)}
        failed = {cell for cell, value in known.items() if value is None and cell != ""}
        if failed:
            bad = np.array([cell in failed for cell in cells])
            line, cell = self.table["line"].cells[bad.argmax()], str(cells[bad.argmax()])[:60]
            problem = f"{cell!r} in {line}, under {header!r}, is not {wanted}"
            if self._are_too_many(bad):
                raise InputError(problem)
            if (bad & self.reading.kept).any():
                self.reading.note(problem)
            self.reading.drop(bad, "unreadable")
        return [known[cell] for cell in cells]

    def _drop_errors(self, meaning: str) -> None:
        """Drop the rows that a column's errors spoil, as it is read: unused columns drop none."""
        if meaning not in self or meaning not in self._with_errors:
            return
        header, cells = self.table[meaning]
        bad = np.array([spoils_its_row(meaning, cell) for cell in cells]) & self.reading.kept
        if bad.any():
            first = bad.argmax()
            problem = f"{cells[first]!r} in {self.table['line'].cells[first]}, under {header!r}"
            # Formulas for a vol fail wherever there is no quote.
            is_usual = meaning in QUOTES and (self.reading.kept & ~bad).any()
            if not is_usual and self._are_too_many(bad & self._has_quote()):
                raise InputError(f"{problem}, is an error, as are {bad.sum() - 1} more there")
            self.reading.note(f"{problem}, is an error: such rows are dropped")
            self.reading.drop(bad, "unreadable")

    def _has_quote(self) -> np.ndarray:
        quotes = (self.table[name].cells for name in QUOTES if name in self)
        return np.any([[cell != "" for cell in cells] for cells in quotes], 0)

    def _are_too_many(self, bad: np.ndarray) -> bool:
        return bool((bad & self.reading.kept).sum() > max(_MOST_UNREADABLE * self.size, 1))

    def number(self, cell: Cell) -> float | None:
        value = 0.0 if cell == "CAB" else parse_number(cell, self.decimal)  # CME's for worthless.
        return value if value is not None and abs(value) < 1e100 else None

    def numbers(self, meaning: str) -> np.ndarray:
        """A column as written, so 20% is 20. But a discount factor or a weight of 99% is 0.99."""
        values = np.array(self.parsed(meaning, self.number, "a number"), float)
        if meaning in ("discount", "weight") and meaning in self:
            return np.where(self.has_percent_sign(meaning), values / 100, values)
        return values

    def numbers_or_nan(self, meaning: str) -> np.ndarray:
        """Unlike `numbers`, it drops no quote for a bad cell in a column that may not be used."""
        return np.array([self.number(cell) for cell in self.table[meaning].cells], float)

    def date(self, cell: Cell) -> datetime.date | None:
        return parse_date(cell, self.order)

    def expiry(self, cell: Cell) -> datetime.date | None:
        if date := monthly_expiry(cell):
            self.reading.note("an expiry that is only a month is taken as its third Friday")
        return date or self.date(cell)

    def days(self, meaning: str) -> np.ndarray:
        """Dates, as ordinals."""
        dates = self.parsed(meaning, self.expiry if meaning == "expiry" else self.date, "a date")
        return np.array([date and date.toordinal() for date in dates], float)

    def words(self, meaning: str) -> np.ndarray:
        self._drop_errors(meaning)
        cells = self.table[meaning].cells if meaning in self else [""] * self.size
        return np.array([str(cell)[:20].lower().removesuffix(".0") for cell in cells])

    def has_percent_sign(self, meaning: str) -> np.ndarray:
        cells = self.table[meaning].cells
        return np.array(["%" in x if isinstance(x, str) else isinstance(x, Percent) for x in cells])

    def marked_percent(self, meaning: str) -> np.ndarray:
        return says_percent(self.table[meaning].header) | self.has_percent_sign(meaning)

    def fractions(
        self, meaning: str, hint: str, ambiguous: tuple[float, float], size: Any
    ) -> np.ndarray:
        """A column as fractions. Unmarked numbers follow the `hint`, or else their `size`.

        `size`, such as the median, means percent above `ambiguous`, and is an error within it.
        """
        values, unit = self.numbers(meaning), getattr(self.reading.hints, hint)
        if meaning not in self:
            return values
        in_percent, header = self.marked_percent(meaning), self.table[meaning].header
        plain = abs(values[~in_percent & (abs(values) > 0) & self.reading.kept])
        if unit is None and plain.size:
            if ambiguous[0] < size(plain) <= ambiguous[1]:
                raise needs(f"{header!r}, near {size(plain):.3g}, may be in percent or not", hint)
            if size(plain) > ambiguous[1]:
                self.reading.note(f"{header!r} is in percent")
                unit = "percent"
            else:
                self.reading.note(f"{header!r} holds fractions, such as {size(plain):.3g}")
        return np.where(in_percent | (unit == "percent"), values / 100, values)

    def adopt_fact(self, meaning: str) -> None:
        """Let a fact from the titles stand in for a missing column."""
        if meaning not in self and meaning in self.facts:
            self.reading.note(
                f"the {meaning} is {self.facts[meaning]}, from the text around the table"
            )
            fact = self.facts[meaning]
            if isinstance(fact, str) and is_number(fact) and self.number(fact) is None:
                fact = fact.translate(str.maketrans(".,", ",."))  # Titles may differ in their mark.
            self.table[meaning] = Column(meaning, [fact] * self.size)
