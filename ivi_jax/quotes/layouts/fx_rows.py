"""Currency quotes with a strategy on each row, laid out again with a strategy in each column."""

import itertools
import re
from typing import NamedTuple

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, cells_at
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.layouts.fx import melt_strategies, strategy_of
from ivi_jax.quotes.layouts.table import Table
from ivi_jax.quotes.words.currencies import is_currency_pair
from ivi_jax.quotes.words.dates import looks_like_expiry
from ivi_jax.quotes.words.numbers import is_number
from ivi_jax.quotes.words.vocabulary import LEVELS, QUOTES, classify, meaning_in, says_percent

# As in EURUSDV1M, EURUSD25R1M and EURUSD25B1M Curncy.
_TICKER = re.compile(r"([A-Z]{6})(V|\d\d[RB])(ON|\d+[DWMY])( [A-Za-z ]+)?")
_SIDES = {"bid": "bid", "bid_vol": "bid", "ask": "ask", "ask_vol": "ask"}


class _Label(NamedTuple):
    """A cell that names a strategy. A ticker names its pair and its tenor too."""

    strategy: str
    pair: str = ""
    tenor: str = ""

    @classmethod
    def of(cls, cell: Cell) -> "_Label":
        if (match := _TICKER.fullmatch(text := str(cell)[:40])) is None:
            return cls(text)
        return cls("ATM" if match[2] == "V" else match[2], match[1], match[3])

    def kind(self) -> str | None:
        """That of `strategy_of`. The delta may be in another cell, so any one will do here."""
        strategy = strategy_of(self.strategy) or strategy_of(f"25 {self.strategy}")
        return strategy[0] if strategy else None


def _kind_at(row: Row, column: int) -> str | None:
    is_text = column < len(row) and isinstance(row[column], str)
    return _Label.of(row[column]).kind() if is_text else None


def _label_column(rows: list[Row]) -> int | None:
    head = rows[:HEAD_ROWS]
    at_the_money = {i for row in head for i in range(len(row)) if _kind_at(row, i) == "vol"}
    for column in sorted(at_the_money):
        if {_kind_at(row, column) for row in rows[:1000]} >= {"reversal", "butterfly"}:
            return column
    return None


def rows_header(rows: list[Row]) -> int | None:
    """The row above the first strategy. Strategies with strikes, or no tenors, are not quotes."""
    if (column := _label_column(rows)) is None:
        return None
    first = next(index for index, row in enumerate(rows) if _kind_at(row, column))
    header, row = rows[first - 1], rows[first]
    meanings, is_dated = set(map(meaning_in, header)), any(map(looks_like_expiry, header + row))
    has_tenors = is_dated or meanings & {"days", "years"} or _Label.of(row[column]).tenor
    return first - 1 if first and has_tenors and not meanings & set(LEVELS) else None


def melt_strategy_rows(sheet: Sheet, top: int, reading: Reading) -> list[Table]:
    column = _label_column(sheet.rows) or 0
    if sum(map(looks_like_expiry, sheet.rows[top])) > 1:
        wide = _transposed(sheet.rows[top], sheet.rows[top + 1 :], column)
    else:
        wide = _pivoted(sheet, top, column, reading)
    return melt_strategies(wide._replace(name=sheet.name), 0, reading)


def _transposed(header: Row, body: list[Row], column: int) -> Sheet:
    """For a table with a tenor in each column."""
    if len({tuple(row[:column]) for row in body if any(row[:column])}) > 1:
        raise InputError("the cells left of the strategies vary: keep one currency pair in a file")
    if looks_like_expiry(header[0]):  # It has no cells over the strategies.
        header = [*[""] * (column + 1), *header]
    tenors: Row = ["", *header[column + 1 :]]
    columns = itertools.zip_longest(tenors, *(row[column:] for row in body), fillvalue="")
    rows = list(map(list, columns))
    return Sheet("", rows, list(range(column + 1, column + 1 + len(rows))), unit="column")


