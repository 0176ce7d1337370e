"""Simulations as a user would run them, each number beside its truth."""

import time
import warnings

import jax

import ivi_jax as ivi
from experiments.accuracy.cases import CASES, MARKET
from experiments.accuracy.truth import by_name
from experiments.report import Rows
from tests.oracles.finite_differences import Solution
from tests.oracles.fits import FITS

RUNS = ("price", "greeks", "refined")
REFINED = {"extrapolate": True, "sobol": True}


def measure(key: jax.Array, run: str, product: str, fit: str, truth: Solution) -> Rows:
    """A row for each number that the run gives. The seconds include any compiling."""
    function = ivi.greeks if run == "greeks" else ivi.price
    inputs = key, ivi.Heston(*FITS[fit]), CASES[product].product, MARKET
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ivi.IviWarning)
        estimate = function(*inputs, **REFINED if run == "refined" else {})
        values, stderrs = (by_name(x) if run == "greeks" else {"price": float(x)} for x in estimate)
    seconds = time.perf_counter() - started
    messages = [str(w.message) for w in caught if issubclass(w.category, ivi.IviWarning)]
    return [
        {
            "run": run,
            "product": product,
            "fit": fit,
            "quantity": name,
            "value": value,
            "stderr": stderrs[name],
            "truth": truth.value[name],
            "truth_error": truth.error[name],
            "error": value - truth.value[name],
            "source": "fourier" if CASES[product].contract is None else "finite differences",
            "seconds": round(seconds, 2),
            "warnings": " | ".join(dict.fromkeys(messages)),
        }
        for name, value in values.items()
    ]
