"""The settings and the simulations that the experiments share."""

import tomllib
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np

import ivi_jax as ivi

CONFIGS = Path(__file__).parents[2] / "configs"


class Case(NamedTuple):
    name: str
    model: ivi.Heston
    maturity: float


def load(path: Path, quick: bool) -> SimpleNamespace:
    settings = tomllib.loads(path.read_text())
    changes = settings.pop("quick")
    cases = []
    for number in (1, 2, 3):
        config = tomllib.loads((CONFIGS / f"case{number}.toml").read_text())
        model, maturity = ivi.Heston(**config["model"]), config["product"]["maturity"]
        cases.append(Case(f"Case {number}", model, maturity))
    key = jax.random.key(settings["seed"])
    return SimpleNamespace(**settings | (changes if quick else {}), cases=cases, key=key)


def terminal(
    setup: SimpleNamespace, model: ivi.Heston, maturity: float, scheme: str, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """U and S at maturity. Payoffs of these, with no variance reduction, are the paper's estimator.

    Each number of steps has its own key, so that one unlucky draw does not tilt a whole curve.
    """
    key = jax.random.fold_in(setup.key, steps)
    paths = ivi.simulate(key, model, [maturity], paths=setup.paths, steps=steps, scheme=scheme)
    return np.asarray(paths.integrated_variance)[:, 0], np.asarray(paths.spot)[:, 0]


def mean_and_error(samples: np.ndarray) -> dict[str, float]:
    return {"value": samples.mean(), "stderr": samples.std(ddof=1) / len(samples) ** 0.5}
