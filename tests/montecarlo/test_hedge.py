"""`control="hedge"` keeps every mean, and lessens the noise."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.laws import true_greeks, true_price
from tests.support import CALL, KEY, MARKET, MODEL, SPX, assert_agrees, flat, slow, validation

NOTE = ivi.Autocallable([0.25, 0.5, 0.75, 1.0], 100.0, 0.02, 70.0)
CEV = ivi.SpotTable.of(lambda t, s: 10 / s**0.5, np.arange(1, 65) / 64, 100.0)


def test_calls_of_several_maturities_keep_the_schemes_mean():
    calls = ivi.European([90.0, 100.0, 110.0], [[0.25], [1.0]])
    plain, hedged = (
        ivi.price(KEY, SPX, calls, MARKET, paths=2**16, control=x) for x in (None, "hedge")
    )
    assert_agrees(hedged, true_price(SPX, calls, MARKET, steps=32), cap=0.012)
    assert np.median(plain.stderr / hedged.stderr) > 3


@pytest.mark.slow
def test_every_greek_is_quieter_and_keeps_the_schemes_mean():
    plain, hedged = (
        ivi.greeks(KEY, MODEL, CALL, MARKET, paths=2**16, control=x) for x in (None, "hedge")
    )
    assert_agrees(hedged, true_greeks(MODEL, CALL, MARKET, steps=32), cap=flat(plain.stderr) / 1.15)
    assert hedged.stderr.delta < plain.stderr.delta / 4


@pytest.mark.parametrize(
    ("model", "product", "cash", "least"),
    [
        slow(ivi.LocalStochasticVol(*vars(MODEL).values(), CEV), NOTE, None, 1.8, id="lsv"),
        slow(ivi.Bates(*vars(MODEL).values(), 0.5, -0.1, 0.1), CALL, None, 1.5, id="bates"),
        validation(ivi.RoughHeston(0.04, 1.0, 0.04, 0.3, -0.7, 0.1), CALL, None, 2.0, id="rough"),
        validation(MODEL, CALL, ivi.Dividends([0.3, 0.6], [2.0, 2.0]), 1.5, id="dividends"),
        validation(MODEL, ivi.Portfolio([CALL, NOTE], [1, -20]), None, 1.5, id="book"),
    ],
)
def test_other_models_and_products(model, product, cash, least):
    market = MARKET.replace(cash_dividends=cash)
    plain = ivi.price(KEY, model, product, market, paths=2**19)
    value, stderr = ivi.price(
        jax.random.key(1), model, product, market, paths=2**16, control="hedge"
    )
    assert stderr * least < plain.stderr * 8**0.5
    assert_agrees((value, np.hypot(stderr, plain.stderr)), plain.value, cap=2.5 * plain.stderr)


@pytest.mark.slow
def test_under_jit_and_grad_with_other_options():
    options = {"paths": 2**14, "steps": 8, "antithetic": True, "extrapolate": True}

    def value(spot, control):
        result = ivi.price(KEY, MODEL, CALL, MARKET.replace(spot=spot), control=control, **options)
        return result.value, result.stderr

    (hedged, slope), (plain, plain_slope) = (
        jax.jit(jax.value_and_grad(value, has_aux=True), static_argnums=1)(100.0, control)
        for control in ("hedge", None)
    )
    truth = 2 * true_price(MODEL, CALL, MARKET, steps=16) - true_price(MODEL, CALL, MARKET, steps=8)
    assert_agrees(hedged, truth, cap=plain[1])
    np.testing.assert_allclose(slope, plain_slope, 1e-6)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [(MODEL.variance, {}, "needs a spot"), (MODEL, {"scheme": "qe"}, 'would bias scheme "qe"')],
)
def test_where_it_cannot_serve(model, options, cause):
    with pytest.raises(ivi.InputError, match=cause):
        ivi.price(KEY, model, ivi.VarianceSwap(1.0), control="hedge", **options)
