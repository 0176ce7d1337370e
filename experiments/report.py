"""Tables of results, as lists of dictionaries, and the figures drawn from them."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

Rows = list[dict[str, Any]]

_SCHEMES = ["alfonsi", "ivi", "qe", "euler", "ivi-simple", "qe-martingale", "exact"]


def select(rows: Rows, **wanted: Any) -> Rows:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def column(rows: Rows, name: str) -> np.ndarray:
    return np.array([row[name] for row in rows])


def distinct(rows: Rows, name: str) -> list[Any]:
    return list(dict.fromkeys(row[name] for row in rows))


def new_figure(height: int, width: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.9 * width, 2.8 * height + 0.2), layout="constrained")
    return figure, figure.subplots(height, width, squeeze=False)


def panels(rows: Rows, down: str, across: str) -> tuple[Figure, Iterator[tuple[Axes, Rows]]]:
    """A titled panel, with its rows, for each pair of values of two columns."""
    firsts, seconds = distinct(rows, down), distinct(rows, across)
    figure, axes = new_figure(len(firsts), len(seconds))

    def each() -> Iterator[tuple[Axes, Rows]]:
        for (i, j), panel in np.ndenumerate(axes):
            panel.set_title(f"{firsts[i]}, {seconds[j]}", fontsize=10)
            yield panel, select(rows, **{down: firsts[i], across: seconds[j]})

    return figure, each()


def by_scheme(rows: Rows) -> Iterator[tuple[Rows, dict[str, Any]]]:
    """Each scheme's rows, with a style that is the same in every figure."""
    for scheme in distinct(rows, "scheme"):
        colour = f"C{_SCHEMES.index(scheme) if scheme in _SCHEMES else 3}"
        yield select(rows, scheme=scheme), {"label": scheme, "color": colour, "marker": "."}


def save(folder: Path, name: str, rows: Rows, figure: Figure | None = None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / f"{name}.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    if figure is not None:
        figure.savefig(full_colour := io.BytesIO(), dpi=80)
        # A palette makes the file small enough to keep with the docs.
        picture = Image.open(full_colour).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
        picture.save(folder / f"{name}.png", optimize=True)
