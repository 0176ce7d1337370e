"""A book's change in value by cause, as a table and as JSON, for `ivi-jax risk --explain`."""

from typing import Any, NamedTuple

from ivi_jax.cli.reports.output import as_rows, error_columns, show_line, show_table, with_error
from ivi_jax.desk.book_risk import Rows


class ExplainReport(NamedTuple):
    descriptions: dict[str, list[Any]]
    days: int
    parts: Rows

    def period(self) -> str:
        return f"{self.days} day{'s' * (self.days > 1)}"

    def columns(self) -> dict[str, Any]:
        """The CSV columns. Causes are named from_delta and so on, to tell them from the Greeks."""
        named = {name if name == "change" else f"from_{name}": x for name, x in self.parts.items()}
        return error_columns(named)

    def as_json(self) -> dict[str, Any]:
        *trades, total = as_rows(error_columns(self.parts))
        names = as_rows({name: self.descriptions[name][:-1] for name in ("row", "name")})
        rows = [name | row for name, row in zip(names, trades, strict=True)]
        return {"days": self.days, "trades": rows, "total": total}

    def show(self) -> None:
        show_line(f"The change in value over {self.period()}, and its causes:")
        cells = {name: list(map(with_error, *part)) for name, part in self.parts.items()}
        show_table({name: self.descriptions[name] for name in ("row", "name")} | cells)
