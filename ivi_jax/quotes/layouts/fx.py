"""The layout of currency desks: by tenor, a vol at the money and wings or their strategies."""

import re

from ivi_jax.checks.errors import InputError
from ivi_jax.quotes.files.sheets import HEAD_ROWS, Cell, Row, Sheet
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


def _strategy(cell: Cell) -> tuple[str, float] | None:
    """As in ATM, 25D RR or BF10."""
    words = [x for x in words_of(str(cell)) if x not in ("d", "delta", "vol", *_SIDES)]
    name = "".join(words[:1] if words[:1] in (["call"], ["put"]) else words)  # As in 25D Call USD.
    kind = _STRATEGIES.get(name) or _STRATEGIES.get(name.removeprefix("d"))
    deltas = re.findall(r"\d+", str(cell)[:40])
    if kind is None or len(deltas) != (kind != "vol"):
        return None
    return kind, float(deltas[0]) if deltas else 0.0


def fx_header(rows: list[Row]) -> int | None:
    for top, row in enumerate(rows[:HEAD_ROWS]):
        kinds = {own[0] for cell in row if (own := _strategy(cell))}
        if kinds >= {"vol", "reversal", "butterfly"} or kinds == {"vol", "call", "put"}:
            return top
    return None


def melt_strategies(sheet: Sheet, top: int, reading: Reading) -> list[Table]:
    """A row for each tenor and delta. Each has the vol at the money, and what to add to it."""
    names, under = sheet.rows[top], [*sheet.rows[top + 1 : top + 2], []][0]
    has_sides = any(str(cell).lower() in _SIDES for cell in under)
    if has_sides:  # A heading may then stand over a bid and an ask.
        names = [*names, *[""] * (len(under) - len(names))]
        pairs = zip(names, ["", *names], [*under, *[""] * len(names)], strict=False)
        names = [
            f"{name or before} {side}" if str(side).lower() in _SIDES else name or side
            for name, before, side in pairs
        ]
        sheet = sheet._replace(rows=[*sheet.rows[: top + 1], names, *sheet.rows[top + 2 :]])
    rows, given = body_of(sheet, top + has_sides)
    found: dict[tuple[str, float], dict[str, int]] = {}
    for index, name in enumerate(names):
        if strategy := _strategy(name):
            words = set(words_of(str(name)))
            side = "ask" if words & {"ask", "offer"} else "bid" if "bid" in words else "mid"
            if found.setdefault(strategy, {}).setdefault(side, index) != index:
                raise InputError(f"two columns hold the {name}: keep one currency pair in a file")
    used = {index for own in found.values() for index in own.values()}
    headers = {
        i: own
        for i, x in enumerate(names)
        if i not in used
        and (own := classify(x, reading.hints.columns))
        and own.meaning not in QUOTES
    }
    shared = given | chosen_columns(headers, names, rows, reading, used)
    dated = [
        i
        for i in range(len(names))
        if rows and i not in {*used, *headers} and looks_like_expiry(rows[0][i])
    ]
    if dated and not shared.keys() & {"expiry", "time", "days", "years"}:
        shared["expiry"] = Column(
            str(names[dated[0]]) or "the first column", [row[dated[0]] for row in rows]
        )

    def columns(kind: str, delta: float) -> Table:
        sides = found.get((kind, delta), {})
        if sides.keys() >= {"bid", "ask"}:
            chosen = {f"bid_{kind}": sides["bid"], f"ask_{kind}": sides["ask"]}
        elif sides.keys() == {"mid"}:
            chosen = {kind: sides["mid"]}
        else:
            name = f"{delta:g} delta {kind}" if delta else "vol at the money"
            raise InputError(f"the {name} needs one column, or a bid and an ask")
        return {
            meaning: Column(str(names[i]), [row[i] for row in rows])
            for meaning, i in chosen.items()
        }

    shared |= columns("vol", 0.0)
    require_few_enough(len(rows) * len(found))
    points: dict[str, Table] = {"ATM": {}}
    for kind, delta in sorted(found):
        if kind in ("call", "put") and not found.keys() & {("reversal", delta)}:
            points[f"{delta:g}{kind}"] = {
                name.replace(kind, "vol"): x for name, x in columns(kind, delta).items()
            }
        elif kind != "vol":
            wing = columns("reversal", delta) | columns("butterfly", delta)
            points |= {f"{delta:g}{side}": wing for side in ("call", "put")}
    return [
        shared | own | {"delta": Column("the headings", [label] * len(rows))}
        for label, own in points.items()
    ]
