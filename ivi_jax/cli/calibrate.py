"""`ivi-jax calibrate`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import optax

from ivi_jax.calibration.fit import calibrate
from ivi_jax.calibration.result import Calibration, ExpiryFit
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import require_choice, require_positive, require_type
from ivi_jax.cli.config import Config, load_config
from ivi_jax.cli.destinations import require_destinations
from ivi_jax.cli.output import show_json, show_line, show_table
from ivi_jax.cli.tables import write_csv
from ivi_jax.models import MODELS
from ivi_jax.models.base import numbers_of
from ivi_jax.quotes.reader import read_quotes
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.records import build_typed

_SKETCH_WIDTH = 15
_CLOSE = 0.0025  # Stands for half a spread where the quotes have none.


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    require_destinations(arguments)
    options = _options(config)
    if config["market"] and not isinstance(config["market"].get("dividend"), dict):
        warn("[market] is not used: calibrate takes the spot and rates from the file, or [quotes]")
    surface = read_quotes(arguments.quotes, **config["quotes"])
    fit = calibrate(surface, **options)
    if arguments.output:
        fit.save(arguments.output)
    if arguments.residuals:
        write_csv(arguments.residuals, _residuals(surface, fit))
    if arguments.plot:
        from ivi_jax.cli.plots import draw_smiles

        draw_smiles(arguments.plot, Path(arguments.quotes).name, surface, fit)
    if arguments.json:
        show_json(fit.as_dict())
    else:
        _report(surface, fit)
    return 0 if fit.converged else 1


def _options(config: Config) -> dict[str, Any]:
    """A config's model is the starting point."""
    options = dict(config["calibration"])
    if "model" in options:
        require_choice("model", options["model"], MODELS)
        options["model"] = MODELS[options["model"]]
    if config["model"]:
        options["start"] = build_typed(MODELS, config["model"], "[model]")
    if "prior" in options:
        require_type("prior", options["prior"], str, "the path of a saved calibration")
        options["prior"] = Calibration.load(options["prior"])
    name, rate = str(options.pop("optimizer", "lbfgs")), options.pop("learning_rate", 0.05)
    if name == "lbfgs" and "learning_rate" in config["calibration"]:
        raise InputError("lbfgs takes no learning_rate: give --optimizer too")
    if name != "lbfgs":
        rate = require_positive("learning_rate", rate)
        try:
            options["optimizer"] = getattr(optax, name)(learning_rate=rate)
        except (AttributeError, TypeError):
            raise InputError(f"optimizer must name one of optax's, got {name!r}") from None
    return options


def _residuals(surface: Surface, fit: Calibration) -> dict[str, Any]:
    assert fit.model_vol is not None
    labels = {expiry.maturity: expiry.label for expiry in fit.expiries}
    names = ("maturity", "strike", "forward", "discount", "bid_vol", "ask_vol", "implied_vol")
    return {
        "expiry": [labels[time] for time in surface.maturity],
        **{name: column for name in names if (column := getattr(surface, name)) is not None},
        "model_vol": fit.model_vol,
        "error": fit.model_vol - surface.implied_vol,
    }


def _sketch(surface: Surface, fit: Calibration, expiry: ExpiryFit) -> str:
    """From low strikes to high: where the model is mostly above the quotes, below, or within."""
    assert fit.model_vol is not None
    own = surface.maturity == expiry.maturity
    low, high = surface.implied_vol - _CLOSE, surface.implied_vol + _CLOSE
    if surface.bid_vol is not None and surface.ask_vol is not None:
        low, high = surface.bid_vol, surface.ask_vol
    sides = 1 * (fit.model_vol[own] > high[own]) - (fit.model_vol[own] < low[own])
    parts = np.array_split(sides, min(len(sides), _SKETCH_WIDTH))
    return "".join("-.+"[round(part.mean()) + 1] for part in parts)


def _report(surface: Surface, fit: Calibration) -> None:
    for note in fit.notes:
        show_line(f"note: {note}")
    total = len(surface) + sum(fit.dropped.values())
    account = "".join(f"; {count} {reason}" for reason, count in fit.dropped.items())
    show_line(f"{total} quotes: {len(surface)} used{account}")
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
    show_table(columns | {"model by strike": [_sketch(surface, fit, row) for row in rows]})
    show_line("By rising strike, the model is above the quotes (+), below them (-) or close (.).")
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
    feller = "; the Feller constraint binds" * ("feller" in fit.at_bounds)
    show_line(f"RMSE {100 * fit.rmse:.4f} vol points, {fit.message}{feller}")
