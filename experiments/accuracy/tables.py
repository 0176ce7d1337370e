"""The results as Markdown."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from experiments.accuracy.cases import CASES
from experiments.accuracy.runs import REFINED
from experiments.report import Rows, distinct, select

Row = dict[str, Any]

_SHOWN_FITS = ("spx", "dax")
# d_v0 is left out: its relative error is vega's.
_GREEKS = ("delta", "gamma", "vega", "theta", "rho", "d_kappa", "d_theta", "d_sigma", "d_rho")
_ROUNDING = 1e-9  # Anything smaller is 0.
_LEGEND = """\
Each cell is the error ± its standard error, in percent of the true value's size: + is too high.
**Bold** is over 4 standard errors beyond the truth's own error, so it is bias and not noise.
A dot is a Greek that is 0 and comes out as 0. † marks a call that gave an `IviWarning`."""


def report(rows: Rows) -> str:
    sections = [_LEGEND]
    if prices := select(rows, run="price"):
        sections += ["### Prices at default settings", _prices(prices)]
    greeks = select(rows, run="greeks")
    for fit in distinct(greeks, "fit"):
        sections += [f"### Greeks at default settings: {fit}", _greeks(select(greeks, fit=fit))]
    if refined := select(rows, run="refined"):
        options = ", ".join(f"{name}={value}" for name, value in REFINED.items())
        sections += [f"### Prices with `{options}`", _refined(refined)]
    if warned := [row for row in rows if row["warnings"]]:
        sections += ["### Warnings", "\n".join(_warnings(warned))]
    return "\n\n".join(sections)


def _prices(rows: Rows) -> str:
    fits = distinct(rows, "fit")
    shown = [fit for fit in _SHOWN_FITS if fit in fits]
    lines = []
    for label, own in _by_product(rows):
        worst = max(own, key=_badness)
        cells = [_marked(select(own, fit=fit)[0]) for fit in shown]
        lines.append([label, *cells, _marked(worst), worst["fit"]])
    return _table(["Product", *shown, f"Worst of {len(fits)}", "Which is"], lines)


def _greeks(rows: Rows) -> str:
    lines = [
        [label + _mark(own[0]), *(_cell(select(own, quantity=name)[0]) for name in _GREEKS)]
        for label, own in _by_product(rows)
    ]
    return _table(["Product", *_GREEKS], lines)


def _refined(rows: Rows) -> str:
    lines = [[label, *map(_marked, own)] for label, own in _by_product(rows)]
    return _table(["Product", *distinct(rows, "fit")], lines)


def _warnings(rows: Rows) -> Iterator[str]:
    """One line for each product and run: the messages of its other fits are in the CSV file."""
    for label, own in _by_product(rows):
        for run in distinct(own, "run"):
            calls = select(own, run=run)
            yield f"- {label} ({run}; {', '.join(distinct(calls, 'fit'))}): {calls[0]['warnings']}"


def _by_product(rows: Rows) -> Iterator[tuple[str, Rows]]:
    for product in distinct(rows, "product"):
        yield CASES[product].label, select(rows, product=product)


def _badness(row: Row) -> float:
    return math.inf if math.isnan(row["error"]) else abs(row["error"] / row["truth"])


def _mark(row: Row) -> str:
    return " †" if row["warnings"] else ""


def _marked(row: Row) -> str:
    return _cell(row) + _mark(row)


def _cell(row: Row) -> str:
    error, stderr, size = row["error"], row["stderr"], abs(row["truth"])
    if math.isnan(error):
        return "NaN"
    if size < _ROUNDING:
        if abs(error) < _ROUNDING:
            return "·"
        text = f"{error:+.1e} ± {stderr:.0e} (absolute)"
    else:
        percent, noise = 100 * error / size, 100 * stderr / size
        largest = max(abs(percent), noise)
        digits = 0 if largest >= 20 else 1 if largest >= 2 else 2
        text = f"{percent:+z.{digits}f} ± {noise:.{digits}f}"
    return f"**{text}**" if abs(error) > 4 * stderr + row["truth_error"] + _ROUNDING else text


def _table(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    head, *body = ("| " + " | ".join(line) + " |" for line in (header, *lines))
    return "\n".join([head, "|---" * len(header) + "|", *body])
