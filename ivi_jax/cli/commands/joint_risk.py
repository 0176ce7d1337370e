"""`ivi-jax risk`, for a book that spans several names."""

import argparse
from typing import Any

from ivi_jax.checks.errors import InputError
from ivi_jax.cli.assets import Assets
from ivi_jax.cli.job import Job
from ivi_jax.cli.reports.book import BookReport, descriptions
from ivi_jax.cli.reports.output import (
    assets_as_json,
    error_columns,
    show_assets,
    show_line,
    show_table,
    stages,
    with_error,
)
from ivi_jax.cli.reports.vegas import VegasByName
from ivi_jax.desk.greeks import STICKY
from ivi_jax.desk.several.book import JOINT_UNITS, joint_risk, joint_vega_samples
from ivi_jax.desk.trades.reader import Trade

_BIAS = "not measured: run again with twice the --steps to see it"


def run(arguments: argparse.Namespace, job: Job, assets: Assets, book: BookReport) -> int:
    for flag in ("ladder", "explain", "plot"):
        if getattr(arguments, flag):
            raise InputError(f"--{flag} needs a book on one underlying, with its one fit")
    sticky, names, trades = arguments.sticky or "strike", assets.names, book.trades
    if sticky == "model":
        raise InputError("a book on several names takes --sticky strike or moneyness")
    with stages() as say:
        greeks = joint_risk(job.key, names, trades, sticky, job.options, say)
        samples = {}
        if arguments.quote_vegas:
            samples = joint_vega_samples(job.key, names, trades, job.options, say)
    vegas = VegasByName.of(names.fits, samples)
    numbers = error_columns({_heading(label): x for label, x in greeks.items()})
    on = {"underlying": [*("/".join(trade.names) for trade in trades), ""]}
    document = {"assets": assets_as_json(assets), "simulation": job.options, "sticky": sticky}
    units = dict(JOINT_UNITS)
    if not any(fit.market.cash_dividends for fit in names.fits.values()):
        del units["cash_dividends"]
    document |= {"units": units, "bias": _BIAS}
    more = {"quote_vegas": vegas.as_json()} if samples else {}
    if book.write(arguments, descriptions(trades) | on, numbers, document | more):
        return 0
    show_assets(assets)
    book.show(on, numbers, ["value", "theta", "rho"])
    for count, title in ((1, "underlying"), (2, "pair")):
        _show_by_name(
            {x: own for x, own in greeks.items() if len({*x[1:]}) == count}, title, trades
        )
    book.show_units(units)
    if any(len(trade.names) == 1 for trade in trades):
        show_line("a trade on one name is discounted on that name's own curve")
    show_line(f"sticky {sticky}: {STICKY[sticky]}")
    show_line(f"bias: {_BIAS}")
    vegas.show()
    return 0


def _heading(label: tuple[str, ...]) -> str:
    """Such as "value", "gamma_SPX" or "gamma_SPX/NKY"."""
    greek, names = "value" if label[0] == "price" else label[0], "/".join(dict.fromkeys(label[1:]))
    return f"{greek}_{names}" if names else greek


def _show_by_name(greeks: dict[tuple[str, ...], Any], title: str, trades: list[Trade]) -> None:
    """A row for each name or pair and each trade on it, and then for their total."""
    rows = []
    for names in dict.fromkeys(tuple(dict.fromkeys(label[1:])) for label in greeks):
        own = {label[0]: x for label, x in greeks.items() if {*label[1:]} == {*names}}
        places = [(i, x.name) for i, x in enumerate(trades) if {*names} <= {*x.names}]
        for index, name in places + [(-1, "total")] * (len(places) > 1):
            cells = {greek: with_error(x.value[index], x.stderr[index]) for greek, x in own.items()}
            rows.append({title: "/".join(names), "name": name} | cells)
    if rows:
        headings = dict.fromkeys(heading for row in rows for heading in row)
        show_table({heading: [row.get(heading, "") for row in rows] for heading in headings})
