"""The results as Markdown."""

import math
from collections.abc import Iterator
from typing import Any

from experiments.accuracy.cases import CASES
from experiments.accuracy.runs import RUNS
from experiments.manual import table
from experiments.report import Rows, distinct, select

Row = dict[str, Any]

_SHOWN_FITS = ("spx", "dax")
# d_v0 is left out: its relative error is vega's.
_GREEKS = ("delta", "gamma", "vega", "theta", "rho", "d_kappa", "d_theta", "d_sigma", "d_rho")
_ROUNDING = 1e-9  # Anything smaller is 0.


def tables(rows: Rows) -> dict[str, str]:
    """By the names of their marks in docs/accuracy.md, which says how to read them."""
    prices, greeks, refined = (select(rows, run=run) for run in RUNS)
    found = {"prices": _prices(prices)} if prices else {}
    found |= {f"greeks, {x}": _greeks(select(greeks, fit=x)) for x in distinct(greeks, "fit")}
    if refined:
        found["refined"] = _refined(refined)
    if warned := [row for row in rows if row["warnings"]]:
        found["warnings"] = "\n".join(_warnings(warned))
    return found


def _prices(rows: Rows) -> str:
    fits = distinct(rows, "fit")
    shown = [fit for fit in _SHOWN_FITS if fit in fits]
    lines = []
    for label, own in _by_product(rows):
        worst = max(own, key=_badness)
        cells = [_marked(select(own, fit=fit)[0]) for fit in shown]
        lines.append([label, *cells, _marked(worst), worst["fit"]])
    return table(["Product", *shown, f"Worst of {len(fits)}", "Which is"], lines)


def _greeks(rows: Rows) -> str:
    lines = [
        [label + _mark(own[0]), *(cell(select(own, quantity=name)[0]) for name in _GREEKS)]
        for label, own in _by_product(rows)
    ]
    return table(["Product", *_GREEKS], lines)


def _refined(rows: Rows) -> str:
    lines = [[label, *map(_marked, own)] for label, own in _by_product(rows)]
    return table(["Product", *distinct(rows, "fit")], lines)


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
    return cell(row) + _mark(row)


def cell(row: Row) -> str:
    error, stderr, size = row["error"], row["stderr"], abs(row["truth"])
    if math.isnan(error):
        return "NaN"
    if max(size, abs(error)) < _ROUNDING:
        return "·"
    if size < max(stderr, abs(error), _ROUNDING):
        text = f"{row['value']:.2g} ± {stderr:.1g} for {row['truth'] * (size >= _ROUNDING):z.2g}"
    else:
        percent, noise = 100 * error / size, 100 * stderr / size
        digits = 0 if noise >= 5 else 1 if noise >= 0.5 else 2
        text = f"{percent:+z.{digits}f} ± {noise:.{digits}f}"
    return f"**{text}**" if abs(error) > 4 * stderr + row["truth_error"] + _ROUNDING else text
