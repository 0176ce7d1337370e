"""`ivi-jax calibrate`."""

import argparse
from pathlib import Path
from typing import Any

import optax

from ivi_jax.calibration.fit import calibrate
from ivi_jax.calibration.leverage.fit import calibrate_leverage
from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.data import as_array, field_names
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import require_choice, require_positive, require_type
from ivi_jax.cli.config import Config, load_config
from ivi_jax.cli.destinations import require_destinations
from ivi_jax.cli.job import key_of
from ivi_jax.cli.reports.fit_report import report, residuals
from ivi_jax.cli.reports.output import show_json, stages
from ivi_jax.cli.reports.tables import write_csv
from ivi_jax.models import MODELS
from ivi_jax.models.heston import Heston
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.quotes.reader import read_quotes
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.records import build_typed

_OF_LEVERAGE = "heston", "mixing", "particles", "paths", "corrections", "seed"


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    require_destinations(arguments, config["quotes"].get("cash_dividends"))
    options = _options(config)
    leverage = _leverage_options(options)
    if config["market"] and not isinstance(config["market"].get("dividend"), dict):
        warn("[market] is not used: calibrate takes the spot and rates from the file, or [quotes]")
    surface = read_quotes(arguments.quotes, **config["quotes"])
    fit = _fit(surface, options, leverage)
    if arguments.output:
        fit.save(arguments.output)
    if arguments.residuals:
        write_csv(arguments.residuals, residuals(surface, fit))
    if arguments.plot:
        from ivi_jax.cli.reports.plots import draw_fit

        draw_fit(arguments.plot, Path(arguments.quotes).name, surface, fit)
    if arguments.json:
        show_json(fit.as_dict())
    else:
        report(surface, fit)
    return 0 if fit.converged else 1


def _options(config: Config) -> dict[str, Any]:
    """The keywords for `calibrate`. A config's model is the fit's starting point."""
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


def _fit(surface: Surface, options: dict[str, Any], leverage: dict[str, Any] | None) -> Calibration:
    if options.get("model") is not LocalVol:
        return calibrate(surface, **options)
    with stages() as say:
        if leverage is not None and len(options) == 1:  # Its own local fit shares the cores better.
            return calibrate_leverage(surface=surface, progress=say, **leverage)
        say(f"fitting a local vol to {len(surface):,} quotes")
        fit = calibrate(surface, **options)
        if leverage is None:
            return fit
        return calibrate_leverage(surface=fit, progress=say, **leverage)


def _leverage_options(options: dict[str, Any]) -> dict[str, Any] | None:
    """Pop an LSV fit's options, or return None for another model. [model] gives the variance."""
    leverage = {name: options.pop(name) for name in _OF_LEVERAGE if name in options}
    if options.get("model") is not LocalStochasticVol:
        if leverage:
            raise InputError(f"{' and '.join(leverage)} must go with --model lsv")
        return None
    options["model"], start = LocalVol, options.pop("start", None)
    if "heston" in leverage:
        numbers = as_array(leverage["heston"], "heston")
        if numbers.shape != (5,):
            raise InputError("heston must be five numbers: v0, kappa, theta, sigma and rho")
        leverage["heston"] = Heston(*numbers)
    elif isinstance(start, LocalStochasticVol):
        leverage["heston"] = Heston(*(getattr(start, name) for name in field_names(Heston)))
    else:
        leverage["heston"] = start
    return {"key": key_of(leverage.pop("seed", 0)), **leverage}
