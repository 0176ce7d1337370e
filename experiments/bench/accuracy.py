"""The time to one total error, bias included, with each side at its best."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench import peers
from experiments.bench.equal_error import (
    KEYS,
    Simulation,
    at_equal_error,
    at_our_best,
    error_over_keys,
    quantlib_at_its_best,
)
from experiments.bench.rows import Row, benchmark, speedup
from experiments.bench.timing import (
    BARRIER,
    BARRIER_OPTIONS,
    CALL,
    CASE2,
    MARKET,
    PUT,
    PUT_MODEL,
    Timing,
    once,
    race,
    require_agreement,
)
from tests.oracles import contracts, finite_differences
from tests.oracles.fits import FITS
from tests.oracles.laws import true_price

_EXACT = {"scheme": "exact", "sobol": True}
_QE = {
    "martingale QE": ql.HestonProcess.QuadraticExponentialMartingale,
    "QE": ql.HestonProcess.QuadraticExponential,
}
_PYFENG = {
    "HestonMcAndersen2008": (8, 16, 32),
    "HestonMcGlassermanKim2011": (1,),
    "HestonMcTseWan2013": (1, 4),
    "HestonMcChoiKwok2023PoisGe": (1,),
    "HestonMcChoiKwok2023PoisTd": (8, 16),
}
_AMERICAN = 5.6756  # QuantLib's finite differences, extrapolated from grids up to 400 x 400 x 100.


def _by_qe(model: ivi.Heston, steps: tuple[int, ...], make: Simulation) -> dict[str, Simulation]:
    return {
        f"{name}, {count} steps": functools.partial(
            make, quantlib.process(model, ivi.Market(), scheme), timeSteps=count, seed=1
        )
        for count in steps
        for name, scheme in _QE.items()
    }


def _european_row(name: str, model: ivi.Heston) -> Row:
    def simulation(*given: Any, **settings: Any) -> ql.Instrument:
        return quantlib.european(1.0, 1.0, ql.MCEuropeanHestonEngine(*given, **settings))

    truth, goal = float(true_price(model, CALL)), 1e-4
    ours = at_our_best(ivi.price, (model, CALL), truth, goal, **_EXACT)
    best = quantlib_at_its_best(_by_qe(model, (16, 8, 32, 4), simulation), truth, goal)
    return at_equal_error(
        f"A call to 1e-4 of spot, {name}", ours, f"QuantLib, {best.name}", best.work, 100
    )


@benchmark
def european() -> Iterator[Row]:
    yield _european_row("Case 2", CASE2)


@benchmark
def spx() -> Iterator[Row]:
    yield _european_row("the SPX fit", ivi.Heston(*FITS["spx"]))


@benchmark
def tolerance() -> Iterator[Row]:
    truth, goal = float(true_price(CASE2, CALL)), 2e-5
    work, label, first = at_our_best(ivi.price, (CASE2, CALL), truth, goal, **_EXACT)

    def searched(key: Any) -> Any:
        return ivi.price_to_tolerance(key, CASE2, CALL, tolerance=goal, scheme="fastest").value

    require_agreement("price_to_tolerance", error_over_keys(searched, truth), 0, goal)
    settings = [(name, steps) for name, each in _PYFENG.items() for steps in each]
    _, share, scheme, steps = min((*_pyfeng_cost(*own, truth, goal), *own) for own in settings)
    ours, search, theirs = race(
        work, lambda: list(map(searched, KEYS)), lambda: _pyfeng_runs(scheme, steps), rounds=5
    )
    peer = f"PyFENG `{scheme}`, steps: {steps}, 1 thread", theirs.scaled(share)
    yield speedup(f"A call to 2e-5 of spot, {label}", ours._replace(first=first), *peer, 15)
    search = Timing(search.scaled(1 / len(KEYS)).rounds)
    yield speedup("The same by `price_to_tolerance`, which finds its own paths", search, *peer, 15)


def _pyfeng_runs(scheme: str, steps: int) -> list[float]:
    return [peers.pyfeng_call(scheme, 2**14, steps, seed) for seed in range(64)]


def _pyfeng_cost(scheme: str, steps: int, truth: float, goal: float) -> tuple[float, float]:
    """In seconds, and in short runs. Only bias beyond twice their noise counts."""
    peers.pyfeng_call(scheme, 2**14, steps)
    runs = once(lambda: _pyfeng_runs(scheme, steps))
    noise = np.std(runs.result, ddof=1) / 8
    room = goal**2 - max(abs(np.mean(runs.result) - truth) - 2 * noise, 0) ** 2
    share = noise**2 / room if room > 0 else np.inf
    return runs.seconds * share, share


def _solved(contract: contracts.Contract) -> float:
    return finite_differences.solve(tuple(vars(CASE2).values()), contract, 1, 0, 0).value["price"]


@benchmark
def asian() -> Iterator[Row]:
    fixings, goal = tuple(np.arange(1, 13) / 12), 1e-5
    terms = list(map(quantlib.date, fixings)), quantlib.payoff(1)

    def simulation(*given: Any, **settings: Any) -> ql.Instrument:
        exercise = ql.EuropeanExercise(quantlib.date(1))
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, *terms, exercise)
        engine = ql.MCDiscreteArithmeticAPHestonEngine(*given, controlVariate=True, **settings)
        option.setPricingEngine(engine)
        return option

    truth = _solved(contracts.ArithmeticAsianCall(1.0, fixings))
    options = {"steps": 1, "scheme": "qe-martingale", "control": "model", "sobol": True}
    ours = at_our_best(ivi.price, (CASE2, ivi.Asian(1.0, fixings)), truth, goal, **options)
    best = quantlib_at_its_best(_by_qe(CASE2, (12, 24, 48), simulation), truth, goal)
    peer = f"QuantLib with its control, {best.name}"
    yield at_equal_error("A monthly Asian to 1e-5 of spot", ours, peer, best.work, 50)


@benchmark
def barrier() -> Iterator[Row]:
    """A solve gives QuantLib delta, gamma and theta. Each other Greek takes it one more."""
    terms = BARRIER.strike, BARRIER.maturity, BARRIER.barrier, BARRIER.kind
    goal = 3e-3 * (truth := _solved(contracts.KnockOut(*terms)))
    ours = at_our_best(ivi.greeks, (CASE2, BARRIER), truth, goal, **BARRIER_OPTIONS)

    def solved(size: int, model: ivi.Heston = CASE2, rate: float = 0.0) -> float:
        grid = size, 2 * size, size
        return quantlib.barrier_by_finite_differences(model, BARRIER, ivi.Market(1.0, rate), *grid)

    size = _coarsest(solved, truth, goal)
    models = [CASE2.replace(**{name: x + 1e-4}) for name, x in vars(CASE2).items()]
    yield at_equal_error(
        "A barrier to 0.3% with all Greeks",
        ours,
        f"QuantLib's finite differences, 7 solves of {size} by {2 * size} by {size}",
        lambda: [solved(size, rate=1e-4), *(solved(size, x) for x in (CASE2, *models))],
        0.5,
    )


@benchmark
def american() -> Iterator[Row]:
    goal, options = 1e-3 * _AMERICAN, {"steps": 64, "control": "model", "sobol": True}
    ours = at_our_best(ivi.price, (PUT_MODEL, PUT, MARKET), _AMERICAN, goal, **options)
    size = _coarsest(_american_by_finite_differences, _AMERICAN, goal)
    peer = f"QuantLib's finite differences, extrapolated from {size} by {2 * size} by {size}"
    theirs = functools.partial(_american_by_finite_differences, size)
    yield at_equal_error("An American put to 0.1%", ours, peer, theirs, 0.5)


def _coarsest(solved: Any, truth: float, goal: float) -> int:
    """The first grid that is within `goal`, and not by luck: so is the next."""
    is_near = functools.cache(lambda size: abs(solved(size) - truth) < goal)
    return next(size for size in range(10, 400, 5) if is_near(size) and is_near(size + 5))


def _american_by_finite_differences(size: int) -> float:
    """With the European as a control."""
    model = ql.HestonModel(quantlib.process(PUT_MODEL, MARKET))

    def value(exercise: ql.Exercise, engine: ql.PricingEngine) -> float:
        option = ql.VanillaOption(quantlib.payoff(100.0, False), exercise)
        option.setPricingEngine(engine)
        return option.NPV()

    last = quantlib.date(1.0)
    early, late = ql.AmericanExercise(quantlib.TODAY, last), ql.EuropeanExercise(last)
    engines = (ql.FdHestonVanillaEngine(model, n, 2 * n, n) for n in (size, 2 * size))
    coarse, fine = (value(early, engine) - value(late, engine) for engine in engines)
    return value(late, ql.AnalyticHestonEngine(model)) + 2 * fine - coarse
