"""Currency quotes with a strategy on each row, laid out again with a strategy in each column."""

import itertools
import re

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, cells_at
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.layouts.fx import melt_strategies, strategy_of
from ivi_jax.quotes.layouts.table import Table
from ivi_jax.quotes.words.dates import looks_like_expiry
from ivi_jax.quotes.words.numbers import is_number
from ivi_jax.quotes.words.vocabulary import QUOTES, classify

# As in EURUSDV1M, EURUSD25R1M and EURUSD25B1M Curncy.
_TICKER = re.compile(r"([A-Z]{6})(V|\d\d[RB])(ON|\d+[DWMY])( [A-Za-z ]+)?")
_SIDES = {"bid": "bid", "bid_vol": "bid", "ask": "ask", "ask_vol": "ask"}


def _kind(cell: Cell) -> str | None:
    """The strategy that a cell names. Its delta may be in another cell."""
    if not isinstance(cell, str) or len(cell) > 40:
        return None
    label = _from_ticker(cell)[-1]
    strategy = strategy_of(label) or strategy_of(f"25 {label}")
    return strategy and strategy[0]


def _from_ticker(cell: Cell) -> Row:
    """A ticker's pair, tenor and strategy. Any other cell is a strategy alone."""
    if (match := _TICKER.fullmatch(str(cell))) is None:
        return ["", "", cell]
    return [match[1], match[3], "ATM" if match[2] == "V" else match[2]]


def _label_column(rows: list[Row]) -> int | None:
    if not any(_kind(cell) == "vol" for row in rows[:HEAD_ROWS] for cell in row):
        return None
    for index in range(max(map(len, rows[:HEAD_ROWS]))):
        if set(map(_kind, set(cells_at(rows[:1000], index)))) >= {"vol", "reversal", "butterfly"}:
            return index
    return None


def rows_header(rows: list[Row]) -> int | None:
    if (column := _label_column(rows)) is None:
        return None
    first = next(i for i, row in enumerate(rows) if any(map(_kind, row[column:][:1])))
    return first - 1 if first else None


def melt_strategy_rows(sheet: Sheet, top: int, reading: Reading) -> list[Table]:
    column, header = _label_column(sheet.rows) or 0, sheet.rows[top]
    body = {
        line: row + [""] * (len(header) - len(row))
        for line, row in zip(sheet.lines[top + 1 :], sheet.rows[top + 1 :], strict=True)
        if any(map(_kind, row[column:][:1]))
    }
    if others := [line for line in sheet.lines[top + 1 :] if line not in body]:
        reading.note(
            f"{len(others)} rows name no strategy and are not read, from row {others[0]} on"
        )
    if sum(map(looks_like_expiry, header[column + 1 :])) > 1:  # A tenor heads each column.
        rows = [list(x) for x in zip(*(x[column:] for x in (header, *body.values())), strict=False)]
        lines = list(range(column + 1, column + 1 + len(rows)))
        rows[0][0], sheet = "", sheet._replace(unit="column")
    else:
        rows, lines = _pivoted(header, body, column, reading)
    return melt_strategies(sheet._replace(rows=rows, lines=lines, ends_abruptly=False), 0, reading)


def _pivoted(
    header: Row, body: dict[int, Row], column: int, reading: Reading
) -> tuple[list[Row], list[int]]:
    """A header and a row for each tenor, with the line on which each is first met."""
    known = [classify(cell, reading.hints.columns) for cell in header]
    meanings = {i: x.meaning if x else "" for i, x in enumerate(known) if i != column}
    values, first = _value_columns(meanings, [*body.values()]), next(iter(body.values()))
    deltas = [i for i, meaning in meanings.items() if meaning == "delta"]
    is_term = {i: x not in ("", *QUOTES, "delta", "stamp") for i, x in meanings.items()}
    terms = [i for i in meanings if i not in values and (is_term[i] or looks_like_expiry(first[i]))]
    tenors: dict[tuple[Cell, ...], dict[str, Cell]] = {}
    lines: dict[tuple[Cell, ...], int] = {}
    for line, row in body.items():
        *named, label = _from_ticker(row[column])
        if strategy_of(label) is None and deltas:
            label = f"{_in_percent(row[deltas[0]])} {label}"
        if strategy_of(label) is None:
            raise InputError(f"{row[column]!r} in row {line} has no delta: write it as 25D RR")
        key = (*named, *(_in_capitals(row[i]) for i in terms))
        lines.setdefault(key, line)
        for index, side in values.items():
            if tenors.setdefault(key, {}).setdefault(f"{label} {side}", row[index]) != row[index]:
                raise InputError(f"row {line} quotes a tenor's {label} again, at another value")
    quoted = list(dict.fromkeys(itertools.chain(*tenors.values())))
    rows = [[*key, *(own.get(name, "") for name in quoted)] for key, own in tenors.items()]
    return [["pair", "tenor", *(header[i] for i in terms), *quoted], *rows], [0, *lines.values()]


def _value_columns(meanings: dict[int, str], rows: list[Row]) -> dict[int, str]:
    """The columns of bids and asks, or else the one of mids, each with its side."""
    sided = {index: _SIDES[meaning] for index, meaning in meanings.items() if meaning in _SIDES}
    if sorted(sided.values()) == ["ask", "bid"]:
        return sided
    numeric = [i for i in meanings if any(map(is_number, cells_at(rows, i)))]
    mids = [i for i in numeric if meanings[i] in QUOTES and i not in sided]
    if len(mids := mids or [i for i in numeric if not meanings[i]]) != 1:
        raise InputError("each strategy's row needs a bid and an ask, or one value headed mid")
    return {mids[0]: "mid"}


def _in_capitals(cell: Cell) -> Cell:
    return cell.upper() if type(cell) is str else cell


def _in_percent(delta: Cell) -> str:
    text = str(delta).removesuffix(".0")
    return text[2:].ljust(2, "0") if re.fullmatch(r"0[.,]\d\d?", text) else text
