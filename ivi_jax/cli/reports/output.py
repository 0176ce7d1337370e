"""Tables and JSON on standard output."""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table
from rich.text import Text

from ivi_jax.cli.assets import Assets
from ivi_jax.cli.job import Job
from ivi_jax.cli.main import printable
from ivi_jax.desk.greeks import STICKY
from ivi_jax.models.base import Model, process_of, without_tables
from ivi_jax.products.base import Product
from ivi_jax.request.records import as_record

_LISTED = "references", "weights", "trigger"


def json_text(document: Any) -> str:
    return json.dumps(as_record(document), indent=2)


def show_json(document: Any) -> None:
    print(json_text(document))


def with_progress(items: range, title: str) -> Iterable[int]:
    """Iterate over `items`, with a progress bar on standard error if that is a terminal."""
    return track(items, title, console=Console(stderr=True), disable=not sys.stderr.isatty())


@contextlib.contextmanager
def stages() -> Iterator[Callable[[str], None]]:
    """Yield a function that logs a line and the time so far to stderr, with a spinner on a tty."""
    console, start = Console(stderr=True, highlight=False, markup=False), time.monotonic()
    with console.status("") if sys.stderr.isatty() else contextlib.nullcontext():
        yield lambda text: console.print(
            f"{time.monotonic() - start:4.0f} s  {text}", soft_wrap=True
        )


def show_line(text: str) -> None:
    print(printable(text))


def as_rows(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def error_columns(estimates: Mapping[str, Any]) -> dict[str, Any]:
    """Two columns for each `Estimate`: NAME and NAME_stderr."""
    return {
        name + suffix: part
        for name, estimate in estimates.items()
        for suffix, part in zip(("", "_stderr"), estimate, strict=True)
    }


def with_error(value: float, error: float) -> str:
    """Format as "value (error)", with decimals for about two significant digits of the error."""
    if not np.isfinite(value):
        return "n/a"
    size = max(np.nan_to_num(error), 1e-5 * abs(value))
    is_rounding = max(size, abs(value)) <= 1e-7
    digits = 0 if is_rounding else int(np.clip(1 - np.floor(np.log10(size)), 0, 8))
    return f"{value:z,.{digits}f} ({error:,.{digits}f})"


def show_results(
    job: Job,
    product: Product,
    bias_method: str,
    columns: Mapping[str, Any],
    as_json: bool,
    **more: Any,
) -> None:
    if as_json:
        rows = as_rows(columns)
        inputs = {"model": without_tables(job.model), "market": job.market, "product": product}
        if job.assets:
            inputs = {"assets": assets_as_json(job.assets), "product": product}
        show_json(inputs | {"simulation": job.options, "bias": bias_method, "results": rows} | more)
        return
    if job.assets:
        show_assets(job.assets)
    else:
        show_line(describe(job.model))
        show_line(describe(job.market))
    show_line(describe(product))
    own_grid = " in each step of the model's own grid" * process_of(job.model).has_own_grid
    options = [(name, x) for name, x in job.options.items() if x is not None]
    show_line(", ".join(f"{name} {x}" + own_grid * (name == "steps") for name, x in options))
    errors = columns.keys() & {"stderr", "bias", "bias_stderr"}  # Shown to two digits.
    show_table({**columns, **{name: [float(f"{x:.2g}") for x in columns[name]] for name in errors}})
    if "sticky" in more:
        show_line(f"sticky {more['sticky']}: {STICKY[more['sticky']]}")
    show_line(f"bias: {bias_method}")


def assets_as_json(assets: Assets) -> dict[str, Any]:
    fits, ties = assets.names
    each = {
        name: {"model": without_tables(x.model), "market": x.market} for name, x in fits.items()
    }
    pairs = {"return_days": assets.days, "pairs": as_rows(assets.pairs())}
    return {"fits": each, **ties, **pairs, "notes": assets.notes}


def show_assets(assets: Assets) -> None:
    fits, ties = assets.names
    for index, (name, fit) in enumerate(fits.items()):
        quanto = [
            f", {x[:-1]} {ties[x][index]:g}" for x in ("fx_vols", "fx_correlations") if x in ties
        ]
        show_line(f"{name}: {describe(fit.model)}; {describe(fit.market)}{''.join(quanto)}")
    for note in assets.notes:
        show_line(note)
    show_line(
        f"Correlations. The model's returns are {assets.days}-day ones, over the coming year:"
    )
    pairs = assets.pairs()
    show_table({n: x if n == "pair" else [f"{c:z.3f}" for c in x] for n, x in pairs.items()})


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
        if name == "cash_dividends":
            total = sum(value["amounts"])
            parts.append(f"{len(value['times'])} cash dividends of {total:g} in all")
        elif name == "trigger" and None in np.ravel(value):  # JSON has no infinity.
            parts.append(
                f"trigger {', '.join('none' if x is None else _cell(x) for x in np.ravel(value))}"
            )
        elif name == "product":
            parts.append(describe(data.product))
        elif name in ("fixings", "monitoring", "dates", "knock_in") and not isinstance(value, str):
            when = f"on {len(value)} dates up to year {value[-1]:g}" if value else "continuous"
            parts.append(f"{name} {when}".removeprefix("dates on "))
        elif isinstance(value, list) and (isinstance(data, Model) or name in _LISTED):
            parts.append(f"{name} [{', '.join(map(_cell, value))}]")
        elif isinstance(value, dict):
            parts.append(f"{name} from a {'table' if isinstance(data, Model) else 'curve'}")
        elif name not in ("is_call", "trigger_by_date") and isinstance(value, float | int | str):
            parts.append(f"{name} {_cell(value)}".removeprefix("type "))
    return ", ".join(parts)
