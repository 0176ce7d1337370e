"""The layout of currency desks: by tenor, a vol at the money and wings or their strategies."""

import re

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet, cells_at
from ivi_jax.quotes.hints import Reading
from ivi_jax.quotes.layouts.table import Column, Table, body_of, chosen_columns
from ivi_jax.quotes.surface import require_few_enough
from ivi_jax.quotes.words.dates import looks_like_expiry
from ivi_jax.quotes.words.vocabulary import QUOTES, classify, words_of

_STRATEGIES = {
    **dict.fromkeys(("atm", "atmf", "dns", "atmvol"), "vol"),
    **dict.fromkeys(("rr", "r", "riskreversal"), "reversal"),
    **dict.fromkeys(("bf", "b", "fly", "butterfly", "str", "strangle", "sm"), "butterfly"),
    "call": "call",
    "put": "put",
}
_SIDES = ("bid", "ask", "offer", "mid")


def strategy_of(cell: Cell) -> tuple[str, float] | None:
    """The kind and the delta in a heading such as ATM, 25D RR or BF10, or None."""
    words = [x for x in words_of(str(cell)) if x not in ("d", "delta", "vol", *_SIDES)]
    name = "".join(words[:1] if words[:1] in (["call"], ["put"]) else words)  # As in 25D Call USD.
    kind = _STRATEGIES.get(name) or _STRATEGIES.get(name.removeprefix("d"))
    deltas = re.findall(r"\d+", str(cell)[:40])
    if kind is None or len(deltas) != (kind != "vol"):
        return None
    return kind, float(deltas[0]) if deltas else 0.0


def fx_header(rows: list[Row]) -> int | None:
    for top, row in enumerate(rows[:HEAD_ROWS]):
        kinds = {strategy[0] for cell in row if (strategy := strategy_of(cell))}
        if kinds >= {"vol", "reversal", "butterfly"} or kinds == {"vol", "call", "put"}:
            return top
    return None


def melt_strategies(sheet: Sheet, top: int, reading: Reading) -> list[Table]:
    """A row for each tenor and delta. Each has the vol at the money, and what to add to it."""
    names, under = sheet.rows[top], [*sheet.rows[top + 1 : top + 2], []][0]
    if any(str(cell).lower() in _SIDES for cell in under):
        names, top = _with_sides(names, under), top + 1
        sheet = sheet.with_row(top, names)
    rows, given = body_of(sheet, top)
    found = _strategy_columns(names, rows)
    used = {index for sides in found.values() for index in sides.values()}
    shared = _with_other_columns(given, names, rows, used, reading)

    def columns(kind: str, delta: float) -> Table:
        sides = found.get((kind, delta), {})
        if sides.keys() >= {"bid", "ask"}:
            chosen = {f"bid_{kind}": sides["bid"], f"ask_{kind}": sides["ask"]}
        elif sides.keys() == {"mid"}:
            chosen = {kind: sides["mid"]}
        else:
            name = f"{delta:g} delta {kind}" if delta else "vol at the money"
            raise InputError(f"the {name} needs one column, or a bid and an ask")
        return {meaning: Column.of(names, rows, index) for meaning, index in chosen.items()}

    shared |= columns("vol", 0.0)
    require_few_enough(len(rows) * len(found))
    points: dict[str, Table] = {"ATM": {}}
    for kind, delta in sorted(found):
        if kind in ("call", "put") and ("reversal", delta) not in found:
            wing = columns(kind, delta)
            points[f"{delta:g}{kind}"] = {name.replace(kind, "vol"): x for name, x in wing.items()}
        elif kind != "vol":
            wing = columns("reversal", delta) | columns("butterfly", delta)
            points |= {f"{delta:g}{side}": wing for side in ("call", "put")}
    return [
        shared | quotes | {"delta": Column("the headings", [label] * len(rows))}
        for label, quotes in points.items()
    ]


def _with_sides(names: Row, under: Row) -> Row:
    """One header from two rows, where a heading stands over a bid and an ask."""
    names = [*names, *[""] * (len(under) - len(names))]
    columns = zip(names, ["", *names], [*under, *[""] * len(names)], strict=False)
    return [
        f"{name or before} {side}" if str(side).lower() in _SIDES else name or side
        for name, before, side in columns
    ]


def _strategy_columns(names: Row, rows: list[Row]) -> dict[tuple[str, float], dict[str, int]]:
    """For each strategy and delta, the columns of its bid, ask or mid. One may be there twice."""
    found: dict[tuple[str, float], dict[str, int]] = {}
    for index, name in enumerate(names):
        if strategy := strategy_of(name):
            words = set(words_of(str(name)))
            side = "ask" if words & {"ask", "offer"} else "bid" if "bid" in words else "mid"
            first = found.setdefault(strategy, {}).setdefault(side, index)
            if cells_at(rows, first) != cells_at(rows, index):
                raise InputError(f"two columns hold the {name}: keep one currency pair in a file")
    return found


def _with_other_columns(
    table: Table, names: Row, rows: list[Row], used: set[int], reading: Reading
) -> Table:
    """Add the tenors and the market. A column of tenors needs no heading."""
    others = {i: classify(x, reading.hints.columns) for i, x in enumerate(names) if i not in used}
    headers = {i: header for i, header in others.items() if header and header.meaning not in QUOTES}
    table = table | chosen_columns(headers, names, rows, reading, used)
    dated = [i for i in others if rows and i not in headers and looks_like_expiry(rows[0][i])]
    if dated and not table.keys() & {"expiry", "time", "days", "years"}:
        header, cells = Column.of(names, rows, dated[0])
        table["expiry"] = Column(header or "the first column", cells)
    return table
