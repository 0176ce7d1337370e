"""One contract for every scheme, and what each promises beyond it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from ivi_jax.models.base import process_of
from ivi_jax.schemes import SCHEMES
from tests.oracles.laws import true_greeks, true_price
from tests.support import (
    CALL,
    CASES,
    KEY,
    MARKET,
    MODEL,
    assert_agrees,
    flat,
    mean_of,
    over_keys,
    slow,
    validation,
)

each_scheme = pytest.mark.parametrize(
    "scheme", [validation(name) if name == "exact" else name for name in SCHEMES]
)
MILD = ivi.Heston(0.05, 1.5, 0.04, 0.3, -0.6)
EDGES = [{"v0": 0.0}, {"theta": 0.0}, {"kappa": 0.0}, {"sigma": 0.0}, {"rho": -1.0}, {"rho": 1.0}]


@each_scheme
def test_paths_keep_the_contract(scheme):
    def run(model):
        return ivi.simulate(KEY, model, [0.5, 1], MARKET, paths=50_000, steps=40, scheme=scheme)

    hard = [model for model, _ in CASES.values()] + [MODEL.replace(**edge) for edge in EDGES]
    for model in [*hard, MODEL.replace(v0=0.0, theta=0.0)]:
        paths = run(model)
        assert np.isfinite(flat(paths)).all()
        assert (paths.variance >= 0).all()
        assert (np.diff(paths.integrated_variance, prepend=0) >= 0).all()
    for model in (MILD, MILD.replace(sigma=0.0)):
        _, variance, u, z, spot = (np.asarray(field)[..., -1] for field in run(model))
        # The dynamics hold on each path, Z is a martingale with bracket U, and prices converge.
        balance = model.v0 + model.kappa * (model.theta - u) + model.sigma * z
        np.testing.assert_allclose(variance, np.maximum(balance, 0), atol=1e-5)
        assert_agrees(mean_of(np.c_[z, z * z - u]), [0, 0], cap=1e-3, slack=1e-4)
        payoffs = np.exp(-0.03) * np.maximum(spot - 100, 0)
        truth = ivi.fourier_price(model, CALL, MARKET)
        assert_agrees(mean_of(payoffs), truth, cap=0.07, slack=0.02)


@pytest.mark.parametrize("scheme", [x if x in ("ivi", "qe") else slow(x) for x in SCHEMES])
def test_delta_works_and_an_invalid_derivative_raises(scheme):
    def value(model, spot):
        market = MARKET.replace(spot=spot)
        return ivi.price(KEY, model, CALL, market, paths=1000, steps=4, scheme=scheme).value

    with_delta = jax.jit(jax.value_and_grad(lambda spot: value(MODEL, spot)))
    bumped = (with_delta(100.001)[0] - with_delta(99.999)[0]) / 0.002
    assert float(with_delta(100.0)[1]) == pytest.approx(float(bumped), rel=1e-5)
    if not scheme.startswith("ivi"):
        with pytest.raises(ivi.InputError, match=f'"{scheme}" has no valid.*scheme="ivi"'):
            jax.grad(value)(MODEL, 100.0)


@pytest.mark.slow
def test_greeks_keep_what_qe_can_give():
    with pytest.warns(ivi.IviWarning, match="no valid pathwise derivative"):
        value, stderr = ivi.greeks(KEY, MODEL, CALL, MARKET, paths=2**16, scheme="qe")
    assert np.isnan([value.vega, value.theta, value.model.sigma, stderr.model.kappa]).all()
    truth = true_greeks(MODEL, CALL, MARKET)
    kept = [[g.delta, g.gamma, g.rho, g.model.rho] for g in (value, stderr, truth)]
    assert_agrees(kept[:2], kept[2], cap=0.01 * abs(flat(kept[2])) + [0, 0, 0, 0.05])


def test_eulers_derivative_is_given_under_the_feller_condition():
    def value(key, sigma):
        model = MILD.replace(sigma=sigma)
        return ivi.price(key, model, CALL, MARKET, paths=2**14, steps=8, scheme="euler").value

    @jax.jit
    def excess(key):
        return jax.grad(value, 1)(key, 0.2) - (value(key, 0.21) - value(key, 0.19)) / 0.02

    assert_agrees(over_keys(excess), 0.0, cap=0.03)


@pytest.mark.slow
def test_the_simple_scheme_is_remark_1_2():
    model, dt = ivi.SquareRoot(0.04, 0.1, -1.5, 0.7), 0.5
    paths = ivi.simulate(KEY, model, [dt], paths=200_000, scheme="ivi-simple")
    u, z = paths.integrated_variance, paths.martingale
    alpha, sigma, room = model.v0 * dt + model.a * dt**2 / 2, model.c * dt, 1 - model.b * dt
    np.testing.assert_allclose(z, (room * u - alpha) / sigma, atol=1e-12)
    mean, shape = alpha / room, (alpha / sigma) ** 2
    truth = np.array([mean, 1 / mean + 1 / shape])
    assert_agrees(mean_of(np.c_[u, 1 / u]), truth, cap=0.005 * truth)
    options = {"steps": 3, "scheme": "ivi-simple"}
    exact = ivi.scheme_price(MODEL, CALL, MARKET, **options)
    assert_agrees(ivi.price(KEY, MODEL, CALL, MARKET, **options), exact, cap=0.02)


@pytest.mark.parametrize(
    ("scheme", "model", "message"),
    [
        ("ivi-simple", ivi.SquareRoot(0.1, 0.1, 2.0, 0.5), "1 - b dt > 0: use steps=3"),
        ("qe", MODEL.replace(sigma=1e-9), "drift error"),
        ("alfonsi", MODEL.replace(sigma=1e-9), "drift error"),
        ("qe-martingale", MODEL.replace(sigma=3.0, rho=0.9), "martingale correction exists"),
    ],
)
def test_a_step_that_a_scheme_cannot_take_is_refused(scheme, model, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.simulate(KEY, model, [1.0], paths=10, scheme=scheme)


@pytest.mark.parametrize(
    ("scheme", "theirs"),
    [
        ("qe", ql.HestonProcess.QuadraticExponential),
        ("qe-martingale", ql.HestonProcess.QuadraticExponentialMartingale),
    ],
)
@pytest.mark.parametrize("start", [0.001, 0.04, 3.0])
def test_a_qe_step_is_quantlibs_on_the_same_random_numbers(scheme, theirs, start):
    model, dt = MODEL.replace(v0=start), 0.25
    process, stepper = quantlib.process(model, ivi.Market(), theirs), SCHEMES[scheme]
    normals = jnp.linspace(-3, 3, 13)
    noise = ivi.Noise(normals, jax.scipy.special.ndtr(-normals))
    step = stepper.step(
        stepper.init(process_of(model).dynamics(), jnp.array(dt)), start + 0 * normals, noise
    )
    drift = 0.0 if step.drift is None else step.drift
    u = step.integrated_variance
    log_spot = model.rho * step.martingale - u / 2 + drift + 0.3 * np.sqrt((1 - model.rho**2) * u)
    truth = np.array([list(process.evolve(0, [1, start], dt, [0.3, n])) for n in normals.tolist()])
    np.testing.assert_allclose(np.c_[np.exp(log_spot), step.variance], truth, 1e-6, 1e-7)


def alfonsi_call_without_noise(model, steps):
    """Above its threshold a step has six outcomes, so the whole tree can be summed."""
    scheme = SCHEMES["alfonsi"]
    constants = scheme.init(process_of(model).dynamics(), jnp.array(1 / steps))
    outcomes = np.array(list(itertools.product([-1.0, 1.0], [0.1, 0.5, 0.9])))
    chances = np.tile([1 / 12, 1 / 3, 1 / 12], 2)

    @jax.jit
    def call():
        variance, drift, spread, weight = (jnp.array([x]) for x in (model.v0, 0.0, 0.0, 1.0))
        for _ in range(steps):
            step = scheme.step(constants, variance[:, None], ivi.Noise(*outcomes.T))
            drift = drift[:, None] + model.rho * step.martingale - step.integrated_variance / 2
            spread = spread[:, None] + (1 - model.rho**2) * step.spot_variance
            tree = step.variance, drift, spread, weight[:, None] * chances
            variance, drift, spread, weight = (part.ravel() for part in tree)
        d2, cdf = drift / jnp.sqrt(spread), jax.scipy.special.ndtr
        return weight @ (jnp.exp(drift + spread / 2) * cdf(d2 + jnp.sqrt(spread)) - cdf(d2))

    return call()


def test_alfonsi_is_of_second_order():
    model = ivi.Heston(0.09, 1.0, 0.04, 0.2, -0.5)
    truth = true_price(model, ivi.European(1.0, 1.0))
    coarse, fine = (alfonsi_call_without_noise(model, steps) - truth for steps in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_alfonsi_matches_two_moments_below_its_threshold():
    v0, a, b, c = vars(MODEL.variance).values()
    end = ivi.simulate(KEY, MODEL.variance, [1.0], paths=400_000, scheme="alfonsi").variance
    e1 = np.expm1(b) / b
    mean = v0 * np.exp(b) + a * e1
    truth = [mean, mean**2 + c * c * e1 * (a * e1 / 2 + v0 * np.exp(b))]
    assert len(np.unique(end)) == 2
    assert_agrees(mean_of(np.c_[end, end**2]), truth, cap=2e-4)
