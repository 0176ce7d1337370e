"""`ivi-jax risk`."""

import argparse
import datetime
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.writing import replacing
from ivi_jax.cli.config import load_config, saved_fit
from ivi_jax.cli.destinations import require_destinations
from ivi_jax.cli.job import Job, checked, make_job
from ivi_jax.cli.main import report
from ivi_jax.cli.reports.ladder import LadderReport
from ivi_jax.cli.reports.output import describe, json_text, show_line, show_table, stages
from ivi_jax.cli.reports.tables import write_csv
from ivi_jax.cli.reports.vegas import find_vegas, fit_for_vegas
from ivi_jax.desk.greeks import UNITS, book_greeks
from ivi_jax.desk.ladder import SPOT_MOVES, VOL_MOVES, find_ladder
from ivi_jax.desk.trades.reader import BadRowsError, Trade, read_trades
from ivi_jax.models.base import without_tables
from ivi_jax.montecarlo.estimators.bias import NOT_COMPUTED, GridBias
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.products.base import contract_of, product_as_arrays
from ivi_jax.products.portfolio import Portfolio
from ivi_jax.quotes.hints import Hints, Reading
from ivi_jax.quotes.words.dates import parse_date
from ivi_jax.request.checked import checked_setting

_PATHS = 2**16


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    require_destinations(arguments, arguments.trades)
    config["simulation"].setdefault("paths", _PATHS)
    job, today = make_job(config), _quote_date(arguments)
    reading = Reading(
        Hints(**{x: getattr(arguments, x) for x in ("date_order", "decimal", "sheet")})
    )
    spot = float(checked_setting(job.model, job.market)[1].spot)
    try:
        trades = read_trades(arguments.trades, reading, today, spot, arguments.ignore)
    except BadRowsError as error:
        for fault in error.faults:
            report("error", fault)
        raise
    book: Any = product_as_arrays(
        Portfolio([x.product for x in trades], [x.quantity for x in trades])
    )
    fit = fit_for_vegas(arguments, job, book) if arguments.quote_vegas else None
    request, settings = checked(job, book.replace(itemised=True))
    extras: dict[str, Any] = {}
    with stages() as say:
        legs = request.grid.step_count
        say(f"valuing {len(trades):,} trades on {settings.paths:,} paths of up to {legs:,} steps")
        columns = _descriptions(trades) | _columns(book_greeks(job.key, request, settings))
        bias = NOT_COMPUTED
        if not arguments.no_bias:
            bias = GridBias(request, settings).by_halving(jax.random.fold_in(job.key, 1), say)
        if fit is not None:
            say("taking the total's derivatives back through the calibration")
            extras["quote_vegas"] = find_vegas(fit, job, book)
        if arguments.ladder or arguments.plot:
            extras["ladder"] = LadderReport(*find_ladder(job.key, request, settings, say))
    columns |= bias.columns()
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    document = {
        "model": without_tables(job.model),
        "market": job.market,
        "quote_date": today and today.isoformat(),
        "simulation": job.options,
        "notes": list(reading.notes),
        "units": UNITS,
        "bias": bias.method,
        "trades": rows[:-1],
        "total": {name: x for name, x in rows[-1].items() if name not in _descriptions([])},
    } | {name: extra.as_json() for name, extra in extras.items()}
    if arguments.output and Path(arguments.output).suffix.lower() == ".json":
        with replacing(arguments.output) as file:
            file.write(json_text(document).encode() + b"\n")
    elif arguments.output:
        write_csv(arguments.output, columns)
    if arguments.json:
        print(json_text(document))
    else:
        _show(job, today, reading, columns, bias.method)
        for extra in extras.values():
            extra.show()
    if arguments.plot:
        from ivi_jax.cli.reports.plots import draw_ladder

        ladder = extras["ladder"]
        draw_ladder(
            arguments.plot, Path(arguments.trades).name, SPOT_MOVES, VOL_MOVES, ladder.change()
        )
    return 0


def _quote_date(arguments: argparse.Namespace) -> datetime.date | None:
    if (given := arguments.quote_date) is None:
        fit = saved_fit(arguments)
        return fit.surface.quote_date if fit and fit.surface else None
    if (date := parse_date(given, arguments.date_order)) is None:
        raise InputError(f"--quote-date must be a date such as 2024-03-15, got {given!r}")
    return date


def _descriptions(trades: list[Trade]) -> dict[str, list[Any]]:
    """The last row is the total's."""
    return {
        "row": [*(trade.row.removeprefix("row ") for trade in trades), ""],
        "name": [*(trade.name for trade in trades), "total"],
        "product": [*(trade.label for trade in trades), ""],
        "quantity": [*(trade.quantity for trade in trades), None],
        "years": [*(float(contract_of(trade.product).dates()[-1]) for trade in trades), None],
    }


def _columns(estimates: dict[str, Estimate[Any]]) -> dict[str, Any]:
    return {
        name + suffix: part
        for name, estimate in estimates.items()
        for suffix, part in zip(("", "_stderr"), estimate, strict=True)
    }


def _show(
    job: Job, today: datetime.date | None, reading: Reading, columns: dict[str, Any], method: str
) -> None:
    for line in (
        describe(job.model),
        describe(job.market) + f", on {today}" * bool(today),
        *reading.notes,
    ):
        show_line(line)
    shown = {name: ["" if x is None else x for x in columns[name]] for name in _descriptions([])}
    shown["years"] = [x if x == "" else f"{x:.3f}" for x in shown["years"]]
    for name in (name for name in (*UNITS, "bias") if name in columns):
        shown[name] = list(map(_with_error, columns[name], columns[f"{name}_stderr"]))
    show_table(shown)
    show_line(
        "In brackets: the standard error. " + "; ".join(f"{n}: {x}" for n, x in UNITS.items())
    )
    show_line(f"bias: {method}")


def _with_error(value: float, error: float) -> str:
    """With the digits that the error leaves."""
    if not np.isfinite(value):
        return "n/a"
    size = max(np.nan_to_num(error), 1e-6 * abs(value))
    digits = int(np.clip(1 - np.floor(np.log10(size)), 0, 8)) if size > 1e-9 else 0
    return f"{value:z,.{digits}f} ({error:,.{digits}f})"
