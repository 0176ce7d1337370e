"""`ivi-jax risk`."""

import argparse
import datetime
from pathlib import Path
from typing import Any

from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.errors import InputError
from ivi_jax.cli.assets import input_files
from ivi_jax.cli.commands import joint_risk
from ivi_jax.cli.config import load_config, saved_fit
from ivi_jax.cli.destinations import require_destinations
from ivi_jax.cli.job import Job, checked, make_job, needs_fit, unchanged_fit
from ivi_jax.cli.main import report
from ivi_jax.cli.reports.book import BookReport, descriptions
from ivi_jax.cli.reports.explain import ExplainReport
from ivi_jax.cli.reports.ladder import LadderReport
from ivi_jax.cli.reports.output import (
    describe,
    error_columns,
    show_line,
    stages,
)
from ivi_jax.cli.reports.vegas import find_vegas
from ivi_jax.desk.book_risk import BookRisk, Wishes, held_risk, itemised, market_risk
from ivi_jax.desk.greeks import DEFAULT_PATHS, STICKY, UNITS, in_units
from ivi_jax.desk.trades.calendar import ROLLS, Calendar
from ivi_jax.desk.trades.reader import BadRowsError, Markets, read_trades
from ivi_jax.models.base import without_tables
from ivi_jax.products.portfolio import Portfolio
from ivi_jax.quotes.hints import Hints, Reading
from ivi_jax.quotes.words.dates import parse_date
from ivi_jax.request.checked import checked_setting
from ivi_jax.runtime.progress import Say


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    inputs = arguments.trades, arguments.explain, *input_files(config["assets"])
    require_destinations(arguments, *inputs)
    config["simulation"].setdefault("paths", DEFAULT_PATHS)
    job = make_job(config)
    market = checked_setting(job.model, job.market)[1]
    if job.assets:
        markets = {name: fit.market for name, fit in job.assets.names.fits.items()}
        return joint_risk.run(arguments, job, job.assets, _read(arguments, job, markets))
    return _on_one_name(arguments, job, _read(arguments, job, market), float(market.spot))


def _read(arguments: argparse.Namespace, job: Job, market: Markets) -> BookReport:
    hints = {x: getattr(arguments, x) for x in ("date_order", "decimal", "encoding", "sheet")}
    reading, today = Reading(Hints(**hints)), _quote_date(arguments, job)
    if arguments.roll and not arguments.calendar:
        raise InputError("--roll needs --calendar, to know the holidays")
    calendar = (
        Calendar(arguments.calendar, arguments.roll or ROLLS[0]) if arguments.calendar else None
    )
    try:
        trades = read_trades(arguments.trades, reading, today, market, arguments.ignore, calendar)
    except BadRowsError as error:
        for fault in error.faults:
            report("error", fault)
        raise
    return BookReport(trades, today, list(reading.notes))


def _on_one_name(arguments: argparse.Namespace, job: Job, table: BookReport, spot: float) -> int:
    book = Portfolio([x.product for x in table.trades], [x.quantity for x in table.trades])
    sticky = arguments.sticky or ("strike" if arguments.explain else "model")
    if arguments.quote_vegas:
        unchanged_fit(arguments, job, "vegas to the quotes")  # It refuses before any work is done.
    with stages() as say:
        risk = _book_risk(arguments, job, book, sticky, say)
        extras: dict[str, Any] = {}
        if arguments.quote_vegas:
            extras["quote_vegas"] = find_vegas(arguments, job, book, say)
    if risk.ladder:
        extras["ladder"] = LadderReport(*risk.ladder)
    if risk.explanation:
        extras["explain"] = ExplainReport(descriptions(table.trades), *risk.explanation)
    numbers = error_columns(in_units(risk.greeks, spot)) | risk.bias.columns()
    units = {name: unit for name, unit in UNITS.items() if name in numbers}
    document = {
        "model": without_tables(job.model),
        "market": job.market,
        "simulation": job.options,
        "sticky": sticky,
        "units": units,
        "bias": risk.bias.method,
    } | {name: extra.as_json() for name, extra in extras.items()}
    causes = extras["explain"].columns() if "explain" in extras else {}
    if not table.write(arguments, descriptions(table.trades), numbers, document, causes):
        show_line(describe(job.model))
        show_line(describe(job.market) + f", on {table.today}" * bool(table.today))
        table.show({}, numbers, [name for name in (*UNITS, "bias") if name in numbers])
        table.show_units(units)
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


def _quote_date(arguments: argparse.Namespace, job: Job) -> datetime.date | None:
    if (given := arguments.quote_date) is None:
        if job.assets:
            return job.assets.quote_date()
        fit = saved_fit(arguments)
        return fit.surface.quote_date if fit and fit.surface else None
    if (date := parse_date(given, arguments.date_order)) is None:
        raise InputError(f"--quote-date must be a date such as 2024-03-15, got {given!r}")
    return date
