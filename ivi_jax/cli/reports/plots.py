"""Figures. Matplotlib is slow to import, so commands load this module only to draw."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ivi_jax.calibration.local.surface_fit import restore_problem
from ivi_jax.calibration.result import Calibration, quotes_of
from ivi_jax.checks.writing import replacing
from ivi_jax.cli.main import printable
from ivi_jax.cli.reports.explain import ExplainReport
from ivi_jax.desk.explain import CAUSES
from ivi_jax.desk.ladder import SPOT_MOVES, VOL_MOVES, Ladder
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.models.table import SpotTable
from ivi_jax.quotes.surface import Surface

_MOST_PANELS = 16
_TIME_TICKS = 0, 0.02, 0.1, 0.25, 0.5, 1, 2, 3, 5, 10, 20, 50  # About even in the root of time.
_MOST_PATHS = _MOST_TRADES = 12


def _panels(count: int, most_across: int = 4, below: float = 0.0) -> tuple[Figure, np.ndarray]:
    """A figure and `count` panels. A height `below` adds an empty second subfigure under them."""
    across = min(count, most_across)
    down = math.ceil(count / across)
    width, height = max(3.4 * across, 10 if below else 6), max(2.6 * down, 3.6)
    figure = Figure(figsize=(width, height + below), layout="constrained")
    if below:
        figure.subfigures(2, height_ratios=[height, below])
    part = figure.subfigs[0] if below else figure
    axes = part.subplots(down, across, squeeze=False).ravel()
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def _save(figure: Figure, path: str) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=100)


def draw_fit(path: str, title: str, surface: Surface, fit: Calibration) -> None:
    """The smiles, and under them any local vol and leverage."""
    assert fit.model_vol is not None
    count = len(fit.expiries)
    shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_PANELS)).round().astype(int))
    tables = _tables_of(fit)
    figure, axes = _panels(len(shown), below=4.0 * bool(tables))
    quotes = [("market", surface.implied_vol, "C0")]
    if surface.bid_vol is not None and surface.ask_vol is not None:
        quotes = [("bid", surface.bid_vol, "C3"), ("ask", surface.ask_vol, "C0")]
    for panel, expiry in zip(axes, (fit.expiries[index] for index in shown), strict=True):
        rows = surface.maturity == expiry.maturity
        moneyness = np.log(surface.strike[rows] / expiry.forward)
        for label, vols, colour in quotes:
            panel.plot(moneyness, 100 * vols[rows], ".", markersize=3, color=colour, label=label)
        panel.plot(moneyness, 100 * fit.model_vol[rows], color="black", linewidth=1, label="model")
        heading = f"{printable(expiry.label)}: RMSE {100 * expiry.rmse:.2f}"
        panel.set_title(heading, fontsize=10, parse_math=False)
    axes[0].legend()
    some = f", {len(shown)} of {count} expiries" * (len(shown) < count)
    figure.suptitle(printable(title) + some, parse_math=False)
    axes[0].figure.supxlabel("log(strike / forward)")
    axes[0].figure.supylabel("implied vol, %")
    for number, (name, table) in enumerate(tables.items(), 1):
        _draw_table(figure.subfigs[1].add_subplot(1, len(tables), number), name, table, surface)
    _save(figure, path)


def _tables_of(fit: Calibration) -> dict[str, SpotTable]:
    if isinstance(fit.model, LocalVol):
        return {"local vol, %": _in_percent(fit.model.vol)}
    if not isinstance(fit.model, LocalStochasticVol):
        return {}
    surface, method = quotes_of(fit)
    problem, coefficients = restore_problem(surface, method["local_vol"])
    local_vol = problem.table(coefficients)
    return {"local vol, %": _in_percent(local_vol), "leverage": fit.model.leverage}


def _in_percent(table: SpotTable) -> SpotTable:
    return table.replace(values=100 * np.asarray(table.values))


def _draw_table(panel: Axes, name: str, table: SpotTable, surface: Surface) -> None:
    """A heat map of `table`, masked outside the quoted strikes of each time's next expiry."""
    expiries = np.unique(surface.maturity)
    strikes = [surface.strike[surface.maturity == time] for time in expiries]
    ranges = np.array([(quoted.min() / 1.02, quoted.max() * 1.02) for quoted in strikes])
    low, high = ranges[np.searchsorted(expiries, table.times)].T[..., None]
    values = np.ma.masked_where((table.spots < low) | (table.spots > high), table.values)
    logs = np.log(table.spots / table.centre)
    edges = np.r_[logs[0], (logs[1:] + logs[:-1]) / 2, logs[-1]]
    mesh = panel.pcolormesh(edges, np.r_[0.0, table.times], values, norm="log", rasterized=True)
    panel.set_yscale("function", functions=(lambda time: np.sqrt(np.maximum(time, 0)), np.square))
    panel.set_yticks([time for time in _TIME_TICKS if time <= table.times[-1]])
    panel.yaxis.set_major_formatter("{x:g}")
    limits = np.log(np.array([low.min(), high.max()]) / table.centre)
    panel.set(xlim=limits, xlabel="log(spot / today's spot)", ylabel="years")
    panel.set_title(f"{name}, where there are quotes")
    bar = panel.figure.colorbar(mesh, format="%g", ticks=LogLocator(subs=(1, 2, 5)))
    bar.ax.yaxis.set_minor_formatter("" if values.max() > 4 * values.min() else "{x:.3g}")


