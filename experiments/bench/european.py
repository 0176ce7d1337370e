"""The European call against other simulators."""

from collections.abc import Iterator

import jax
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench.timing import (
    CALL,
    CASE2,
    PATHS,
    STEPS,
    Row,
    best,
    once,
    require_agreement,
    speedup,
)


def rows() -> Iterator[Row]:
    key = jax.random.key(0)
    ours = best(lambda: ivi.price(key, CASE2, CALL, paths=PATHS, steps=STEPS))
    engine = ql.MCEuropeanHestonEngine(
        quantlib.process(CASE2, ivi.Market()), "pr", timeSteps=STEPS, requiredSamples=PATHS, seed=1
    )
    peer = once(quantlib.european(1.0, 1.0, engine).NPV)
    require_agreement("QuantLib", ours.result.value, peer.result, 1e-3)
    yield speedup("European", ours, "QuantLib `MCEuropeanHestonEngine`, 1 thread", peer.seconds, 20)
