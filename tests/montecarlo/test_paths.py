"""The paper's Theorem 1.3 and Propositions 1.4 and 1.5, and the rest of `simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import ivi_jax as ivi
from tests.oracles.laws import true_price
from tests.support import KEY, MARKET, MODEL, assert_agrees, flat, mean_of, over_keys

BASE = MODEL.variance
PROCESSES = {
    "case 2": BASE,
    "a = 0": BASE.replace(a=0.0),
    "v0 = 0": BASE.replace(v0=0.0),
    "v0 = a = 0": BASE.replace(v0=0.0, a=0.0),
    "b = 0": BASE.replace(b=0.0),
    "b > 0": BASE.replace(b=1.5),
    "b very negative": BASE.replace(b=-5000.0, a=200.0),
    "c = 0": BASE.replace(c=0.0),
    "c < 0": BASE.replace(c=-0.86),
}
each_process = pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES)
DAILY = np.arange(253) / 252


def means(process, time):
    """E[V] and E[U], from their differential equation."""
    v0, a, b, _ = vars(process).values()
    solution = integrate.solve_ivp(
        lambda _, y: [a + b * y[0], y[0]], (0, time), [v0, 0], "Radau", rtol=1e-11, atol=1e-14
    )
    return solution.y[:, -1]


@each_process
def test_theorem_1_3_variance_is_never_negative(process, precision):
    paths = ivi.simulate(KEY, process, DAILY, paths=2000)
    assert paths.variance.dtype == precision
    assert np.isfinite(flat(paths)).all()
    assert (paths.variance >= 0).all()
    assert (np.diff(paths.integrated_variance) >= 0).all()


@pytest.mark.parametrize("rho", [-1.0, 1.0])
def test_perfect_correlation_leaves_the_spot_no_noise_of_its_own(rho, precision):
    paths = ivi.simulate(KEY, MODEL.replace(rho=rho), DAILY, paths=2000)
    expected = np.exp(rho * paths.martingale - paths.integrated_variance / 2)
    np.testing.assert_allclose(paths.spot, expected, 2e-5, equal_nan=False)


@each_process
def test_paths_obey_the_differential_equation(process):
    paths = ivi.simulate(KEY, process, DAILY, paths=2000)
    v0, a, b, c = vars(process).values()
    expected = v0 + a * DAILY + b * paths.integrated_variance + c * paths.martingale
    np.testing.assert_allclose(paths.variance, expected, atol=1e-10)


@each_process
def test_proposition_1_4_one_step_has_the_exact_means(process):
    paths = ivi.simulate(KEY, process, [0.5], paths=400_000)
    samples = np.hstack([paths.variance, paths.integrated_variance, paths.martingale])
    assert_agrees(mean_of(samples), np.r_[means(process, 0.5), 0], cap=1e-3, slack=1e-10)


@pytest.mark.parametrize("name", ["case 2", "a = 0", "v0 = 0", "b > 0", "c < 0"])
@pytest.mark.parametrize("w", [-30.0, 40j, -5 - 20j])
def test_proposition_1_5_one_step_has_the_stated_transform(name, w):
    v0, a, b, c = vars(PROCESSES[name]).values()
    growth = np.expm1(b * 0.5) / b
    sigma = c * growth
    psi = (1 - np.sqrt(1 - 2 * w * sigma**2 + 0j)) / (c * sigma)
    exact = np.exp(a * c / (sigma * b) * (growth - 0.5) * psi + psi * v0)
    paths = ivi.simulate(KEY, PROCESSES[name], [0.5], paths=400_000)
    samples = np.exp(w * np.asarray(paths.integrated_variance) + 0j)
    assert_agrees(mean_of(np.hstack([samples.real, samples.imag])), [exact.real, exact.imag], 1e-3)


def test_spot_has_the_schemes_law_on_an_uneven_grid():
    rates = ivi.Curve([0.5, 2.0], [0.02, 0.05])
    market, times = ivi.Market(100, rates, 0.01), np.array([0.0, 0.1, 1.25])
    paths = ivi.simulate(KEY, MODEL, times, market, paths=400_000, steps=3)
    assert (paths.spot[:, 0] == 100).all()
    forwards = 100 * np.exp((np.array([0.02, 0.02, 0.035]) - 0.01) * times)
    assert_agrees(mean_of(paths.spot), forwards, cap=0.05)
    puts = [ivi.European(100, time, False) for time in times[1:]]
    payoffs = market.discount(times[1:]) * np.maximum(100 - paths.spot[:, 1:], 0)
    truth = [true_price(MODEL, put, market, steps=3, others=times) for put in puts]
    assert_agrees(mean_of(payoffs), truth, cap=0.03)


def test_a_key_gives_the_same_paths_whatever_their_number_and_with_or_without_time_zero():
    few = ivi.simulate(KEY, MODEL, [1], paths=5, steps=2)
    many = ivi.simulate(jax.random.PRNGKey(0), MODEL, [0, 1], paths=70_000, steps=2)
    np.testing.assert_allclose(few.spot[:, 0], many.spot[:5, 1], 1e-6)
    assert len(np.unique(many.spot[:, 1])) == 70_000


@jax.jit
def laplace_slopes(key, process):
    def transform(process):
        paths = ivi.simulate(key, process, [0.0, 1.0], paths=8192, steps=8)
        return jnp.exp(-20 * paths.integrated_variance[:, -1]).mean()

    return jax.grad(transform)(process)


@jax.jit
@jax.grad
def exact_laplace_slopes(process):
    """Of E[exp(-20 U)] after 8 steps, by chaining Proposition 1.5."""
    v0, a, b, c = vars(process).values()
    dt, phi, psi = 1 / 8, 0.0, 0.0
    nodes, weights = np.polynomial.legendre.leggauss(20)
    times, weights = dt * (nodes + 1) / 2, dt * weights / 2
    e1, e2 = weights @ jnp.exp(b * times), weights @ ((dt - times) * jnp.exp(b * times))
    for _ in range(8):
        w = -20 + psi * jnp.exp(b * dt) / e1
        g = 2 * w / (1 + jnp.sqrt(1 - 2 * w * (c * e1) ** 2))
        phi, psi = phi + psi * a * (dt - e2 / e1) + g * a * e2, g * e1
    return jnp.exp(phi + psi * v0)


@pytest.mark.parametrize("name", [name for name in PROCESSES if "very" not in name])
def test_gradients_on_the_edges_are_right_or_nan(name, precision):
    process = PROCESSES[name]
    lost = np.array([name == "v0 = a = 0", process.a == 0, False, False])
    value, stderr = over_keys(lambda key: laplace_slopes(key, process))
    np.testing.assert_array_equal(np.isnan(value), lost)
    exact = flat(exact_laplace_slopes(process))
    slack = 1e-4 if precision == "float32" else 0
    assert_agrees((value[~lost], stderr[~lost]), exact[~lost], cap=0.03, slack=slack)


@pytest.mark.slow
def test_forward_mode_through_simulate_in_spot_rate_and_time():
    def spots(spot, rate, time):
        market = MARKET.replace(spot=spot, rate=rate)
        return ivi.simulate(
            KEY, MODEL, time * np.array([0, 1]), market, paths=200_000, steps=4
        ).spot

    slopes = np.stack(jax.jit(jax.jacfwd(spots, (0, 1, 2)))(100.0, 0.03, 1.0), 1)[..., -1]
    growth = np.exp(0.02)
    assert_agrees(mean_of(slopes), [growth, 100 * growth, 2 * growth], cap=0.05)
