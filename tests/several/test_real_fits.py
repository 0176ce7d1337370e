"""Three indices' real chains, each fitted by LSV, and a quanto note on the worst of them."""

import functools

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.term_sheets import note_pays
from tests.support import KEY, assert_agrees, mean_of, shared

pytestmark = [pytest.mark.validation, pytest.mark.filterwarnings("ignore::ivi_jax.IviWarning")]
HINTS = {"SPX": {}, "NKY": {}, "HSI": {"rate": 0.0}}  # The last is margined as a future is.
CORRELATION = [[1, 0.6, 0.4], [0.6, 1, 0.5], [0.4, 0.5, 1]]


@functools.cache
def fit_of(name):
    surface = ivi.read_quotes(shared(f"market/three_indices/{name}.xlsx"), **HINTS[name])
    return ivi.calibrate_leverage(KEY, surface)


def joined(**quanto):
    models, markets = zip(*((fit_of(x).model, fit_of(x).market) for x in HINTS), strict=True)
    return ivi.MultiAsset(models, CORRELATION), ivi.MultiMarket(markets, **quanto)


def test_each_index_keeps_its_own_surface():
    """Within 0.1 vol points, at two expiries and out to a deviation each side of the forward."""
    (model, markets), options = joined(), []
    for name in HINTS:
        surface = fit_of(name).surface
        scores = (
            np.log(surface.strike / surface.forward) / surface.implied_vol / surface.maturity**0.5
        )
        distances = [
            abs(np.log(surface.maturity / t)) + abs(scores - x)
            for t in (0.25, 1.1)
            for x in (-1, 0, 1)
        ]
        options.append(np.argmin(distances, 1))
    own = [(fit_of(name), chosen) for name, chosen in zip(HINTS, options, strict=True)]
    calls = [
        ivi.European(
            x.surface.strike[i], x.surface.maturity[i], x.surface.strike[i] > x.surface.forward[i]
        )
        for x, i in own
    ]
    found = ivi.price(
        KEY, model, list(map(ivi.Basket, calls, np.eye(3))), markets, paths=2**19, antithetic=True
    )
    for (fit, chosen), call, (value, stderr) in zip(own, calls, found, strict=True):
        in_own_currency = fit.market.discount(call.maturity) / markets.discount(call.maturity)
        vol, high = (
            ivi.implied_vol(x * in_own_currency, call, fit.market) for x in (value, value + stderr)
        )
        print(100 * (vol - fit.model_vol[chosen]), 100 * (high - vol))
        assert_agrees((vol, high - vol), fit.model_vol[chosen], cap=7e-4, slack=1e-3)


def test_the_note_agrees_with_its_term_sheet():
    model, markets = joined(fx_vols=[0, 0.1, 0.01], fx_correlations=[0, -0.3, 0])
    days = np.arange(1, 505) / 252
    note = ivi.Autocallable(days[125::126], 1.1, 0.04, 0.5, strike=1.0, knock_in=days)
    spots = ivi.simulate(jax.random.key(1), model, days, markets, paths=2**15).spot
    truth = mean_of(note_pays(note, days, np.min(spots / markets.spot, -1), markets.discount))
    value, stderr = ivi.price(KEY, model, ivi.WorstOf(note, markets.spot), markets, paths=2**15)
    print(value, stderr, truth)
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=2e-3)
