"""Throughput: the same paths and steps on each side. It is no time to an answer."""

from collections.abc import Iterator

import jax
import numba
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench import peers
from experiments.bench.rows import Row, at_most, benchmark, speedup
from experiments.bench.timing import CALL, CASE2, PATHS, STEPS, fastest, race, require_agreement


def _call(model: ivi.Heston = CASE2) -> ivi.Estimate:
    return ivi.price(jax.random.key(0), model, CALL, paths=PATHS, steps=STEPS)


def _in_float32() -> ivi.Estimate:
    with jax.enable_x64(False):
        return _call()


def _quantlib_call(scheme: str, paths: int) -> float:
    process = quantlib.process(CASE2, ivi.Market(), getattr(ql.HestonProcess, scheme))
    engine = ql.MCEuropeanHestonEngine(
        process, "pr", timeSteps=STEPS, requiredSamples=paths, seed=1
    )
    return quantlib.european(1.0, 1.0, engine).NPV()


@benchmark
def simulators() -> Iterator[Row]:
    """QuantLib's Euler schemes are left out, since at these steps they are far more biased."""
    schemes = "QuadraticExponential", "QuadraticExponentialMartingale"
    scheme, _ = fastest({x: lambda x=x: _quantlib_call(x, PATHS // 16) for x in schemes})
    theirs = {
        f"QuantLib `MCEuropeanHestonEngine`, `{scheme}`, 1 thread": lambda: _quantlib_call(
            scheme, PATHS
        ),
        "PyFENG `HestonMcAndersen2008`, 1 thread": lambda: peers.pyfeng_call(
            "HestonMcAndersen2008", PATHS, STEPS
        ),
        f"a Numba loop of iVi, {numba.get_num_threads()} threads": lambda: peers.numba_call(
            *vars(CASE2).values(), PATHS, STEPS
        ),
    }
    ours, single, *timings = race(_call, _in_float32, *theirs.values(), rounds=3)
    for peer, timing, target in zip(theirs, timings, (85, 18, 5), strict=True):
        require_agreement(peer, ours.result.value, timing.result, 1e-3)
        yield speedup("Throughput, 2^20 paths of 32 steps", ours, peer, timing, target)
    yield at_most("The same in float32", single, "float64", ours)


@benchmark
def under_jit() -> Iterator[Row]:
    compiled = jax.jit(_call)
    traced, plain = race(lambda: compiled(CASE2), _call)
    yield at_most("`price` inside your own `jit`", traced, "without it", plain)