def draw_vegas(
    path: str,
    expiries: list[str],
    bands: list[str],
    vegas: np.ndarray,
    totals: np.ndarray,
    errors: np.ndarray,
) -> None:
    """`vegas` has a row for each expiry, and a column for each band of strikes."""
    count = 1 + max(np.flatnonzero(vegas.any(1)), default=0)
    figure = Figure(figsize=(11, 2.4 + 0.2 * count), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    size = np.nanmax(abs(vegas), initial=1e-12)
    image = left.imshow(vegas[:count], cmap="RdBu", vmin=-size, vmax=size, aspect="auto")
    figure.colorbar(image, ax=left)
    left.set_xticks(range(len(bands)), bands, fontsize=8)
    left.set_yticks(range(count), [*map(printable, expiries[:count])], parse_math=False, fontsize=8)
    left.set(xlabel="strike / spot", title="Vega for one vol point in the quotes")
    right.barh(range(count), totals[:count], xerr=2 * errors[:count])
    right.locator_params(axis="x", nbins=3)
    right.set(title="By expiry, with 2 standard errors")
    _save(figure, path)


def draw_risk(path: str, title: str, ladder: Ladder | None, explain: ExplainReport | None) -> None:
    """Draw the ladder, the explanation of a day's change, or both."""
    figure, panels = _panels(bool(ladder) + 2 * bool(explain))
    if ladder:
        _draw_ladder(panels[0], ladder)
    if explain:
        _draw_causes(panels[-2], explain)
        _draw_trades(panels[-1], explain)
        figure.set_size_inches(5 * len(panels), 4.5)
    figure.suptitle(printable(title), parse_math=False)
    _save(figure, path)


def _draw_ladder(panel: Axes, ladder: Ladder) -> None:
    for points, row in zip(VOL_MOVES, ladder.change(), strict=True):
        panel.plot(SPOT_MOVES, row, marker=".", label=f"vol {points:+} points")
    panel.axhline(0, color="grey", linewidth=0.5)
    panel.set(xlabel="move of the spot, %", ylabel="change in the book's value")
    panel.yaxis.set_major_formatter("{x:,.6g}")
    panel.legend()


def _draw_causes(panel: Axes, explain: ExplainReport) -> None:
    """A waterfall, from nothing to the whole change."""
    names = [*CAUSES, "change"]
    sizes, errors = np.array([explain.parts[name] for name in names])[..., -1].T
    bottoms = np.r_[0, np.cumsum(sizes[:-2]), 0]
    colours = [*(f"C{number}" for number in range(len(CAUSES))), "dimgrey"]
    panel.use_sticky_edges = False
    bars = panel.bar(names, sizes, bottom=bottoms, color=colours, yerr=2 * errors)
    panel.bar_label(bars, [f"{float(f'{size:.3g}'):,g}" for size in sizes], fontsize=8, padding=2)
    panel.axhline(0, color="grey", linewidth=0.5)
    panel.set(title=f"The book over {explain.period()}", ylabel="change in value")
    panel.yaxis.set_major_formatter("{x:,.6g}")
    panel.margins(y=0.1)


def _draw_trades(panel: Axes, explain: ExplainReport) -> None:
    """A bar for each of the trades that moved most, with its causes stacked."""
    sizes = np.nan_to_num([explain.parts[name].value[:-1] for name in CAUSES])
    shown = np.argsort(abs(sizes).sum(0))[-_MOST_TRADES:]
    rows, sizes = np.arange(len(shown)), sizes[:, shown]
    gains, losses = (np.cumsum(x, 0) - x for x in (sizes.clip(min=0), sizes.clip(max=0)))
    for size, left in zip(sizes, np.where(sizes > 0, gains, losses), strict=True):
        panel.barh(rows, size, left=left)
    panel.plot(sizes.sum(0), rows, "k|", markersize=14, label="change")
    names = (
        explain.descriptions["name"][i] or f"row {explain.descriptions['row'][i]}" for i in shown
    )
    panel.set_yticks(rows, [printable(name)[:24] for name in names], parse_math=False)
    panel.axvline(0, color="grey", linewidth=0.5)
    panel.set(title="By trade", xlabel="change in value")
    panel.xaxis.set_major_formatter("{x:,.6g}")
    panel.locator_params("x", nbins=5)
    panel.use_sticky_edges = False
    panel.legend()


def draw_sweep(
    path: str,
    quantity: str,
    points: dict[str, np.ndarray],
    terms: dict[str, np.ndarray],
    value: np.ndarray,
    stderr: np.ndarray,
) -> None:
    """`value` has a row for each point, and a column for each element of the product."""
    varied = {name: term for name, term in terms.items() if len(set(term)) > 1} or terms
    shown = range(min(value.shape[1], _MOST_PANELS))
    labels = [
        ", ".join(f"{name} {term[i]:g}" for name, term in varied.items() if name != "is_call")
        for i in shown
    ]
    (x_name, x), *others = points.items()
    figure, axes = _panels(len(shown) if others else 1)
    for index, label in zip(shown, labels, strict=True):
        if others:
            ((y_name, y),) = others
            (xs, across), (ys, down) = (np.unique(axis, return_inverse=True) for axis in (x, y))
            image = np.full((len(ys), len(xs)), np.nan)
            image[down, across] = value[:, index]
            figure.colorbar(axes[index].pcolormesh(xs, ys, image), label=quantity)
            axes[index].set(xlabel=x_name, ylabel=y_name, title=label)
        else:
            order = np.argsort(x)
            middle, error = value[order, index], 2 * stderr[order, index]
            axes[0].plot(x[order], middle, marker=".", label=label)
            axes[0].fill_between(x[order], middle - error, middle + error, alpha=0.3)
            axes[0].set(xlabel=x_name, ylabel=f"{quantity}, with 2 standard errors")
            axes[0].legend()
    _save(figure, path)


def draw_paths(path: str, times: np.ndarray, fields: dict[str, np.ndarray]) -> None:
    figure, axes = _panels(len(fields), most_across=2)
    for panel, (name, values) in zip(axes, fields.items(), strict=True):
        panel.plot(times, values[:_MOST_PATHS].T, linewidth=0.7)
        panel.set(xlabel="years", title=name.replace("_", " "))
    _save(figure, path)
