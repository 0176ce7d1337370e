"""A surface of Fourier prices."""

from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench.rows import Row, benchmark, speedup
from experiments.bench.timing import CASE2, fastest, race, require_agreement

ACCURACY = 1e-10


@benchmark
def surface() -> Iterator[Row]:
    maturities = np.cumsum(np.geomspace(7, 100, 45).round())[:, None] / 360
    calls = ivi.European(np.exp(np.linspace(-0.6, 0.4, 140) * np.sqrt(maturities)), maturities)
    model = ql.HestonModel(quantlib.process(CASE2, ivi.Market()))
    exact = quantlib.surface_pricer(calls, ql.AnalyticHestonEngine(model, 1e-13, 100_000))()
    pricers = {
        name: quantlib.surface_pricer(calls, x) for name, x in quantlib.engines(model).items()
    }
    name, best = fastest({n: x for n, x in pricers.items() if abs(x() - exact).max() <= ACCURACY})
    usual = quantlib.surface_pricer(calls, ql.AnalyticHestonEngine(model))
    ours, theirs, default = race(lambda: ivi.fourier_price(CASE2, calls), best, usual)
    require_agreement("Fourier prices", abs(ours.result - exact).max(), 0, ACCURACY)
    work = "`fourier_price`, 45 by 140"
    yield speedup(work, ours, f"QuantLib's fastest to 1e-10, {name}, 1 thread", theirs, 50)
    yield speedup(work, ours, "its default `AnalyticHestonEngine`", default, 50)
