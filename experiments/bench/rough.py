"""Rough Heston."""

from collections.abc import Iterator

import jax
import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench.rows import Row, at_most, benchmark, speedup
from experiments.bench.timing import (
    CALL,
    CASE2,
    PATHS,
    race,
    require_agreement,
)

CLASSICAL = ivi.Heston(v0=0.04, kappa=0.3, theta=0.04, sigma=0.4, rho=-0.7)
HURST = 0.1
ROUGH = ivi.RoughHeston(*vars(CLASSICAL).values(), HURST)


@benchmark
def path() -> Iterator[Row]:
    key, models = jax.random.key(0), (ROUGH, CASE2)
    ours, classical = race(
        *(lambda x=x: ivi.price(key, x, CALL, paths=PATHS, steps=64) for x in models)
    )
    yield at_most("A rough path of 64 steps", ours, "a classical one", classical, 4)


@benchmark
def surface() -> Iterator[Row]:
    maturities = np.arange(1, 11)[:, None] * 72 / 360
    calls = ivi.European(np.exp(np.linspace(-0.5, 0.3, 50) * np.sqrt(maturities)), maturities)
    model = ql.RoughHestonModel(quantlib.process(CLASSICAL, ivi.Market()), HURST)
    # QuantLib's defaults are less accurate than ours, so a tie in accuracy would cost it more.
    ours, theirs = race(
        lambda: ivi.fourier_price(ROUGH, calls),
        lambda: quantlib.surface_pricer(calls, ql.AnalyticRoughHestonEngine(model))(),
    )
    finer = quantlib.surface_pricer(calls, ql.AnalyticRoughHestonEngine(model, 128, 1024))()
    our_gap, their_gap = (abs(timing.result - finer).max() for timing in (ours, theirs))
    require_agreement("Rough prices", our_gap, 0, their_gap)
    peer = "QuantLib `AnalyticRoughHestonEngine`, 1 thread, less accurate"
    yield speedup("Rough `fourier_price`, 10 x 50", ours, peer, theirs, 3)
