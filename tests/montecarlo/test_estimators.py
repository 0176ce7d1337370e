"""Variance reduction, error bars and pricing to a tolerance."""

import jax
import numpy as np
import pytest
from scipy import special

import ivi_jax as ivi
from ivi_jax.analytic.plain_bias import plain_bias
from ivi_jax.montecarlo.estimators.bias import GridBias
from ivi_jax.montecarlo.settings import set_up
from ivi_jax.request.checked import make_request
from ivi_jax.schemes.inversion import standardised_quantile
from tests.oracles.fits import FITS
from tests.oracles.laws import true_price
from tests.support import CALL, CASES, KEY, MARKET, MODEL, assert_agrees, flat, slow, validation

KEYS = jax.random.split(KEY, 200)
ASIAN = ivi.Asian(100.0, [0.25, 0.5, 0.75, 1.0])


def assert_honest(run, truth=None):
    """Without a truth, the mean over all keys stands for it: its error is 14 times smaller."""
    value, stderr = np.array([[flat(part) for part in run(key)] for key in KEYS]).swapaxes(0, 1)
    truth = value.mean(0) if truth is None else flat(truth)
    coverage = (abs(value - truth) <= 1.96 * stderr).mean(0)
    assert ((coverage >= 0.9) & (coverage <= 0.99)).all(), coverage
    return value.mean(0), np.sqrt((stderr**2).mean(0))


@pytest.mark.parametrize(
    ("options", "most_error"),
    [
        ({"conditioning": False}, 0.17),
        ({}, 0.06),
        slow({"antithetic": True}, 0.053),
        ({"sobol": True}, 0.006),
        slow({"extrapolate": True}, 0.1),
        slow({"sobol": True, "extrapolate": True, "antithetic": True}, 0.03),
    ],
    ids=str,
)
def test_error_bars_are_honest(options, most_error):
    coarse, fine = (true_price(MODEL, CALL, MARKET, steps=steps) for steps in (4, 8))
    truth = 2 * fine - coarse if options.get("extrapolate") else coarse
    mean, stderr = assert_honest(
        lambda key: ivi.price(key, MODEL, CALL, MARKET, paths=4096, steps=4, **options), truth
    )
    assert_agrees((mean, stderr / len(KEYS) ** 0.5), truth, cap=most_error / len(KEYS) ** 0.5)


@pytest.mark.slow
def test_the_control_keeps_or_shifts_the_mean_as_stated():
    def run(key, control, paths=4096):
        return ivi.price(key, MODEL, ASIAN, MARKET, paths=paths, steps=2, control=control)

    plain = run(KEY, None, 2**22)
    mean, stderr = assert_honest(lambda key: run(key, "scheme"))
    assert_agrees(plain, mean, cap=0.003)
    assert stderr < 32 * plain.stderr / 10
    geometric = ASIAN.replace(average="geometric")
    bias = true_price(MODEL, geometric, MARKET, steps=2) - true_price(MODEL, geometric, MARKET)
    np.testing.assert_allclose(run(KEY, "scheme").value - run(KEY, "model").value, bias, 1e-9)
    with pytest.raises(ivi.InputError, match="control needs a product on the spot"):
        ivi.price(KEY, MODEL, CALL, control="scheme")


@pytest.mark.parametrize(
    "product",
    [ivi.Digital(100, 1), slow(ivi.Barrier(100, 1, 120, "up-and-out", monitoring=[0.5, 1]))],
    ids=["digital", "barrier"],
)
def test_the_error_bars_of_greeks_are_honest(product):
    assert_honest(lambda key: ivi.greeks(key, MODEL, product, MARKET, paths=8192, steps=2))


@pytest.mark.validation
def test_all_options_together_stay_differentiable():
    options = {"sobol": True, "antithetic": True, "extrapolate": True, "control": "scheme"}

    @jax.jit
    def with_slope(sigma):
        def value(sigma):
            model = MODEL.replace(sigma=sigma)
            return ivi.price(KEY, model, ASIAN, MARKET, paths=2048, steps=1, **options).value

        return jax.value_and_grad(value)(sigma)

    # Sobol paths are drawn by inversion, so one key's estimate has the slope that autodiff gives.
    bumped = (with_slope(0.87)[0] - with_slope(0.85)[0]) / 0.02
    np.testing.assert_allclose(with_slope(0.86)[1], bumped, 1e-3)


