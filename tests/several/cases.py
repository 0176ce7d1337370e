"""Models and trades that the tests of several assets share."""

import json

import numpy as np

import ivi_jax as ivi
from tests.support import MODEL, SPX, shared

QUARTERS = np.arange(1, 5) / 4
PIECES = ivi.PiecewiseHeston(0.09, 1.0, [0.09, 0.02], 0.6, [-0.3, -0.8], times=[0.4])
CORRELATION = np.array([[1, 0.75, 0.5], [0.75, 1, 0.6], [0.5, 0.6, 1]])
TRIO = ivi.MultiAsset([MODEL, SPX, PIECES], CORRELATION)
MARKETS = ivi.MultiMarket(
    [
        ivi.Market(100.0, 0.03, 0.01),
        ivi.Market(50.0, ivi.Curve([0.5, 2.0], [0.01, 0.02])),
        ivi.Market(2000.0, 0.05, 0.04),
    ],
    rate=0.02,
)
REFERENCES = np.array([98.0, 51.0, 2000.0])
NOTE = ivi.Autocallable(QUARTERS, 1.0, 0.02, 0.7)


def reference(section):
    return json.loads(shared("reference/several_assets.json").read_text())[section]


def desk_numbers(greeks):
    """Those that `risk` gives too, by name."""
    return dict(list(greeks._asdict().items())[:-1], correlation=greeks.model.correlation)


def lognormal(vols, correlation):
    return ivi.MultiAsset([ivi.Heston(x**2, 1.0, x**2, 0.0, 0.0) for x in vols], correlation)


def skewed(centre, vol=0.25):
    """A local vol whose spot is a shifted lognormal: S + centre has the vol `vol` / 2."""
    table = ivi.SpotTable.of(
        lambda t, s: vol / 2 * (1 + centre / np.maximum(s, centre / 20)), [1.0], centre
    )
    return ivi.LocalVol(table)


def levered(centre):
    times = np.arange(1, 33) / 32
    table = ivi.SpotTable.of(lambda t, s: np.clip(centre / s, 0.5, 2) ** 0.5, times, centre)
    return ivi.LocalStochasticVol(*vars(MODEL).values(), table)