def _pivoted(sheet: Sheet, top: int, column: int, reading: Reading) -> Sheet:
    """For a list with one quote on each row. Rows with the same terms become one."""
    header, body = sheet.rows[top], _strategy_rows(sheet, top, column, reading)
    meanings = _meanings(header, next(iter(body.values())), column, reading)
    values = _value_columns(header, meanings, list(body.values()), reading)
    terms = [i for i, meaning in meanings.items() if meaning not in ("", *QUOTES, "delta", "stamp")]
    quotes: dict[tuple[Cell, ...], dict[str, Cell]] = {}
    first_lines: dict[tuple[Cell, ...], int] = {}
    stated: Row = [""] * len(terms)
    for line, row in body.items():
        label = _Label.of(row[column])
        strategy = _with_delta(
            label.strategy, [row[i] for i, x in meanings.items() if x == "delta"]
        )
        # A tenor may be written only on the first of its rows.
        stated = [
            above if row[i] == "" else _in_capitals(row[i])
            for i, above in zip(terms, stated, strict=True)
        ]
        first_lines.setdefault(key := (label.pair, label.tenor, *stated), line)
        for index, side in values.items():
            if (
                quotes.setdefault(key, {}).setdefault(f"{strategy} {side}", row[index])
                != row[index]
            ):
                raise InputError(f"row {line} quotes a tenor's {strategy} again, at another value")
    headings = list(dict.fromkeys(itertools.chain(*quotes.values())))
    named = [header[i] if meanings[i] != "name" else "pair" for i in terms]
    rows = [[*key, *(own.get(name, "") for name in headings)] for key, own in quotes.items()]
    return Sheet("", [["pair", "tenor", *named, *headings], *rows], [0, *first_lines.values()])


def _strategy_rows(sheet: Sheet, top: int, column: int, reading: Reading) -> dict[int, Row]:
    """By their lines, and at the header's width."""
    rows = dict(zip(sheet.lines[top + 1 :], sheet.rows[top + 1 :], strict=True))
    if others := [line for line, row in rows.items() if not _kind_at(row, column)]:
        reading.note(f"{len(others)} rows name no strategy and are not read, from row {others[0]}")
    width = len(sheet.rows[top])
    return {n: row + [""] * (width - len(row)) for n, row in rows.items() if _kind_at(row, column)}


def _meanings(header: Row, first: Row, column: int, reading: Reading) -> dict[int, str]:
    """Of each column but the strategies': by its heading, or else by its first cell."""

    def meaning(heading: Cell, cell: Cell) -> str:
        if known := classify(heading, reading.hints.columns):
            return known.meaning
        return "name" if is_currency_pair(str(cell)) else "expiry" * looks_like_expiry(cell)

    return {i: meaning(heading, first[i]) for i, heading in enumerate(header) if i != column}


def _value_columns(
    header: Row, meanings: dict[int, str], rows: list[Row], reading: Reading
) -> dict[int, str]:
    """The columns of bids and asks, or else the one of mids. Each has its side, and any % sign."""
    sides = {index: _SIDES[meaning] for index, meaning in meanings.items() if meaning in _SIDES}
    if sorted(sides.values()) != ["ask", "bid"]:
        numeric = [i for i in meanings if any(map(is_number, cells_at(rows, i)))]
        mids = [i for i in numeric if meanings[i] in QUOTES and i not in sides]
        if len(mids := mids or [i for i in numeric if not meanings[i] and not sides]) != 1:
            raise InputError("each strategy's row needs a bid and an ask, or one value headed mid")
        sides = {mids[0]: "mid"}
    reading.note("the strategies' values are from " + " and ".join(repr(header[i]) for i in sides))
    return {i: side + " %" * says_percent(str(header[i])) for i, side in sides.items()}


def _with_delta(strategy: str, deltas: Row) -> str:
    """The strategy's whole name, such as 25 RR, from a cell of 25 or 0.25 if it needs one."""
    for delta in (str(cell).removesuffix(".0") for cell in deltas if not strategy_of(strategy)):
        in_percent = delta[2:].ljust(2, "0") if re.fullmatch(r"0[.,]\d\d?", delta) else delta
        strategy = f"{in_percent} {strategy}"
    if strategy_of(strategy) is None:
        raise InputError(f"{strategy.strip()!r} has no delta: write it as 25D RR")
    return strategy


def _in_capitals(cell: Cell) -> Cell:
    return cell.upper() if type(cell) is str else cell
