"""What `ivi-jax calibrate` prints and writes of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ivi_jax.calibration.result import Calibration, ExpiryFit
from ivi_jax.cli.reports.output import show_line, show_table
from ivi_jax.models.base import fitting_of, numbers_of
from ivi_jax.quotes.surface import Surface

_MOST_SIGNS, _MOST_LISTED = 15, 10
_CLOSE = 0.0025  # Stands for half a spread where the quotes have none.


def is_parametric(fit: Calibration) -> bool:
    return fitting_of(type(fit.model)) is not None


def residuals(surface: Surface, fit: Calibration) -> dict[str, Any]:
    assert fit.model_vol is not None
    labels = {expiry.maturity: expiry.label for expiry in fit.expiries}
    names = ("maturity", "strike", "forward", "discount", "bid_vol", "ask_vol", "implied_vol")
    columns = {
        "expiry": [labels[time] for time in surface.maturity],
        **{name: column for name in names if (column := getattr(surface, name)) is not None},
        "model_vol": fit.model_vol,
        "error": fit.model_vol - surface.implied_vol,
    }
    if not is_parametric(fit):
        kinds = dict(fit.arbitrage)
        columns["arbitrage"] = [kinds.get(quote, "") for quote in range(len(surface))]
    return columns


def _error_signs(surface: Surface, fit: Calibration, expiry: ExpiryFit) -> str:
    """Signs from low strikes to high: the model is mostly above (+), below (-) or in the spread."""
    assert fit.model_vol is not None
    quotes = surface.maturity == expiry.maturity
    low, high = surface.implied_vol - _CLOSE, surface.implied_vol + _CLOSE
    if surface.bid_vol is not None and surface.ask_vol is not None:
        low, high = surface.bid_vol, surface.ask_vol
    sides = 1 * (fit.model_vol[quotes] > high[quotes]) - (fit.model_vol[quotes] < low[quotes])
    parts = np.array_split(sides, min(len(sides), _MOST_SIGNS))
    return "".join("-.+"[round(part.mean()) + 1] for part in parts)


def show_account(notes: Sequence[str], used: int, dropped: Mapping[str, int]) -> None:
    for note in notes:
        show_line(f"note: {note}")
    account = "; ".join(f"{count} {reason}" for reason, count in dropped.items())
    account = account and f"; dropped: {account}"
    show_line(f"{used + sum(dropped.values())} quotes: {used} used{account}")


def report(surface: Surface, fit: Calibration) -> None:
    show_account(fit.notes, len(surface), fit.dropped)
    rows = fit.expiries
    columns: dict[str, list[Any]] = {
        "expiry": [row.label for row in rows],
        "years": [f"{row.maturity:.4f}" for row in rows],
        "forward": [row.forward for row in rows],
        "discount": [f"{row.discount:.5f}" for row in rows],
        "quotes": [row.quotes for row in rows],
        "RMSE": [f"{100 * row.rmse:.2f}" for row in rows],
    }
    if surface.bid_vol is not None:
        columns["inside bid-ask"] = [f"{row.inside_spread:.0%}" for row in rows]
    show_table(columns | {"model by strike": [_error_signs(surface, fit, row) for row in rows]})
    show_line("By rising strike, the model is above the quotes (+), below them (-) or close (.).")
    if is_parametric(fit):
        _show_parameters(fit)
    elif fit.arbitrage:
        _show_arbitrage(surface, fit)
    feller = "; the Feller constraint binds" * ("feller" in fit.at_bounds)
    inside = ""
    if rows[0].inside_spread is not None and not is_parametric(fit):
        share = sum((row.inside_spread or 0) * row.quotes for row in rows) / len(surface)
        inside = f"{share:.1%} inside bid-ask, "
    show_line(f"RMSE {100 * fit.rmse:.4f} vol points, {inside}{fit.message}{feller}")


def _show_arbitrage(surface: Surface, fit: Calibration) -> None:
    table = residuals(surface, fit)
    worst = sorted((quote for quote, _ in fit.arbitrage), key=lambda i: -abs(table["error"][i]))
    names = "expiry", "strike", "implied_vol", "model_vol", "arbitrage"
    show_line("The quotes that hold an arbitrage and moved most (--residuals lists all):")
    show_table({name: [table[name][i] for i in worst[:_MOST_LISTED]] for name in names})


def _show_parameters(fit: Calibration) -> None:
    numbers = numbers_of(fit.model)
    remarks = dict.fromkeys(fit.undetermined, "not determined by these quotes")
    remarks |= dict.fromkeys(fit.at_bounds, "on a bound")
    show_table(
        {
            "parameter": numbers,
            "value": numbers.values(),
            "stderr": [float(f"{error:.2g}") for error in numbers_of(fit.stderr).values()],
            "": [remarks.get(name, "") for name in numbers],
        }
    )
