"""A surface of Fourier prices."""

from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench.timing import CASE2, Row, best, require_agreement, speedup


def rows() -> Iterator[Row]:
    maturities = np.cumsum(np.geomspace(7, 100, 45).round())[:, None] / 360
    calls = ivi.European(np.exp(np.linspace(-0.6, 0.4, 140) * np.sqrt(maturities)), maturities)
    model = ql.HestonModel(quantlib.process(CASE2, ivi.Market()))
    ours = best(lambda: ivi.fourier_price(CASE2, calls), 30)
    theirs = best(quantlib.surface_pricer(calls, ql.AnalyticHestonEngine(model)), 2)
    exact = quantlib.surface_pricer(calls, ql.AnalyticHestonEngine(model, 1e-13, 100_000))()
    require_agreement("Fourier prices", abs(ours.result - exact).max(), 0, 1e-10)
    peer = "QuantLib `AnalyticHestonEngine`, 1 thread"
    yield speedup("`fourier_price`, 45 x 140", ours, peer, theirs.seconds, 20)
