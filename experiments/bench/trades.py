"""An autocallable's delta against a bump."""

from collections.abc import Iterator

import jax
import numpy as np

import ivi_jax as ivi
from experiments.bench.rows import Row, benchmark
from experiments.bench.timing import MARKET
from tests.oracles.fits import FITS

KEY = jax.random.key(0)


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
