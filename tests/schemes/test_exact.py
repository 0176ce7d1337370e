"""`scheme="exact"`: with one step between dates, prices are the model's own."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import ivi_jax as ivi
from ivi_jax.models.base import process_of
from ivi_jax.numerics.variates import gamma, poisson
from ivi_jax.schemes.exact import Exact, _first_terms, _later_terms
from tests.oracles import contracts, finite_differences
from tests.oracles.fits import FITS
from tests.oracles.laws import heston_interval, true_price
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
WILD = ivi.Heston(0.02, 0.2, 0.02, 3.0, 0.0)  # One step of ten years would be 0.1% low.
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


def log_moment_of_a_step(fit, years, z):
    """log E[(S / forward)^z], from the scheme's own constants, with perfect variates."""
    v0, kappa, _, sigma, rho = fit
    law = jax.tree.map(np.asarray, Exact().init(process_of(ivi.Heston(*fit)).dynamics(), years))
    in_u, count = z * (rho * kappa / sigma - 0.5 + z * (1 - rho**2) / 2), law.rate * v0
    scale, weight, rate = law.terms
    # The last draw is taken as two with the same mean and variance: for V + V', and for the shape.
    by_ends, by_shape = (
        2 * mean * in_u / (1 + np.sqrt(1 - 2 * in_u * variance * law.reach**2 / mean))
        for mean, variance in zip(law.rest, law.rest_variance, strict=True)
    )
    by_ends += (rate * scale * in_u / (1 - scale * in_u)).sum(0)
    by_shape -= (weight * special.log1p(-scale * in_u)).sum(0)
    of_end = -special.log1p(-(by_ends + z * rho / sigma) * law.scale)
    joint = by_ends * v0 + law.shape * (by_shape + of_end) + count * np.expm1(2 * by_shape + of_end)
    # Z is centred on the means of V' and of U.
    end = law.scale * (law.shape + count)
    per_ends, per_shape = np.add(law.terms.sums(), law.rest)
    u = per_ends * (v0 + end) + per_shape * (law.shape + 2 * count)
    return joint - z * rho * (end + kappa * u) / sigma


@pytest.fixture
def bias_of_a_step(monkeypatch):
    """A European's largest, in units of the spot: Lewis's formula for the gap between two laws."""
    monkeypatch.setattr("ivi_jax.schemes.exact._plain", lambda x: x)
    t, spacing = np.linspace(0, 12, 8001, retstep=True)
    z, strikes = 0.5 + 0.5j * np.sinh(t), np.array([[0.7], [1.0], [1.4]])

    def bias(fit, years):
        phi, psi = heston_interval(fit, years, z, 0.0)
        gap = np.exp(phi + psi * fit[0]) - np.exp(log_moment_of_a_step(fit, np.array([years]), z))
        each = np.trapezoid((gap * strikes ** (1 - z)).real * 2 / np.cosh(t), dx=spacing) / np.pi
        return abs(each).max()

    return bias


@pytest.mark.parametrize("years", [1 / 365, 1.0, 5.0])
def test_the_series_leaves_a_european_almost_no_bias(years, bias_of_a_step):
    for name, fit in FITS.items():
        assert bias_of_a_step(fit, years) < 2e-6, name


def test_the_limit_on_a_step_is_what_keeps_a_wild_variance_unbiased(bias_of_a_step):
    refused, longest = (bias_of_a_step(tuple(vars(WILD).values()), x) for x in (10.0, 1 / 3))
    assert 30 * longest < 2e-6 < refused, (longest, refused)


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
    with pytest.raises(ivi.InputError, match=r"limit of 100 on sigma\^2 dt .*: use steps=30 "):
        ivi.price(KEY, WILD, CALL.replace(maturity=10.0), MARKET, scheme="exact")
    with pytest.raises(ivi.InputError, match="limit of 10 on b dt: use steps=4"):
        ivi.simulate(KEY, ivi.SquareRoot(0.04, 0.04, 4.0, 0.1), [10.0], paths=8, scheme="exact")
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


@pytest.mark.validation
def test_a_wild_variance_gets_the_steps_that_it_needs():
    call = CALL.replace(maturity=10.0)
    terms = WILD, call, ivi.Market(100.0)
    found = ivi.price_to_tolerance(KEY, *terms, tolerance=0.005, scheme="exact")
    assert found.settings["steps"] == 32
    assert_agrees(found, true_price(*terms), cap=0.005)


@pytest.mark.validation
@pytest.mark.parametrize("scheme", ["exact", "ivi"])
@pytest.mark.parametrize(("fit", "put"), [("spx", (60.0, 1 / 12)), ("optionmetrics", (70.0, 0.02))])
def test_a_tolerance_holds_for_a_put_that_few_paths_reach(fit, put, scheme):
    terms = MODELS[fit][0], ivi.European(*put, is_call=False), ivi.Market(100.0)
    keys, options = jax.random.split(KEY, 100), {"tolerance": 1e-4, "scheme": scheme}
    values = np.array([ivi.price_to_tolerance(key, *terms, **options).value for key in keys])
    error = np.sqrt(np.mean((values - ivi.fourier_price(*terms)) ** 2))
    assert error < 1.2e-4  # With 100 keys it is itself known to 7% at best.


@pytest.mark.slow
def test_a_tolerance_past_five_digits_is_not_claimed():
    terms = ivi.Heston(0.04, 10.0, 0.09, 1e-4, -0.9), ivi.VarianceSwap(30.0)
    with pytest.warns(ivi.IviWarning, match="only five digits"):
        exact = ivi.price_to_tolerance(KEY, *terms, tolerance=5e-7, scheme="exact")
    assert (exact.converged, exact.settings["paths"]) == (False, 2**12)
    found = ivi.price_to_tolerance(KEY, *terms, tolerance=5e-7, scheme="fastest")
    assert (found.converged, "scheme" in found.settings) == (True, False)
    assert_agrees(found, 0.09 * 30 + (0.04 - 0.09) / 10, cap=5e-7)


@pytest.mark.validation
def test_past_five_digits_the_exact_scheme_still_gives_those_five():
    call = CALL.replace(strike=50.0)
    with pytest.warns(ivi.IviWarning, match="only five digits"):
        found = ivi.price_to_tolerance(KEY, MODEL, call, MARKET, tolerance=1e-7, scheme="exact")
    assert_agrees(found, truth := true_price(MODEL, call, MARKET), cap=1.01e-5 * truth)


@pytest.mark.parametrize("scheme", ["exact", "qe"])
def test_the_derivative_in_a_dividends_time_is_refused(scheme):
    def value(times):
        market = MARKET.replace(cash_dividends=ivi.Dividends(times, [5.0]))
        return ivi.price(KEY, MODEL, CALL, market, paths=64, steps=1, scheme=scheme).value

    with pytest.raises(ivi.InputError, match="no valid pathwise derivative in time"):
        jax.eval_shape(jax.grad(value), np.array([0.5]))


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
