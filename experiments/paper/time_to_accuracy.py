"""Beyond the paper: how soon each scheme reaches an accuracy, with every aid that helps it."""

import functools
import itertools
from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import ivi_jax as ivi
from experiments.bench.timing import once
from experiments.manual import table
from experiments.paper.setup import Case
from experiments.report import Rows, by_scheme, column, distinct, new_figure, select
from tests.oracles.fits import FITS

GOAL = 1e-4  # Of the spot.
AIDS: dict[str, dict[str, Any]] = {
    "none": {},
    "Sobol": {"sobol": True},
    "Sobol, extrapolated": {"sobol": True, "extrapolate": True},
    "Sobol, extrapolated, graded": {"sobol": True, "extrapolate": True, "grid": "graded"},
}


def _runs(setup: SimpleNamespace, case: Case, scheme: str, aids: str) -> Rows:
    """A bias that passes through 0 is luck, so each grid is charged the worst of any finer one."""
    call, rows, bias = ivi.European(1.0, case.maturity), [], 0.0
    truth = float(ivi.fourier_price(case.model, call))
    if scheme == "exact" and "extrapolate" in AIDS[aids]:
        return []
    for steps in sorted([1] if scheme == "exact" else setup.timed_steps, reverse=True):
        options = {"steps": steps, "scheme": scheme, **AIDS[aids]}
        run = functools.partial(ivi.price, setup.key, case.model, call, **options)
        try:
            value, stderr = map(float, run(paths=setup.bias_paths))
        except ivi.InputError:  # The scheme refuses steps this long.
            break
        bias = max(bias, abs(value - truth) - 2 * stderr)
        for paths in setup.timed_paths:
            timings = [once(functools.partial(run, paths=paths)) for _ in range(3)]
            noise, seconds = float(timings[0].result.stderr), min(x.seconds for x in timings)
            labels = {"case": case.name, "scheme": scheme, "aids": aids, "steps": steps}
            numbers = {"bias": bias, "stderr": noise, "error": np.hypot(bias, noise)}
            rows.append(labels | {"paths": paths, "seconds": seconds} | numbers)
    return rows


def frontier(rows: Rows) -> Rows:
    """The runs that no quicker one beats."""
    best: Rows = []
    for row in sorted(rows, key=lambda row: row["seconds"]):
        if not best or row["error"] < best[-1]["error"]:
            best.append(row)
    return best


def as_table(rows: Rows) -> str:
    def quickest(own: Rows) -> str:
        if best := [row for row in frontier(own) if row["error"] <= GOAL]:
            return f"{1e3 * best[0]['seconds']:.1f} (steps: {best[0]['steps']})"
        least = frontier(own)[-1]
        return f"{least['error']:.0e} in {1e3 * least['seconds']:.0f} ms"

    schemes = distinct(rows, "scheme")
    lines = (
        [case, *(quickest(select(rows, case=case, scheme=scheme)) for scheme in schemes)]
        for case in distinct(rows, "case")
    )
    return table([f"Milliseconds to {GOAL:.0e} of spot", *(f"`{x}`" for x in schemes)], lines)


def error_against_time(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    cases = [*setup.cases, Case("The SPX fit", ivi.Heston(*FITS["spx"]), 1.0)]
    each = itertools.product(setup.timed_aids, cases, setup.timed_schemes)
    rows = [row for aids, case, scheme in each for row in _runs(setup, case, scheme, aids)]
    return rows, draw(rows)


def draw(rows: Rows) -> Figure:
    figure, axes = new_figure(2, 2)
    for panel, name in zip(axes.flat, distinct(rows, "case"), strict=True):
        for own, style in by_scheme(select(rows, case=name)):
            best, plain = frontier(own), frontier(select(own, aids="none"))
            panel.loglog(1e3 * column(best, "seconds"), column(best, "error"), **style)
            panel.loglog(
                1e3 * column(plain, "seconds"), column(plain, "error"), ":", color=style["color"]
            )
        panel.axhline(GOAL, color="black", linewidth=0.6)
        panel.set(title=name, xlabel="milliseconds, once compiled", ylabel="error of the ATM call")
        panel.set_ylim(top=1e-2)
        panel.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        panel.tick_params(which="minor", labelbottom=False)
    panel.plot([], [], "k:", label="without aids")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure
