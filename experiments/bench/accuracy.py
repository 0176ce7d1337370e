"""The cost of Greeks, and the time to a given accuracy."""

from collections.abc import Iterator

import jax
import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench import peers
from experiments.bench.timing import (
    CALL,
    CASE2,
    PATHS,
    STEPS,
    Row,
    at_most,
    best,
    once,
    require_agreement,
    speedup,
)

TOLERANCE = 2e-5
_PYFENG = {
    "HestonMcAndersen2008": (8, 16, 32),
    "HestonMcGlassermanKim2011": (1,),
    "HestonMcTseWan2013": (1, 4),
    "HestonMcChoiKwok2023PoisGe": (1,),
    "HestonMcChoiKwok2023PoisTd": (8, 16),
}


def rows() -> Iterator[Row]:
    key = jax.random.key(0)
    price = best(lambda: ivi.price(key, CASE2, CALL, paths=PATHS, steps=STEPS))
    greeks = best(lambda: ivi.greeks(key, CASE2, CALL, paths=PATHS, steps=STEPS))
    yield at_most("All Greeks with their errors", greeks, "one price", price.seconds, 5)
    yield _asian(key)
    yield _to_tolerance(key)


def _asian(key: jax.Array) -> Row:
    fixings = np.arange(1, 13) / 12
    asian = ivi.Asian(1.0, fixings)
    ours = best(lambda: ivi.price(key, CASE2, asian, paths=PATHS, steps=4, control="model"))
    dates, exercise = list(map(quantlib.date, fixings)), ql.EuropeanExercise(quantlib.date(1))
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, quantlib.payoff(1), exercise
    )
    process = quantlib.process(CASE2, ivi.Market())
    settings = {"requiredSamples": PATHS // 4, "seed": 1, "timeSteps": 48, "controlVariate": True}
    option.setPricingEngine(ql.MCDiscreteArithmeticAPHestonEngine(process, "pr", **settings))
    theirs = once(option.NPV)
    require_agreement("Asian", ours.result.value, theirs.result, 1e-4)
    seconds = theirs.seconds * (option.errorEstimate() / float(ours.result.stderr)) ** 2
    peer = "QuantLib `MCDiscreteArithmeticAPHestonEngine` with its control, 1 thread"
    return speedup("Arithmetic Asian, to equal error", ours, peer, seconds, 15)


def _to_tolerance(key: jax.Array) -> Row:
    truth = float(ivi.fourier_price(CASE2, CALL))
    keys = jax.random.split(key, 30)
    first = once(
        lambda: [ivi.price_to_tolerance(k, CASE2, CALL, tolerance=TOLERANCE) for k in keys]
    )
    again = once(
        lambda: [ivi.price_to_tolerance(k, CASE2, CALL, tolerance=TOLERANCE).value for k in keys]
    )
    require_agreement(
        "Tolerance", np.sqrt(np.mean((np.array(again.result) - truth) ** 2)), 0, TOLERANCE
    )
    ours = again._replace(
        seconds=again.seconds / len(keys), compile_seconds=first.seconds - again.seconds
    )
    seconds, peer = min(
        _pyfeng_time(name, steps, truth) for name, each in _PYFENG.items() for steps in each
    )
    return speedup("`price_to_tolerance`, 2e-5 of spot", ours, peer, seconds, 10)


def _pyfeng_time(scheme: str, steps: int, truth: float) -> tuple[float, str]:
    """Scaled from 64 short runs. Only bias beyond two of their standard errors is charged."""
    peers.pyfeng_call(scheme, 2**14, steps)
    runs = once(lambda: [peers.pyfeng_call(scheme, 2**14, steps, seed) for seed in range(64)])
    noise = np.std(runs.result, ddof=1) / 8
    room = TOLERANCE**2 - max(abs(np.mean(runs.result) - truth) - 2 * noise, 0) ** 2
    seconds = runs.seconds * noise**2 / room if room > 0 else np.inf
    return seconds, f"PyFENG at its best (`{scheme}`, steps: {steps}), 1 thread"
