"""Run the main job from an installed wheel. Start it outside the checkout, with a chain's path."""

import importlib.metadata
import importlib.resources
import json
import subprocess
import sys
from pathlib import Path

import jax

import ivi_jax


def run(*words: str) -> dict:
    command = Path(sys.executable).with_name("ivi-jax")
    return json.loads(subprocess.check_output([command, *words, "--json"]))


assert "site-packages" in ivi_jax.__file__, ivi_jax.__file__
assert importlib.resources.files(ivi_jax).joinpath("py.typed").is_file()
assert run("calibrate", sys.argv[1], "-o", "fit.json", "--plot", "fit.png")["rmse"] < 0.002
for config in ("case3", "fit.json"):
    (row,) = run("price", config, "--maturity", "1")["results"]
    assert abs(row["price"] - row["bias"] - row["fourier"]) < 4 * row["stderr"] < row["price"] / 100
assert ivi_jax.price_to_tolerance(
    jax.random.key(0),
    ivi_jax.Calibration.load("fit.json").model,
    ivi_jax.European(1, 1),
    tolerance=1e-4,
).converged
assert run("calibrate", sys.argv[1], "--model", "local-vol")["rmse"] < 0.002
for requirement in importlib.metadata.requires("ivi-jax"):
    name, _, oldest = requirement.partition(">=")
    assert not oldest or importlib.metadata.version(name).startswith(oldest), requirement
print("The wheel works.")
