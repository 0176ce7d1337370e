"""Layouts with a row for each option, or for a call and a put side by side."""

import itertools
import re

from ivi_jax.quotes.files.cells import is_blank
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, cells_at
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.layouts.table import Column, Table, body_of, chosen_columns
from ivi_jax.quotes.words.numbers import is_number
from ivi_jax.quotes.words.symbols import parse_symbol
from ivi_jax.quotes.words.vocabulary import (
    LEVELS,
    PRICES,
    QUOTES,
    SIDES,
    Header,
    classify,
    is_ignored,
    meaning_in,
    side_named,
    words_of,
)

_PER_SIDE = (*QUOTES, "symbol")
_USUAL_DELTAS = {str(delta) for delta in range(5, 55, 5)}
_WITH_SIDE = re.compile(r"(\d[\d.,]*)[ -]?([CP]|[Cc]all|[Pp]ut)")


def _headers(rows: list[Row], top: int, reading: Reading) -> dict[int, Header]:
    found = {i: _header(rows, top, i, reading) for i in range(len(rows[top]))}
    return {index: header for index, header in found.items() if header}


def _header(rows: list[Row], top: int, index: int, reading: Reading) -> Header | None:
    """What a column holds, by its heading and by the cells below."""
    cell, below = rows[top][index], cells_at(rows[top + 1 : top + 20], index)
    header = classify(cell, reading.hints.columns)
    if is_ignored(cell, reading.hints.columns):
        return None
    if cell != "" and not parse_symbol(cell) and any(map(parse_symbol, below)):
        return Header("symbol", 0, header.side if header else None)
    if header is None:
        return None
    meaning, is_guess = header.meaning, header.rank >= 0  # The hints' headers rank below 0.
    if meaning in ("symbol", "spot") and _are_names(below):
        return Header("name", 1)  # Perhaps the underlying's.
    if meaning == "settlement" and is_guess and _are_prices(rows, top, index):
        return Header("last", 0, header.side)
    if meaning == "type" and is_guess and not any(str(x).lower() in SIDES for x in below):
        return header._replace(rank=99)  # The column may give the kind of instrument.
    if words_of(str(cell)) == ["trade", "date"] and any(map(_is_instant, below)):
        return Header("stamp", 99)  # The time of each option's last trade.
    return None if meaning == "symbol" else header


def _are_names(cells: list[Cell]) -> bool:
    only_errors = set(cells) == {""} and not all(map(is_blank, cells))
    return not only_errors and not any(map(is_number, cells))


def _is_instant(cell: Cell) -> bool:
    return isinstance(cell, float) and (cell == 0 or cell > 1e11)


def _are_prices(rows: list[Row], top: int, index: int) -> bool:
    """Whether a "settlement" column holds prices, and not a flag of 0 or 1 for AM settlement."""
    cells = {str(x).removesuffix(".0") for x in cells_at(rows[top + 1 : top + 500], index)}
    return any(map(is_number, cells - {"0", "1"}))


def list_header(rows: list[Row], reading: Reading) -> int | None:
    """The index of a list's header: the best of nearby rows, as a title may say bid and ask too."""

    def score(top: int) -> int:
        named = (classify(cell, reading.hints.columns) for cell in rows[top])
        if not any(header and header.meaning in (*QUOTES, "settlement") for header in named):
            return 0
        meanings = {header.meaning for header in _headers(rows, top, reading).values()}
        by_delta = "delta" in meanings and not meanings & set(PRICES)
        has_levels = by_delta or meanings & {*LEVELS, "symbol"}
        return len(meanings) if has_levels and meanings & set(QUOTES) else 0

    first = next((top for top in range(min(len(rows), HEAD_ROWS)) if score(top)), None)
    return None if first is None else max(range(first, min(first + 20, len(rows))), key=score)


def split_sides(sheet: Sheet, top: int, reading: Reading) -> list[Table]:
    """One table, or two where calls stand beside puts."""
    under = [*sheet.rows[top + 1 : top + 2], []][0]
    if {"bid", "ask"} <= set(map(meaning_in, under)):  # The header has two rows.
        both = itertools.zip_longest(under, sheet.rows[top], fillvalue="")
        sheet, top = sheet.with_row(top + 1, [low or high for low, high in both]), top + 1
    headers, names = _headers(sheet.rows, top, reading), sheet.rows[top]
    rows, given = body_of(sheet, top)

    def table(wanted: dict[int, Header]) -> Table:
        for index in headers:
            reading.roles.setdefault(str(names[index]), "unused")
        chosen = chosen_columns(wanted, names, rows, reading, headers.keys() - wanted.keys())
        return _with_plain_strikes(given | chosen)

    halves = _halves(headers, sheet.rows[max(top - 1, 0) : top + 1])
    if not halves:
        return [table({i: header for i, header in headers.items() if header.side is None})]
    sided = {index for half in halves.values() for index in half}
    shared = {i: x for i, x in headers.items() if i not in sided and x.meaning not in _PER_SIDE}
    return [
        table(shared | {index: headers[index] for index in half})
        | {"type" if side in SIDES else "half": Column("the two halves", [side] * len(rows))}
        for side, half in halves.items()
    ]


def _with_plain_strikes(table: Table) -> Table:
    """Split strikes such as 95.00C into a number and a type, which serves if there is no other."""
    if "strike" not in table:
        return table
    header, cells = table["strike"]
    sided = {x: match for x in set(cells) if (match := _WITH_SIDE.fullmatch(str(x)))}
    are_deltas = all(x[1] in _USUAL_DELTAS for x in sided.values()) and not table.keys() & {*PRICES}
    if not sided or are_deltas or "ATM" in cells:
        return table
    strikes = [sided[x][1] if x in sided else x for x in cells]
    sides: list[Cell] = [sided[x][2] if x in sided else "" for x in cells]
    return (
        {"type": Column(f"{header}'s letter", sides)} | table | {"strike": Column(header, strikes)}
    )


def _halves(headers: dict[int, Header], labels: list[Row]) -> dict[str, list[int]]:
    """The columns of each side: by their own names, or because they come in pairs."""
    twins: dict[Header, list[int]] = {}
    for index, header in headers.items():
        if header.meaning in (*_PER_SIDE, "strike", "expiry"):
            twins.setdefault(header._replace(side=None), []).append(index)
    pairs = [pair for pair in twins.values() if len(pair) == 2]
    if any(headers[a].side is None and headers[a].meaning in QUOTES for a, _ in pairs):
        order = list(dict.fromkeys(filter(None, (side_named(x) for row in labels for x in row))))
        first, second = order if len(order) == 2 else ("left", "right")
        return {first: [pair[0] for pair in pairs], second: [pair[1] for pair in pairs]}
    sided = {side: [i for i, h in headers.items() if h.side == side] for side in ("call", "put")}
    sided = {side: x for side, x in sided.items() if any(headers[i].meaning in QUOTES for i in x)}
    plain = any(h.side is None and h.meaning in QUOTES for h in headers.values())
    return {} if plain and len(sided) < 2 else sided
