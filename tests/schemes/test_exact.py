"""`scheme="exact"`: with one step between dates, prices are the model's own."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import ivi_jax as ivi
from ivi_jax.numerics.variates import gamma, poisson
from ivi_jax.schemes.exact import _first_terms, _later_terms
from tests.oracles import contracts, finite_differences
from tests.oracles.fits import FITS
from tests.oracles.laws import true_price
from tests.support import (
    CALL,
    CASES,
    KEY,
    MARKET,
    MODEL,
    SPX,
    assert_agrees,
    command_json,
    other_models,
    slow,
    validation,
)

MODELS = CASES | {name: (ivi.Heston(*fit), 1.0) for name, fit in FITS.items()}
EXACT = {"scheme": "exact", "sobol": True, "paths": 2**17}
NORMALS = special.ndtri((np.arange(2**18) + 0.5) / 2**18).astype("f")


@pytest.mark.parametrize("mean", [0.0, 0.5, 7.9, 8.1, 100.0])
def test_a_poisson_count_is_its_quantile(mean):
    count, excess = jax.jit(poisson)(np.float32(mean) + 0 * NORMALS, NORMALS)
    assert np.mean(count != stats.poisson.ppf(special.ndtr(NORMALS.astype(float)), mean)) < 1e-3
    np.testing.assert_allclose(excess, count - np.float32(mean), atol=1e-5)


@pytest.mark.parametrize("shape", [1e-3, 0.5, 3.0, 1e4])
def test_a_gamma_variate_is_a_raised_ones_quantile_scaled_down(shape):
    normals = np.linspace(-3, 3, 61)
    found = gamma(np.float32(shape), np.float32(normals), np.float32(0.999))
    truth = special.gammaincinv(shape + 1, special.ndtr(normals)) * 0.999 ** (1 / shape)
    np.testing.assert_allclose(found, [truth, truth - shape], 2e-7, 1e-4 * (1 + shape) ** 0.5)


@pytest.mark.parametrize("x", [0.1, 3.0, 30.0, 300.0, 10 + 10j])
def test_the_quadrature_sums_a_series_like_ours(x):
    k, weights = np.hstack([_first_terms(), _later_terms()])
    truth = (x / 2 / np.tanh(x / 2) - 1) / (2 * x * x)
    assert weights @ (1 / (x * x + (2 * np.pi * k) ** 2)) == pytest.approx(truth, 2e-4)


def products_to(maturity):
    strikes = np.array([0.8, 1.0, 1.2])
    return [
        ivi.European(100 * strikes, maturity),
        ivi.ForwardStart(strikes, 0.9 * maturity, maturity),
        ivi.Asian(100 * strikes, maturity * np.arange(1, 5) / 4, average="geometric"),
    ]


@pytest.mark.parametrize("kind", [0, slow(1), slow(2)], ids=["european", "forward", "asian"])
def test_one_step_is_enough_on_the_real_fits_and_the_papers_cases(kind):
    for model, maturity in MODELS.values():
        product = products_to(maturity)[kind]
        found = ivi.price(KEY, model, product, MARKET, **EXACT)
        assert_agrees(found, true_price(model, product, MARKET), cap=0.02)


@pytest.mark.validation
@pytest.mark.parametrize("name", MODELS)
def test_an_arithmetic_asian_agrees_with_finite_differences(name):
    model, maturity = MODELS[name]
    fixings = tuple(maturity * np.arange(1, 5) / 4)
    contract = contracts.ArithmeticAsianCall(100.0, fixings)
    value, error = finite_differences.solve(
        tuple(vars(model).values()), contract, 100.0, 0.03, 0.01
    )
    found = ivi.price(KEY, model, ivi.Asian(100.0, fixings), MARKET, **EXACT)
    assert_agrees(found, value["price"], cap=0.04, slack=error["price"])


@pytest.mark.parametrize(
    "model",
    [
        slow(ivi.Bates(*FITS["spx"], 0.3, -0.15, 0.2)),
        slow(ivi.PiecewiseHeston(0.03, [1, 9], [0.02, 0.1], [2, 0.5], [-0.9, 0.3], [0.4])),
    ],
    ids=["bates", "piecewise"],
)
def test_jumps_and_breaks(model):
    assert_agrees(
        ivi.price(KEY, model, CALL, MARKET, **EXACT), ivi.fourier_price(model, CALL, MARKET), 0.01
    )


@pytest.mark.parametrize("precision", ["float64", slow("float32")], indirect=True)
def test_a_quiet_variance_and_a_short_step_lose_no_digits(precision):
    for sigma, maturity in (0.0, 1.0), (1e-4, 1.0), (0.3, 1e-4):
        model, call = MODEL.replace(sigma=sigma), CALL.replace(maturity=maturity)
        calls = call.replace(strike=np.full(3, 100.0))
        with jax.enable_x64(True):
            truth = np.asarray(ivi.fourier_price(model, call, MARKET))
        found = ivi.price(KEY, model, calls, MARKET, **EXACT)
        assert_agrees(found, [truth] * 3, cap=1e-3 * truth, slack=2e-5)


def test_what_it_cannot_do_is_refused_by_name():
    for name in "rough", "local", "lsv":
        with pytest.raises(ivi.InputError, match='scheme "exact" cannot simulate'):
            ivi.price(KEY, other_models()[name], CALL, MARKET, scheme="exact")
    with pytest.raises(ivi.InputError, match="limit of 300 on kappa dt: use steps=2"):
        ivi.price(KEY, MODEL.replace(kappa=400.0), CALL, MARKET, scheme="exact")
    with pytest.raises(ivi.InputError, match="scheme must be one of"):
        ivi.price_to_tolerance(KEY, MODEL, CALL, MARKET, tolerance=0.1, scheme="qe")


@pytest.mark.parametrize(
    ("product", "scheme"),
    [
        slow(CALL, "exact"),
        validation(ivi.ForwardStart(1.0, 0.9, 1.0), "exact"),
        validation(ivi.Asian(100.0, np.arange(1, 53) / 52, average="geometric"), "ivi"),
    ],
)
def test_a_tolerance_is_met_by_the_fastest_scheme(product, scheme):
    found = ivi.price_to_tolerance(KEY, SPX, product, MARKET, tolerance=0.005, scheme="fastest")
    assert (found.converged, found.settings.get("scheme", "ivi")) == (True, scheme)
    assert_agrees(found, true_price(SPX, product, MARKET) + found.bias, cap=0.005)


@pytest.mark.slow
def test_the_command_takes_one_step_and_reports_no_bias():
    found = command_json("price", "case3", "--scheme", "exact")
    (row,), model = found["results"], CASES["case3"][0]
    assert found["simulation"]["steps"] == 1
    assert "bias" not in row
    assert_agrees((row["price"], row["stderr"]), true_price(model, ivi.European(1.0, 10.0)), 2e-4)


# From chasethedevil.github.io/post/not-so-great-new-scheme-heston, where it is worth 0.019454.
CRITICISED = ivi.Heston(0.0718, 1.542, 0.0762, 0.582, -0.352), ivi.ForwardStart(1.4, 0.875, 1.0)


def test_few_steps_of_ivi_get_a_late_forward_start_wrong_and_the_default_grid_does_not():
    grids = {}, {"steps": 4}, {"steps": 256, "graded": True}
    found = [true_price(*CRITICISED, ivi.Market(100.0), **grid) for grid in grids]
    assert found == pytest.approx([0.019454, 0.01286, 0.01933], abs=5e-6)


@pytest.mark.validation
@pytest.mark.parametrize("options", [{}, {"scheme": "exact"}])
def test_that_forward_start_is_simulated_rightly(options):
    assert_agrees(ivi.price(KEY, *CRITICISED, ivi.Market(100.0), **options), 0.019454, cap=2e-4)


@pytest.mark.validation
def test_that_is_because_long_steps_of_ivi_leave_the_variance_too_narrow():
    each = {"steps": 4}, {"scheme": "exact"}
    paths = (ivi.simulate(KEY, CRITICISED[0], [0.875], paths=2**18, **x) for x in each)
    assert [float(x.variance.std()) for x in paths] == pytest.approx([0.073, 0.087], abs=0.002)
