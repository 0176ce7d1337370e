"""`ivi-jax calibrate`."""

import argparse

from ivi_jax.calibration.fit import calibrate
from ivi_jax.cli.config import load_config
from ivi_jax.cli.output import describe, show_json, show_line
from ivi_jax.quotes.reader import read_quotes
from ivi_jax.support.files import require_writable


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    if arguments.output:
        require_writable(arguments.output)
    surface = read_quotes(arguments.quotes)
    fit = calibrate(surface, **config["calibration"])
    if arguments.output:
        fit.save(arguments.output)
    if arguments.json:
        show_json(fit.as_dict())
    else:
        for line in (*surface.notes, describe(fit.model), fit.message):
            show_line(line)
        show_line(f"RMSE {100 * fit.rmse:.4f} vol points on {len(surface)} quotes")
    return 0 if fit.converged else 1
