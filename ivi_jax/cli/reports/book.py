"""A book as `ivi-jax risk` reports it, with a row for each trade and one for the total."""

import argparse
import datetime
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ivi_jax.checks.writing import replacing
from ivi_jax.cli.reports.output import as_rows, json_text, show_line, show_table, with_error
from ivi_jax.cli.reports.tables import write_csv
from ivi_jax.desk.trades.reader import Trade
from ivi_jax.products.base import contract_of

Columns = dict[str, Any]


def descriptions(trades: list[Trade]) -> Columns:
    """The columns that describe each trade, with a last row for the total."""
    return {
        "row": [*(trade.row.removeprefix("row ") for trade in trades), ""],
        "name": [*(trade.name for trade in trades), "total"],
        "product": [*(trade.label for trade in trades), ""],
        "quantity": [*(trade.quantity for trade in trades), None],
        "years": [*(float(contract_of(trade.product).dates()[-1]) for trade in trades), None],
    }


class BookReport(NamedTuple):
    trades: list[Trade]
    today: datetime.date | None
    notes: list[str]  # On how the file was read.

    def write(
        self,
        arguments: argparse.Namespace,
        labels: Columns,
        numbers: Columns,
        document: dict[str, Any],
        csv_only: Columns | None = None,
    ) -> bool:
        """Write any output file, and print `document` and the rows if JSON is wanted. Say if so."""
        rows = as_rows(labels | numbers)
        text = json_text(
            document
            | {"quote_date": self.today and self.today.isoformat(), "notes": self.notes}
            | {"trades": rows[:-1], "total": {name: rows[-1][name] for name in numbers}}
        )
        if arguments.output and Path(arguments.output).suffix.lower() == ".json":
            with replacing(arguments.output) as file:
                file.write(text.encode() + b"\n")
        elif arguments.output:
            sticky = {"sticky": [document["sticky"]] * len(rows)}
            write_csv(arguments.output, labels | numbers | (csv_only or {}) | sticky)
        if arguments.json:
            print(text)
        return bool(arguments.json)

    def show(self, labels: Columns, numbers: Columns, headings: Iterable[str]) -> None:
        """Print the notes, and a table of the trades with these further `labels` and `headings`."""
        for note in self.notes:
            show_line(note)
        described = descriptions(self.trades) | labels
        shown = {name: ["" if x is None else x for x in own] for name, own in described.items()}
        shown["years"] = [x if x == "" else f"{x:.3f}" for x in shown["years"]]
        for name in headings:
            shown[name] = list(map(with_error, numbers[name], numbers[f"{name}_stderr"]))
        show_table(shown)

    def show_units(self, units: Mapping[str, str]) -> None:
        listed = "; ".join(f"{name}: {unit}" for name, unit in units.items())
        show_line(f"In brackets: the standard error. {listed}")
