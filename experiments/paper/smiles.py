"""Implied volatility smiles with few steps."""

import itertools
import warnings
from types import SimpleNamespace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ivi_jax as ivi
from experiments.paper.setup import Case, terminal
from experiments.report import Rows, by_scheme, column, new_figure, panels, select


def _smile(setup: SimpleNamespace, case: Case, scheme: str, steps: int) -> Rows:
    """Vols from calls, and from out-of-the-money options. One below intrinsic value counts as 0."""
    at_the_money = float(ivi.fourier_price(case.model, ivi.European(1.0, case.maturity)))
    deviation = at_the_money * np.sqrt(2 * np.pi)
    strikes = np.exp(deviation * np.linspace(*setup.smile_range, setup.smile_strikes))
    _, spot = terminal(setup, case.model, case.maturity, scheme, steps)
    calls = np.array([np.maximum(spot - strike, 0).mean() for strike in strikes])
    cheaper = ivi.European(strikes, case.maturity, strikes >= 1)
    with warnings.catch_warnings(action="ignore", category=ivi.IviWarning):
        vols = {
            "reference": ivi.implied_vol(ivi.fourier_price(case.model, cheaper), cheaper),
            "vol": ivi.implied_vol(calls, ivi.European(strikes, case.maturity)),
            "otm_vol": ivi.implied_vol(calls - (strikes < 1) * (spot.mean() - strikes), cheaper),
        }
    labels = {"case": case.name, "maturity": case.maturity, "scheme": scheme}
    return [
        labels
        | {"steps": f"{steps} step{'s' * (steps > 1)}", "strike": strike}
        | {name: float(np.nan_to_num(vol[i])) for name, vol in vols.items()}
        for i, strike in enumerate(strikes)
    ]


def mean_error(rows: Rows, name: str = "vol") -> float:
    """The mean absolute error, in vol points."""
    return 100 * abs(column(rows, name) - column(rows, "reference")).mean()


def _draw(panel: Axes, rows: Rows) -> None:
    for own, style in by_scheme(rows):
        style["label"] += f": MAE {mean_error(own):.2f}"
        panel.plot(column(own, "strike"), 100 * column(own, "vol"), linewidth=0.8, **style)
    reference = 100 * column(own, "reference")
    panel.plot(column(own, "strike"), reference, color="black", label="Fourier", zorder=1)
    panel.set(xlabel="strike", ylabel="implied vol, %")
    panel.legend(fontsize=8)


def one_step_smiles(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    figure, axes = new_figure(2, 3)
    rows = []
    for panel, days in zip(axes.flat, setup.smile_days, strict=True):
        rows += _smile(setup, setup.cases[0]._replace(maturity=days / 365), "ivi", 1)
        _draw(panel, select(rows, maturity=days / 365))
        panel.set_title(f"Case 1, {days} days, 1 step", fontsize=10)
    return rows, figure


def smiles(setup: SimpleNamespace) -> tuple[Rows, Figure]:
    runs = itertools.product(setup.cases, setup.schemes, setup.smile_steps)
    rows = [row for run in runs for row in _smile(setup, *run)]
    figure, each = panels(rows, "case", "steps")
    for panel, shown in each:
        _draw(panel, shown)
    return rows, figure
