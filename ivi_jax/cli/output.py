"""Tables and JSON on standard output."""

import json
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table
from rich.text import Text

from ivi_jax.cli.job import Job
from ivi_jax.cli.main import printable
from ivi_jax.models.base import Model
from ivi_jax.products.base import Product
from ivi_jax.request.records import as_record


def show_json(document: Any) -> None:
    print(json.dumps(as_record(document), indent=2))


def with_progress(items: range, title: str) -> Iterable[int]:
    """A bar on a terminal's standard error."""
    return track(items, title, console=Console(stderr=True), disable=not sys.stderr.isatty())


def show_line(text: str) -> None:
    print(printable(text))


def show_results(
    job: Job, product: Product, bias_method: str, columns: Mapping[str, Any], as_json: bool
) -> None:
    if as_json:
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        inputs = {"model": job.model, "market": job.market, "product": product}
        show_json(inputs | {"simulation": job.options, "bias": bias_method, "results": rows})
        return
    show_line(describe(job.model))
    show_line(describe(job.market))
    show_line(describe(product))
    show_line(", ".join(f"{name} {value}" for name, value in job.options.items()))
    errors = columns.keys() & {"stderr", "bias", "bias_stderr"}  # These need two digits.
    show_table({**columns, **{name: [float(f"{x:.2g}") for x in columns[name]] for name in errors}})
    show_line(f"bias: {bias_method}")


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


def describe(data: Any) -> str:
    """A model, a market or a product in one line. Lists of strikes and maturities are left out."""
    record, parts = as_record(data), []
    for name, value in record.items():
        if name in ("fixings", "monitoring"):
            parts.append(
                f"{name} " + (f"on {len(value)} dates to {value[-1]:g}" if value else "continuous")
            )
        elif isinstance(data, Model) and isinstance(value, list):
            parts.append(f"{name} [{', '.join(map(_cell, value))}]")
        elif isinstance(value, dict):
            parts.append(f"{name} from a curve")
        elif name != "is_call" and isinstance(value, float | int | str):
            parts.append(f"{name} {_cell(value)}".removeprefix("type "))
    return ", ".join(parts)
