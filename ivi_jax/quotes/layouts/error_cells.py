"""What is made of #N/A, #REF! and the like in a file of quotes."""

from collections import Counter

import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.quotes.files.cells import ErrorCell
from ivi_jax.quotes.files.sheets import Cell, Sheet
from ivi_jax.quotes.hints import Reading, needs
from ivi_jax.quotes.layouts.table import UNUSED, Table
from ivi_jax.quotes.words.vocabulary import EXPIRIES, QUOTES

# The columns of the market, and the hint that stands in for each.
_MARKET = {
    "spot": "spot",
    "spot_bid": "spot",
    "spot_ask": "spot",
    "forward": "",
    "rate": "rate",
    "discount": "rate",
    "dividend": "dividend",
}
_MOST_NAMED = 4


def note_errors(sheets: list[Sheet], reading: Reading) -> None:
    counts: Counter[str] = Counter()
    first: dict[str, str] = {}
    for sheet in sheets:
        for index, row in enumerate(sheet.rows):
            if ErrorCell in map(type, row):
                for name in (cell.text for cell in row if isinstance(cell, ErrorCell)):
                    counts[name] += 1
                    first.setdefault(name, sheet.place(index))
    if counts:
        kinds = (f"{n:,} of {x}, from {first[x]}" for x, n in counts.most_common(_MOST_NAMED))
        reading.note(f"cells that hold an error have no value: {'; '.join(kinds)}")


def error_rows(table: Table) -> dict[str, np.ndarray]:
    """For each column that holds errors, by its meaning: a mask of the rows that do."""
    return {
        meaning: np.array([isinstance(cell, ErrorCell) for cell in cells])
        for meaning, (_, cells) in table.items()
        if not meaning.startswith(UNUSED) and ErrorCell in map(type, cells)
    }


def spoils_its_row(meaning: str, cell: Cell) -> bool:
    """Whether an error drops its row. Any does, except #N/A in a quote or in the market's data."""
    may_be_missing = meaning in (*QUOTES, *_MARKET) or meaning.endswith(("reversal", "butterfly"))
    return isinstance(cell, ErrorCell) and not (may_be_missing and cell.is_not_available)


def settle_lost_values(table: Table, facts: dict[str, Cell], reading: Reading) -> None:
    """Take out the columns and the titles' facts that hold only errors, and say what is lost."""
    lost: dict[str, tuple[str, ErrorCell]] = {}
    for meaning, fact in list(facts.items()):
        if isinstance(fact, ErrorCell):
            lost[meaning] = (f"the {meaning.replace('_', ' ')} outside the table", fact)
            del facts[meaning]
    for meaning, is_error in error_rows(table).items():
        header, cells = table[meaning]
        if meaning not in QUOTES and set(cells) == {""}:
            lost[meaning] = (f"the column {header!r}", _first_error(cells))
            del table[meaning]
            reading.roles[header] = "unused"
        elif meaning in _MARKET and not _is_given(meaning, reading):
            _warn_of_bare_expiries(table, meaning, is_error)
    for meaning, (where, error) in lost.items():
        if meaning in table or meaning in facts or _is_given(meaning, reading):
            continue
        problem = f"{where} holds {error!r} and no value"
        if meaning == "delta" and table.keys() & {"strike", "symbol"}:  # One of the Greeks.
            continue
        if error.is_not_available or meaning not in _MARKET:
            warn(f"{problem}, so the file is read as if it had no {meaning.replace('_', ' ')}")
        elif hint := _MARKET[meaning]:
            raise needs(f"{problem}. Mend it, or", hint)
        else:
            raise InputError(f"{problem}: mend it, or delete it to read the file without forwards")


def _is_given(meaning: str, reading: Reading) -> bool:
    hint = _MARKET.get(meaning, meaning if meaning in ("quote_date", "expiry") else "")
    return bool(hint) and getattr(reading.hints, hint) is not None


def _first_error(cells: list[Cell]) -> ErrorCell:
    return next(cell for cell in cells if isinstance(cell, ErrorCell))


def _warn_of_bare_expiries(table: Table, meaning: str, is_error: np.ndarray) -> None:
    """Warn if errors leave an expiry with no forward or rate in any row, so that it is inferred."""
    header, cells = table[meaning]
    dated = next((table[name].cells for name in (*EXPIRIES, "symbol") if name in table), None)
    if dated is None or meaning.startswith("spot"):
        return
    quotes = [table[name].cells for name in QUOTES if name in table]
    stated = {expiry for expiry, cell in zip(dated, cells, strict=True) if cell != ""}
    for row in np.flatnonzero(is_error):
        is_used = any(column[row] != "" for column in quotes) and not spoils_its_row(
            meaning, cells[row]
        )
        if is_used and dated[row] not in stated:
            warn(
                f"{header!r} holds {cells[row]!r} for the expiry in {table['line'].cells[row]}, "
                f"so its {meaning} is inferred from the rest of the file"
            )
            return