def test_the_draw_by_inversion_has_the_inverse_gaussian_quantiles():
    shape, normal = np.meshgrid(np.logspace(-8, 16, 97), np.linspace(-6.3, 6.3, 100))
    e = np.asarray(jax.jit(standardised_quantile)(shape, normal))
    reflected = np.exp(-e * e / 2) * special.erfcx(np.sqrt((e * e + shape) / 2)) / 2
    lower, upper = special.ndtr(e) + reflected, special.ndtr(-e) - reflected
    implied = np.where(normal < 0, special.ndtri(lower), -special.ndtri(upper))
    np.testing.assert_allclose(implied, normal, atol=6e-6, rtol=0)


@pytest.mark.parametrize(
    ("case", "tolerance"), [("case1", 2e-4), slow("case2", 2e-5), validation("case3", 2e-4)]
)
def test_price_to_tolerance_keeps_its_error_against_heston(case, tolerance):
    model, maturity = CASES[case]
    call = ivi.European(1.0, maturity)
    results = [ivi.price_to_tolerance(key, model, call, tolerance=tolerance) for key in KEYS[:50]]
    errors = np.array([result.value for result in results]) - true_price(model, call)
    assert all(result.converged for result in results)
    assert tolerance / 10 < np.sqrt(np.mean(errors**2)) <= tolerance


@pytest.mark.validation
def test_price_to_tolerance_without_a_law_to_lean_on():
    call = ivi.Payoff(lambda path: jax.numpy.maximum(path.spot[-1] - 100, 0), [1.0])
    results = [ivi.price_to_tolerance(key, MODEL, call, MARKET, tolerance=0.1) for key in KEYS[:50]]
    errors = np.array([result.value for result in results]) - true_price(MODEL, CALL, MARKET)
    assert np.sqrt(np.mean(errors**2)) <= 0.1


@pytest.mark.slow
def test_the_bias_that_needs_no_compiling_is_the_fourier_engines_or_none():
    puts = ivi.European(np.array([60.0, 90, 100, 130]), [[0.02], [1.0], [10.0]], False, payment=11)
    found = 0
    for model in [*(ivi.Heston(*fit) for fit in FITS.values()), MODEL.replace(rho=0.5, v0=0.0)]:
        exact = ivi.scheme_price(model, puts, MARKET, steps=8) - ivi.fourier_price(
            model, puts, MARKET
        )
        for (row, column), wanted in np.ndenumerate(exact):
            put = puts.replace(strike=puts.strike[column], maturity=puts.maturity[row])
            if (bias := plain_bias(make_request(model, put, MARKET, steps=8), 1e-5)) is not None:
                assert bias == pytest.approx(wanted, abs=2e-5)
                found += 1
    assert 40 < found < 132


@pytest.mark.parametrize("steps", [3, slow(100)])
def test_the_mean_on_a_padded_grid_is_the_schemes(steps):
    option = ivi.ForwardStart([0.9, 1.0], 0.5, 1.0)
    bias = GridBias(*set_up(MODEL, option, MARKET, grid="graded"), accuracy=1e-9).known(steps).bias
    wanted = true_price(MODEL, option, MARKET, steps, graded=True)
    ours = bias + ivi.fourier_price(MODEL, option, MARKET)
    np.testing.assert_allclose(ours, wanted, 1e-9, equal_nan=False)


@pytest.mark.slow
def test_price_to_tolerance_says_when_its_budget_runs_out():
    with pytest.warns(ivi.IviWarning, match="budget ran out"):
        result = ivi.price_to_tolerance(
            KEY, MODEL, ivi.European(1, 1), tolerance=1e-7, budget=2**18
        )
    assert not result.converged
    truth = true_price(MODEL, ivi.European(1, 1))
    assert_agrees(result, truth + result.bias, cap=1e-4)
