"""An American put against finite differences, and an autocallable's delta against a bump."""

from collections.abc import Iterator

import jax
import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench.rows import Row, benchmark, speedup
from experiments.bench.timing import (
    race,
)
from tests.oracles.fits import FITS

KEY, MARKET = jax.random.key(0), ivi.Market(100.0, 0.05)
MODEL, PUT = ivi.Heston(0.04, 2.5, 0.04, 0.66, -0.8), ivi.American(100.0, 1.0, False)
TRUTH = 5.6756  # QuantLib's finite differences, extrapolated from grids up to 400 x 400 x 100.


@benchmark
def autocallable() -> Iterator[Row]:
    spx = ivi.Heston(*FITS["spx"])
    yield _delta_row("the SPX fit", spx)
    times = np.array([[0.1], [0.25], [0.5], [0.75], [1.0]])
    strikes = MARKET.forward(times) * np.exp(0.2 * times**0.5 * np.linspace(-3, 1.5, 19))
    options = ivi.European(strikes, times, strikes > MARKET.forward(times))
    vols = ivi.implied_vol(ivi.fourier_price(spx, options, MARKET), options, MARKET)
    surface = ivi.Surface(strikes, times, vols, MARKET)
    fit = ivi.calibrate_leverage(
        KEY, surface, spx, mixing=0.5, particles=2**15, paths=2**18, corrections=1
    )
    yield _delta_row("an LSV model of it", fit.model)


@benchmark
def american() -> Iterator[Row]:
    size = next(n for n in range(20, 200, 5) if abs(_by_finite_differences(n) / TRUTH - 1) < 1e-3)
    ours, theirs = race(
        lambda: ivi.price(KEY, MODEL, PUT, MARKET, paths=2**16),
        lambda: _by_finite_differences(size),
    )
    keys = jax.random.split(KEY, 12)
    values = np.array([ivi.price(key, MODEL, PUT, MARKET, paths=2**16).value for key in keys])
    error = np.sqrt(np.mean((values / TRUTH - 1) ** 2))
    peer = "QuantLib's finite differences to 0.1%, controlled and extrapolated, 1 thread"
    yield speedup(f"An American put, off by {error:.2%} (RMS)", ours, peer, theirs)


def _by_finite_differences(size: int) -> float:
    model = ql.HestonModel(quantlib.process(MODEL, MARKET))

    def value(exercise: ql.Exercise, engine: ql.PricingEngine) -> float:
        option = ql.VanillaOption(quantlib.payoff(100.0, False), exercise)
        option.setPricingEngine(engine)
        return option.NPV()

    last = quantlib.date(1.0)
    early, late = ql.AmericanExercise(quantlib.TODAY, last), ql.EuropeanExercise(last)
    engines = (ql.FdHestonVanillaEngine(model, n, 2 * n, n) for n in (size, 2 * size))
    coarse, fine = (value(early, engine) - value(late, engine) for engine in engines)
    return value(late, ql.AnalyticHestonEngine(model)) + 2 * fine - coarse


def _delta_row(name: str, model: ivi.Heston) -> Row:
    """The bump is of the raw payoff, by 1% each way, on common paths."""
    note, paths = ivi.Autocallable(np.arange(1, 5) / 4, 100.0, 0.02, 70.0), 2**16
    ours = ivi.greeks(KEY, model, note, MARKET, paths=paths).stderr.delta
    steps = 1 if isinstance(model, ivi.LocalStochasticVol) else 64

    def paid(spot: float) -> np.ndarray:
        market = MARKET.replace(spot=spot)
        spots = np.asarray(
            ivi.simulate(KEY, model, note.dates, market, paths=paths, steps=steps).spot
        )
        first, last = (spots >= 100).argmax(1), spots[:, -1]
        called = (1 + 0.02 * (first + 1)) * MARKET.discount(note.dates[first])
        held = np.where(last < 70, last / 100, 1.0) * MARKET.discount(1.0)
        return np.where((spots >= 100).any(1), called, held)

    share = float(ours**2 * paths / np.var((paid(101.0) - paid(99.0)) / 2))
    work = f"An autocallable's delta, under {name}"
    return Row(work, "", "", "a bump of 1%", f"{share:.2g} of its variance", "0.1", share <= 0.1)
