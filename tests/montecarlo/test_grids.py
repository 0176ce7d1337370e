"""Graded grids, the grid that the library chooses, and the bias that it states."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.montecarlo.estimators.bias import fitted_bias
from tests.oracles.contracts import ArithmeticAsianCall, KnockOut
from tests.oracles.finite_differences import solve
from tests.oracles.fits import FITS
from tests.oracles.laws import true_price
from tests.support import (
    CALL,
    DAX,
    KEY,
    MARKET,
    SPX,
    assert_agrees,
    command,
    command_json,
    shared,
    slow,
    validation,
)

MONTH = 30 / 365
LATE = ivi.ForwardStart(1.0, 5.0, 5 + MONTH)
KNOCK_OUTS = [
    ivi.Barrier(100.0, 1.0, 120.0, "up-and-out", [True, False]),
    ivi.Barrier(100.0, 1.0, 80.0, "down-and-out", [True, False]),
]


def by_finite_differences(fit, contract):
    return solve(FITS[fit], contract, 100.0, 0.03, 0.01, levels=(1, 2, 3)).value["price"]


def late_call(path):
    return jnp.maximum(path.spot[-1] - path.spot[-2], 0)


def test_graded_steps_end_where_stated():
    ends = 2 * (1 - (1 - np.arange(1, 5) / 4) ** 2)
    graded = ivi.simulate(KEY, SPX, [2.0], paths=50, steps=4, grid="graded")
    dated = ivi.simulate(KEY, SPX, ends, paths=50)
    np.testing.assert_allclose(graded.variance[:, 0], dated.variance[:, -1], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("model", [SPX, ivi.RoughHeston(0.0244, 1.92, 0.0766, 1.2, -0.615, 0.354)])
def test_a_graded_grid_has_its_exact_law(model):
    options = {"steps": 4, "grid": "graded"}
    truth = ivi.scheme_price(model, LATE, MARKET, **options)
    assert_agrees(ivi.price(KEY, model, LATE, MARKET, **options), truth, cap=0.005)
    assert abs(ivi.scheme_price(model, LATE, MARKET, steps=4) - truth) > 0.05


@pytest.mark.slow
def test_steps_alone_keep_the_even_grid_and_a_european_keeps_32():
    given, exact = ivi.scheme_price(SPX, LATE, steps=32), true_price(SPX, LATE)
    assert given / exact == pytest.approx(1.21, abs=0.005)
    assert ivi.scheme_price(SPX, CALL, MARKET) == ivi.scheme_price(SPX, CALL, MARKET, steps=32)
    with pytest.raises(ivi.InputError, match="grid must be one of None, 'even', 'graded'"):
        ivi.price(KEY, SPX, CALL, grid="fine")


@pytest.mark.parametrize(
    "product",
    [
        ivi.ForwardStart([[0.95], [1.0], [1.05]], [1, 5], [1 + MONTH, 5 + MONTH]),
        slow(ivi.RealisedVarianceSwap(np.arange(1, 13) / 12)),
        slow(ivi.VarianceOption(0.04, 1.0, [True, False])),
        slow(ivi.Digital([80, 100, 110], 1.0)),
    ],
    ids=lambda product: type(product).__name__,
)
def test_the_default_grid_is_within_two_percent_on_every_real_fit(product):
    for fit in FITS.values():
        model = ivi.Heston(*fit)
        ours, truth = (f(model, product, MARKET) for f in (ivi.scheme_price, ivi.fourier_price))
        np.testing.assert_allclose(ours, truth, 0.02)


@pytest.mark.parametrize("model", [SPX, slow(DAX)], ids=["spx", "dax"])
def test_a_forward_starting_cliquet_at_the_default_settings(model):
    times = 5 + MONTH * np.arange(4)
    cliquet = ivi.Payoff(lambda path: jnp.maximum(jnp.diff(path.spot), 0).sum(), times)
    legs = true_price(model, ivi.ForwardStart(1.0, times[:-1], times[1:]))
    truth = legs.sum()
    assert_agrees(ivi.price(KEY, model, cliquet), truth, cap=0.005 * truth, slack=0.02 * truth)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [x if x == "spx" else validation(x) for x in FITS])
def test_continuous_barriers_at_the_default_settings(fit):
    for option in KNOCK_OUTS:
        terms = 100.0, 1.0, option.barrier, option.kind
        truth = np.array([by_finite_differences(fit, KnockOut(*terms, x)) for x in (True, False)])
        estimate = ivi.price(KEY, ivi.Heston(*FITS[fit]), option, MARKET)
        assert_agrees(estimate, truth, cap=0.02 * truth, slack=0.02 * truth)


@pytest.mark.validation
@pytest.mark.parametrize("option", [KNOCK_OUTS[0], KNOCK_OUTS[1]], ids=lambda option: option.kind)
def test_extrapolated_barrier_greeks_match_the_reference_table(option):
    table = np.genfromtxt(
        shared("reference/barriers_on_real_fits.csv"), None, delimiter=",", names=True
    )
    for model, fit in ((SPX, "spx"), (DAX, "dax")):
        rows = table[(table["fit"] == fit) & (table["kind"] == option.kind)]
        rows = np.sort(rows, order="is_call")[::-1]
        truth = np.array([rows[n] for n in ("price", "delta", "gamma", "vega", "time_theta")])
        value, stderr = ivi.greeks(KEY, model, option, MARKET, steps=16, extrapolate=True)
        caps, slack = np.repeat([0.06, 0.006, 0.002, 0.2, 0.1], 2), 0.02 * abs(truth).ravel()
        assert_agrees((value[:5], stderr[:5]), truth, cap=caps, slack=slack)


@pytest.mark.parametrize(
    ("product", "cure"),
    [
        (ivi.Payoff(late_call, [*np.linspace(0.1, 1, 14), 10, 10 + 1 / 365]), 'grid="graded"'),
        (ivi.Barrier(100.0, 20.0, 110.0, "up-and-out"), "price_to_tolerance"),
    ],
    ids=["long wait", "long barrier"],
)
def test_a_default_grid_that_is_far_too_coarse_warns(product, cure):
    with pytest.warns(ivi.IviWarning, match=rf"too coarse.*steps=\d+.*{cure}"):
        jax.eval_shape(lambda key: ivi.price(key, SPX, product, MARKET), KEY)
    jax.eval_shape(lambda key: ivi.price(key, SPX, product, MARKET, steps=32), KEY)


@pytest.mark.parametrize("order", [0.5, 0.75, 1.0])
def test_the_order_of_convergence_is_read_from_the_runs(order):
    steps, noise = np.array([8, 16, 32]), 2e-3
    draws = np.random.default_rng(0).normal(0, noise, (3, 4000))
    runs = [
        ivi.Estimate(5 + (8 / n) ** order + e, noise + 0 * e)
        for n, e in zip(steps, draws, strict=True)
    ]
    bias, stderr = fitted_bias(steps, runs, 8, 1.1)
    assert bias.mean() == pytest.approx(1, abs=0.01)
    assert 0.9 < (abs(bias - 1) < 2 * stderr).mean() < 0.999


@pytest.mark.slow
def test_the_command_states_a_bias_that_falls_slowly():
    """A Brownian bridge, which QE uses, converges more slowly than the scheme's weak order."""
    terms = "--product", "barrier", "--kind", "down-and-out", "--strike", 99, "--barrier", 99
    options = "--spot", 100, "--steps", 4, "--scheme", "qe-martingale"
    (row,) = command_json("price", "case2", *terms, *options)["results"]
    assert row["price"] - 1 > 0.3
    assert 0.7 < row["bias"] / (row["price"] - 1) < 1.5


