"""Europeans as control variates, for products with no control of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.laws import true_price
from tests.support import (
    CALL,
    KEY,
    MARKET,
    MODEL,
    SPX,
    assert_agrees,
    compilations,
    flat,
    other_models,
    validation,
)

PUT_IN = ivi.Barrier(100.0, 1.0, 80.0, "down-and-in", False)
LATE_CALL = ivi.Payoff(lambda path: jnp.maximum(path.spot[-1] - 100, 0), [0.5, 1.0])
BATES = ivi.Bates(*vars(MODEL).values(), 0.5, -0.1, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("model", [SPX, BATES], ids=["spx", "bates"])
def test_the_mean_is_the_schemes_and_the_error_bar_is_honest(model):
    keys, options = jax.random.split(KEY, 200), {"paths": 4096, "steps": 4, "control": "scheme"}
    value, stderr = np.array([ivi.price(x, model, LATE_CALL, MARKET, **options) for x in keys]).T
    truth = true_price(model, CALL, MARKET, steps=8)
    assert 0.9 <= (abs(value - truth) <= 1.96 * stderr).mean() <= 0.99
    assert_agrees((value.mean(), stderr.mean() / 200**0.5), truth, cap=4e-4)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("product", "gain"),
    [
        (PUT_IN, 10),
        (PUT_IN.replace(strike=[[90], [100]], maturity=[0.5, 1]), np.array([[4, 4], [4, 10]])),
        (ivi.Autocallable([0.25, 0.5, 0.75, 1.0], 100.0, 0.02, 70.0), 2),
    ],
    ids=["knock-in", "broadcast", "autocallable"],
)
def test_they_cut_the_variance_and_keep_the_mean(product, gain):
    plain = ivi.price(jax.random.key(1), SPX, product, MARKET, steps=16)
    quiet = ivi.price(KEY, SPX, product, MARKET, steps=16, control="scheme")
    assert_agrees((quiet.value, np.hypot(quiet.stderr, plain.stderr)), plain.value, cap=0.03)
    assert (gain * quiet.stderr**2 < plain.stderr**2).all()


@pytest.mark.validation
def test_they_leave_the_derivatives_as_they_are():
    options = {"steps": 4, "paths": 4096}
    plain, quiet = (
        ivi.greeks(KEY, SPX, PUT_IN, MARKET, control=x, **options) for x in (None, "scheme")
    )
    np.testing.assert_allclose(flat(quiet.value)[1:], flat(plain.value)[1:], 1e-6, equal_nan=False)
    assert quiet.stderr.price < plain.stderr.price / 2


@pytest.mark.parametrize(
    ("model", "product", "cause"),
    [
        (MODEL, CALL, "no Fourier price of its own"),
        (MODEL, ivi.Portfolio([PUT_IN], [1.0]), "outside a Portfolio"),
        (MODEL.variance, LATE_CALL, "on the spot"),
    ],
)
def test_where_they_cannot_serve(model, product, cause):
    with pytest.raises(ivi.InputError, match=cause):
        ivi.price(KEY, model, product, MARKET, control="scheme")


def test_a_law_that_is_not_known_is_refused_before_any_work():
    local = other_models()["local"]
    with compilations() as seen:
        with pytest.raises(ivi.InputError, match="no transform"):
            ivi.price(KEY, local, ivi.Asian(100.0, [0.5, 1.0]), MARKET, control="model")
        with pytest.raises(ivi.InputError, match='law of scheme "qe" is not known'):
            ivi.price(KEY, MODEL, ivi.Asian(100.0, [0.5, 1.0]), scheme="qe", control="scheme")
    assert seen == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "others", "options"),
    [
        (SPX, [ivi.Portfolio([CALL], [1.0])], {"grid": "by-trade", "steps": 1}),
        validation(
            ivi.PiecewiseHeston(0.04, 2.0, [0.04, 0.09, 0.06], 2.0, -0.7, times=[0.1, 0.3]),
            [PUT_IN, ivi.European(100.0, 2.0)],
            {"steps": 2},
        ),
    ],
    ids=["a book's grid", "steps shared between pieces and a dividend"],
)
def test_the_schemes_law_is_that_of_the_grid_that_is_walked(model, others, options):
    """The plain call has no control, and its paths are others."""
    market = MARKET.replace(cash_dividends=ivi.Dividends([1.5], [2.0]))
    (controlled, *_), (_, plain, *_) = (
        ivi.price(key, model, [LATE_CALL, CALL, *others], market, control="scheme", **options)
        for key in jax.random.split(KEY)
    )
    assert controlled.stderr < plain.stderr / 3
    stderr = np.hypot(controlled.stderr, plain.stderr)
    assert_agrees((controlled.value, stderr), plain.value, cap=0.025)
