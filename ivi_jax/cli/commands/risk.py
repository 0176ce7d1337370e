"""`ivi-jax risk`."""

import argparse
import datetime
from pathlib import Path
from typing import Any

from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.writing import replacing
from ivi_jax.cli.config import load_config, saved_fit
from ivi_jax.cli.destinations import require_destinations
from ivi_jax.cli.job import Job, checked, make_job, needs_fit, unchanged_fit
from ivi_jax.cli.main import report
from ivi_jax.cli.reports.explain import ExplainReport
from ivi_jax.cli.reports.ladder import LadderReport
from ivi_jax.cli.reports.output import (
    as_rows,
    describe,
    error_columns,
    json_text,
    show_line,
    show_table,
    stages,
    with_error,
)
from ivi_jax.cli.reports.tables import write_csv
from ivi_jax.cli.reports.vegas import find_vegas, fit_for_vegas
from ivi_jax.desk.book_risk import BookRisk, Wishes, held_risk, itemised, market_risk
from ivi_jax.desk.greeks import DEFAULT_PATHS, STICKY, UNITS, in_units
from ivi_jax.desk.trades.reader import BadRowsError, Trade, read_trades
from ivi_jax.models.base import without_tables
from ivi_jax.products.base import contract_of
from ivi_jax.products.portfolio import Portfolio
from ivi_jax.quotes.hints import Hints, Reading
from ivi_jax.quotes.words.dates import parse_date
from ivi_jax.request.checked import checked_setting
from ivi_jax.runtime.progress import Say


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    require_destinations(arguments, arguments.trades, arguments.explain)
    config["simulation"].setdefault("paths", DEFAULT_PATHS)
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
    book = Portfolio([x.product for x in trades], [x.quantity for x in trades])
    sticky = arguments.sticky or ("strike" if arguments.explain else "model")
    vegas_fit = fit_for_vegas(arguments, job, book) if arguments.quote_vegas else None
    with stages() as say:
        risk = _book_risk(arguments, job, book, sticky, say)
        extras: dict[str, Any] = {}
        if vegas_fit is not None:
            extras["quote_vegas"] = find_vegas(vegas_fit, job, book, say)
    if risk.ladder:
        extras["ladder"] = LadderReport(*risk.ladder)
    if risk.explanation:
        extras["explain"] = ExplainReport(_descriptions(trades), *risk.explanation)
    columns = _descriptions(trades) | error_columns(in_units(risk.greeks, spot))
    columns |= risk.bias.columns()
    rows = as_rows(columns)
    document = {
        "model": without_tables(job.model),
        "market": job.market,
        "quote_date": today and today.isoformat(),
        "simulation": job.options,
        "notes": list(reading.notes),
        "sticky": sticky,
        "units": UNITS,
        "bias": risk.bias.method,
        "trades": rows[:-1],
        "total": {name: x for name, x in rows[-1].items() if name not in _descriptions([])},
    } | {name: extra.as_json() for name, extra in extras.items()}
    if arguments.output and Path(arguments.output).suffix.lower() == ".json":
        with replacing(arguments.output) as file:
            file.write(json_text(document).encode() + b"\n")
    elif arguments.output:
        more = extras["explain"].columns() if "explain" in extras else {}
        write_csv(arguments.output, columns | more | {"sticky": [sticky] * len(rows)})
    if arguments.json:
        print(json_text(document))
    else:
        _show(job, today, reading, columns)
        show_line(f"sticky {sticky}: {STICKY[sticky]}")
        show_line(f"bias: {risk.bias.method}")
        for extra in extras.values():
            extra.show()
    if arguments.plot:
        from ivi_jax.cli.reports.plots import draw_risk

        title = f"{Path(arguments.trades).name}, sticky {sticky}"
        draw_risk(arguments.plot, title, extras.get("ladder"), extras.get("explain"))
    return 0


def _book_risk(
    arguments: argparse.Namespace, job: Job, book: Portfolio, sticky: str, say: Say
) -> BookRisk:
    ladder = arguments.ladder or bool(arguments.plot and not arguments.explain)
    wishes = Wishes(bias=not arguments.no_bias, ladder=ladder)
    if arguments.explain:
        if sticky == "model":
            raise InputError("--explain moves the quotes, so it needs --sticky strike or moneyness")
        wishes = wishes._replace(later_fit=Calibration.load(arguments.explain))
    elif not needs_fit(arguments, job, sticky):
        return held_risk(job.key, *checked(job, itemised(book)), wishes, say)
    fit = unchanged_fit(arguments, job, f"Greeks under sticky {sticky}")
    return market_risk(job.key, fit, book, sticky, job.options, wishes, say)


def _quote_date(arguments: argparse.Namespace) -> datetime.date | None:
    if (given := arguments.quote_date) is None:
        fit = saved_fit(arguments)
        return fit.surface.quote_date if fit and fit.surface else None
    if (date := parse_date(given, arguments.date_order)) is None:
        raise InputError(f"--quote-date must be a date such as 2024-03-15, got {given!r}")
    return date


def _descriptions(trades: list[Trade]) -> dict[str, list[Any]]:
    """The columns that describe each trade, with a last row for the total."""
    return {
        "row": [*(trade.row.removeprefix("row ") for trade in trades), ""],
        "name": [*(trade.name for trade in trades), "total"],
        "product": [*(trade.label for trade in trades), ""],
        "quantity": [*(trade.quantity for trade in trades), None],
        "years": [*(float(contract_of(trade.product).dates()[-1]) for trade in trades), None],
    }


def _show(job: Job, today: datetime.date | None, reading: Reading, columns: dict[str, Any]) -> None:
    for line in (
        describe(job.model),
        describe(job.market) + f", on {today}" * bool(today),
        *reading.notes,
    ):
        show_line(line)
    shown = {name: ["" if x is None else x for x in columns[name]] for name in _descriptions([])}
    shown["years"] = [x if x == "" else f"{x:.3f}" for x in shown["years"]]
    for name in (name for name in (*UNITS, "bias") if name in columns):
        shown[name] = list(map(with_error, columns[name], columns[f"{name}_stderr"]))
    show_table(shown)
    show_line(
        "In brackets: the standard error. " + "; ".join(f"{n}: {x}" for n, x in UNITS.items())
    )
