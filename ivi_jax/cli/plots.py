"""Figures. Matplotlib is slow to import, so commands load this module only to draw."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.files import replacing
from ivi_jax.cli.main import printable
from ivi_jax.quotes.surface import Surface

_MOST_PANELS = 16
_MOST_PATHS = 12


def _panels(count: int, most_across: int = 4) -> tuple[Figure, np.ndarray]:
    across = min(count, most_across)
    down = math.ceil(count / across)
    figure = Figure(figsize=(max(3.4 * across, 6), max(2.6 * down, 3.6)), layout="constrained")
    axes = figure.subplots(down, across, squeeze=False).ravel()
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def _save(figure: Figure, path: str) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=100)


def draw_smiles(path: str, title: str, surface: Surface, fit: Calibration) -> None:
    assert fit.model_vol is not None
    count = len(fit.expiries)
    shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_PANELS)).round().astype(int))
    figure, axes = _panels(len(shown))
    quotes = [("market", surface.implied_vol, "C0")]
    if surface.bid_vol is not None and surface.ask_vol is not None:
        quotes = [("bid", surface.bid_vol, "C3"), ("ask", surface.ask_vol, "C0")]
    for panel, expiry in zip(axes, (fit.expiries[index] for index in shown), strict=True):
        own = surface.maturity == expiry.maturity
        moneyness = np.log(surface.strike[own] / expiry.forward)
        for label, vols, colour in quotes:
            panel.plot(moneyness, 100 * vols[own], ".", markersize=3, color=colour, label=label)
        panel.plot(moneyness, 100 * fit.model_vol[own], color="black", linewidth=1, label="model")
        heading = f"{printable(expiry.label)}: RMSE {100 * expiry.rmse:.2f}"
        panel.set_title(heading, fontsize=10, parse_math=False)
    axes[0].legend()
    some = f", {len(shown)} of {count} expiries" * (len(shown) < count)
    figure.suptitle(printable(title) + some, parse_math=False)
    figure.supxlabel("log(strike / forward)")
    figure.supylabel("implied vol, %")
    _save(figure, path)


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