def test_the_command_shows_the_grid_that_it_chose():
    terms = "--product", "forward-start", "--start", 1, "--maturity", 2
    run = command("price", "case2", *terms, "--paths", 64, "--no-bias", "--json")
    expected = {"paths": 64, "steps": 256, "grid": "graded", "scheme": "ivi"}
    assert json.loads(run.out)["simulation"] == expected


@pytest.mark.validation
@pytest.mark.parametrize("name", ["barrier", "asian", "payoff"])
def test_price_to_tolerance_states_its_error_on_real_fits(name):
    quarters = (0.25, 0.5, 0.75, 1.0)
    for fit in ("spx", "dax", "spx-yahoo"):
        model = ivi.Heston(*FITS[fit])
        if name == "barrier":
            product, tolerance = ivi.Barrier(100.0, 1.0, 120.0, "up-and-out"), 0.25
            truth = by_finite_differences(fit, KnockOut(100.0, 1.0, 120.0, "up-and-out"))
        elif name == "asian":
            product, tolerance = ivi.Asian(100.0, quarters), 0.05
            truth = by_finite_differences(fit, ArithmeticAsianCall(100.0, quarters))
        else:
            product, tolerance = ivi.Payoff(late_call, [5, 5 + MONTH]), 0.3
            truth = true_price(model, LATE, MARKET)
        results = [
            ivi.price_to_tolerance(key, model, product, MARKET, tolerance=tolerance)
            for key in jax.random.split(KEY, 8)
        ]
        errors = np.array([result.value - truth for result in results])
        stated = np.array([np.hypot(result.stderr, result.bias) for result in results])
        assert all(result.converged for result in results)
        assert abs(errors).max() <= tolerance
        assert np.mean(stated**2) >= 0.7**2 * np.mean(errors**2)
