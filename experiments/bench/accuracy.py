"""The time to a given accuracy."""

from collections.abc import Iterator

import jax
import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench import peers
from experiments.bench.rows import Row, benchmark, speedup
from experiments.bench.timing import (
    BARRIER,
    CALL,
    CASE2,
    PATHS,
    once,
    race,
    require_agreement,
)
from tests.oracles import contracts, finite_differences

TOLERANCE, BARRIER_ERROR = 2e-5, 3e-3
_PYFENG = {
    "HestonMcAndersen2008": (8, 16, 32),
    "HestonMcGlassermanKim2011": (1,),
    "HestonMcTseWan2013": (1, 4),
    "HestonMcChoiKwok2023PoisGe": (1,),
    "HestonMcChoiKwok2023PoisTd": (8, 16),
}


@benchmark
def asian() -> Iterator[Row]:
    key, fixings = jax.random.key(0), np.arange(1, 13) / 12
    dates, exercise = list(map(quantlib.date, fixings)), ql.EuropeanExercise(quantlib.date(1))
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, quantlib.payoff(1), exercise
    )
    settings = {"requiredSamples": PATHS // 8, "seed": 1, "timeSteps": 48, "controlVariate": True}

    def by_quantlib() -> float:
        heston = quantlib.process(CASE2, ivi.Market())
        option.setPricingEngine(ql.MCDiscreteArithmeticAPHestonEngine(heston, "pr", **settings))
        return option.NPV()

    product, options = ivi.Asian(1.0, fixings), {"paths": PATHS, "steps": 4, "control": "model"}
    ours, theirs = race(lambda: ivi.price(key, CASE2, product, **options), by_quantlib, rounds=3)
    require_agreement("Asian", ours.result.value, theirs.result, 1e-4)
    theirs = theirs.scaled((option.errorEstimate() / float(ours.result.stderr)) ** 2)
    peer = "QuantLib `MCDiscreteArithmeticAPHestonEngine` with its control, 1 thread"
    yield speedup("An arithmetic Asian, to equal error", ours, peer, theirs, 15)


@benchmark
def tolerance() -> Iterator[Row]:
    keys = list(jax.random.split(jax.random.key(0), 30))
    first = once(lambda: ivi.price_to_tolerance(keys[0], CASE2, CALL, tolerance=TOLERANCE).value)
    truth = float(ivi.fourier_price(CASE2, CALL))
    settings = [(name, steps) for name, each in _PYFENG.items() for steps in each]
    _, share, scheme, steps = min((*_pyfeng_cost(*own, truth), *own) for own in settings)
    ours, theirs = race(
        lambda: [ivi.price_to_tolerance(k, CASE2, CALL, tolerance=TOLERANCE).value for k in keys],
        lambda: _pyfeng_runs(scheme, steps),
        rounds=5,
    )
    require_agreement(
        "Tolerance", np.sqrt(np.mean((np.array(ours.result) - truth) ** 2)), 0, TOLERANCE
    )
    ours = ours.scaled(1 / len(keys))._replace(first=first.seconds)
    peer = f"PyFENG at its best (`{scheme}`, steps: {steps}), 1 thread"
    yield speedup("`price_to_tolerance`, 2e-5 of spot", ours, peer, theirs.scaled(share), 15)


def _pyfeng_runs(scheme: str, steps: int) -> list[float]:
    return [peers.pyfeng_call(scheme, 2**14, steps, seed) for seed in range(64)]


def _pyfeng_cost(scheme: str, steps: int, truth: float) -> tuple[float, float]:
    """In seconds, and in short runs. Only bias beyond twice their noise counts."""
    peers.pyfeng_call(scheme, 2**14, steps)
    runs = once(lambda: _pyfeng_runs(scheme, steps))
    noise = np.std(runs.result, ddof=1) / 8
    room = TOLERANCE**2 - max(abs(np.mean(runs.result) - truth) - 2 * noise, 0) ** 2
    share = noise**2 / room if room > 0 else np.inf
    return runs.seconds * share, share


@benchmark
def barrier() -> Iterator[Row]:
    """A solve gives QuantLib delta, gamma and theta. Each other Greek takes it one more."""
    key, market, options = (
        jax.random.key(0),
        ivi.Market(),
        {"steps": 32, "extrapolate": True, "control": "model"},
    )
    first = once(lambda: ivi.greeks(key, CASE2, BARRIER, paths=2**14, **options))
    truth = finite_differences.solve(
        tuple(vars(CASE2).values()),
        contracts.KnockOut(BARRIER.strike, BARRIER.maturity, BARRIER.barrier, BARRIER.kind),
        1.0,
        0.0,
        0.0,
    ).value["price"]
    value, stderr = ivi.price(key, CASE2, BARRIER, paths=2**22, **options)
    paths = int(2**22 * stderr**2 / ((BARRIER_ERROR * truth) ** 2 - (value - truth) ** 2))

    def solved(size: int, model: ivi.Heston = CASE2, market: ivi.Market = market) -> float:
        return quantlib.barrier_by_finite_differences(model, BARRIER, market, size, 2 * size, size)

    sizes = range(10, 400, 5)
    size = next(
        n for n in sizes if all(abs(solved(m) / truth - 1) < BARRIER_ERROR for m in (n, n + 5))
    )
    models = [CASE2.replace(**{name: x + 1e-4}) for name, x in vars(CASE2).items()]
    ours, theirs, one = race(
        lambda: ivi.greeks(key, CASE2, BARRIER, paths=paths, **options),
        lambda: [
            solved(size, market=market.replace(rate=1e-4)),
            *(solved(size, x) for x in (CASE2, *models)),
        ],
        lambda: solved(size),
        rounds=5,
    )
    work, ours = (
        f"A barrier to 0.3% with all Greeks, {paths:,} paths",
        ours._replace(first=first.seconds),
    )
    grid = f"{size} by {2 * size} by {size}"
    yield speedup(
        work, ours, f"QuantLib `FdHestonBarrierEngine`, {grid}, 7 solves, 1 thread", theirs
    )
    yield speedup("The same", ours, "one solve, for delta, gamma and theta alone", one)
