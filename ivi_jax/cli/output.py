"""Tables and JSON on standard output."""

import json
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ivi_jax.cli.main import printable
from ivi_jax.records import as_record


def show_json(document: Any) -> None:
    print(json.dumps(as_record(document), indent=2))


def show_line(text: str) -> None:
    print(printable(text))


def show_table(columns: Mapping[str, Iterable[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in columns:
        table.add_column(Text(name), justify="right", no_wrap=True)
    for row in zip(*columns.values(), strict=True):
        table.add_row(*(Text(_cell(value)) for value in row))
    # A narrow terminal may wrap the lines, but must not cut digits off.
    Console(file=sys.stdout, width=1000).print(table)


def _cell(value: Any) -> str:
    value = as_record(value)
    if isinstance(value, float):
        return f"{value:.6g}"
    return "n/a" if value is None else printable(value)


def rounded(errors: Iterable[float]) -> list[float]:
    """An error needs two digits."""
    return [float(f"{error:.2g}") for error in errors]


def describe(data: Any) -> str:
    """A model or a product in one line, without its arrays."""
    record = as_record(data)
    numbers = [f"{k} {_cell(v)}" for k, v in record.items() if isinstance(v, float | int)]
    return f"{record['type']}: {', '.join(numbers)}"
