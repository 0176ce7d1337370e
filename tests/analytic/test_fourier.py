import itertools

import jax
import numpy as np
import pytest
from scipy import integrate

import ivi_jax as ivi
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.schemes.riccati import heston_riccati
from tests.support import CALL, CASES, MARKET, MODEL, from_published, published, shared


@jax.jit
@jax.vmap
def price_rows(row):
    """Columns: the model, maturity, strike, is_call. The forward is 100."""
    return ivi.fourier_price(
        ivi.Heston(*row[:5]), ivi.European(row[6], row[5], row[7]), ivi.Market(100)
    )


def test_stress_table():
    rows = np.loadtxt(shared("reference/european_stress.csv"), delimiter=",", skiprows=1)
    prices = price_rows(rows[:, :8])
    np.testing.assert_allclose(prices, rows[:, 8], rtol=0, atol=1e-10 * 100)
    assert (prices >= 0).all()


def call_by_quadpack(v0, kappa, theta, sigma, rho, maturity, strike):
    """The textbook transform, integrated adaptively octave by octave."""
    drift = -rho * (v0 + kappa * theta * maturity) / sigma

    def transform(x):
        u = 0.5 + 1j * x
        beta = kappa - u * rho * sigma
        d = np.sqrt(beta**2 + sigma**2 * (u - u * u))
        g, decay = (beta - d) / (beta + d), np.exp(-d * maturity)
        phi = kappa * theta * ((beta - d) * maturity - 2 * np.log((g * decay - 1) / (g - 1)))
        exponent = (phi + v0 * (beta - d) * (1 - decay) / (1 - g * decay)) / sigma**2
        return np.exp(exponent - 1j * drift * x) / (x * x + 0.25)

    total, options = 0.0, {"wvar": np.log(100 / strike) + drift, "epsabs": 1e-13, "limit": 200}
    for low, high in itertools.pairwise([0, *2.0 ** np.arange(40)]):
        total += integrate.quad(lambda x: transform(x).real, low, high, weight="cos", **options)[0]
        total -= integrate.quad(lambda x: transform(x).imag, low, high, weight="sin", **options)[0]
        if abs(transform(high)) * high < 1e-14:
            break
    return 100 - np.sqrt(100 * strike) * total / np.pi


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_hard_random_parameters_against_adaptive_quadrature():
    random = np.random.default_rng(0)

    def logarithmic(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high), 300))

    columns = [logarithmic(1e-4, 1), logarithmic(0.01, 40), logarithmic(1e-4, 1)]
    columns += [random.uniform(0.1, 5, 300), random.uniform(-0.99, 0.99, 300)]
    columns += [logarithmic(1 / 365, 30), 100 * np.exp(random.uniform(-1.2, 1.2, 300) ** 3)]
    rows = np.column_stack([*columns, np.ones(300)])
    truth = [call_by_quadpack(*row[:7]) for row in rows]
    np.testing.assert_allclose(price_rows(rows), truth, rtol=0, atol=1e-10 * 100)


def test_published_prices():
    for case in published("european"):
        model, market = from_published(case["params"])
        for row in case["values"]:
            option = ivi.European(row["K"], row["T"], row["type"] == "call")
            # check_diff is the published number's own distance from an independent recomputation.
            allowed = 1.1 * abs(row["check_diff"]) + 1e-13 * max(market.spot, row["K"] ** 0.5)
            assert abs(ivi.fourier_price(model, option, market) - row["price"]) < allowed, case[
                "id"
            ]


def test_lewis_reference_prices(precision):
    # Alan Lewis's values, as quoted in QuantLib's test suite.
    model, market = ivi.Heston(0.04, 4, 0.25, 1, -0.5), ivi.Market(100, 0.01, 0.02)
    prices = ivi.fourier_price(model, ivi.European([80, 100, 120], 1), market)
    truth = [26.774758743998854, 16.070154917028834, 9.024913483457836]
    np.testing.assert_allclose(
        prices, truth, rtol=0, atol=1e-12 if precision == "float64" else 2e-4
    )


@pytest.mark.slow
def test_published_greeks_to_four_decimals():
    @jax.jit
    def orders(model, market, strike, maturity):
        def value(spot, v0, time):
            option = ivi.European(strike, time)
            return ivi.fourier_price(model.replace(v0=v0), option, market.replace(spot=spot))

        def delta_and_vega(*point):
            return jax.jacfwd(value, (0, 1))(*point)

        point = (market.spot, model.v0, maturity)
        (_, vanna, charm), (_, vomma, _) = jax.jacfwd(delta_and_vega, (0, 1, 2))(*point)
        speed, zomma = jax.jacfwd(jax.jacfwd(jax.jacfwd(value)), (0, 1))(*point)
        return {"vanna": vanna, "charm": -charm, "vomma": vomma, "speed": speed, "zomma": zomma}

    for case in published("greeks"):
        (row,) = case["values"]
        model, market = jax.tree.map(float, from_published(case["params"]))
        greeks = ivi.fourier_greeks(model, ivi.European(row["K"], row["T"]), market)
        ours = orders(model, market, float(row["K"]), float(row["T"]))
        ours |= {"price": greeks.price, "delta": greeks.delta, "gamma": greeks.gamma}
        ours |= {"vega": greeks.model.v0, "theta_time": greeks.theta, "rho_rate": greeks.rho}
        ours |= {
            f"d{name}": vars(greeks.model)[name] for name in ("theta", "kappa", "sigma", "rho")
        }
        ours["dq"] = -row["T"] * market.spot * greeks.delta
        ours["dK"] = (greeks.price - market.spot * greeks.delta) / row["K"]
        for name, value in ours.items():
            assert abs(value - row[name]) < 6e-5, name


@pytest.mark.slow
def test_many_strikes_have_the_greeks_of_each_alone():
    strikes, times = np.geomspace(30, 250, 20), np.array([[0.05], [2.0]])
    together = ivi.fourier_greeks(MODEL, ivi.European(strikes, times), MARKET)
    for row, column in itertools.product(range(2), range(0, 20, 3)):
        alone = ivi.fourier_greeks(MODEL, ivi.European(strikes[column], times[row, 0]), MARKET)
        own = [leaf[row, column] for leaf in jax.tree.leaves(together)]
        np.testing.assert_allclose(own, jax.tree.leaves(alone), 1e-7, 1e-11)


@pytest.mark.parametrize("kappa", [0.0, 1e-7, 2.15])
@pytest.mark.parametrize("sigma", [0.0, 1e-12])
def test_black_without_vol_of_vol(kappa, sigma):
    model = MODEL.replace(kappa=kappa, sigma=sigma)
    share = -np.expm1(-kappa) / kappa if kappa else 1.0
    vol = np.sqrt(model.theta + (model.v0 - model.theta) * share)
    options = ivi.European([60, 100, 170], 1)
    black = ivi.black_price(vol, options, MARKET)
    np.testing.assert_allclose(ivi.fourier_price(model, options, MARKET), black, 0, 1e-11)
    np.testing.assert_allclose(ivi.scheme_price(model, options, MARKET, steps=3), black, 0, 1e-11)


@pytest.mark.parametrize(
    "edge", [{"sigma": 0.0}, {"kappa": 0.0}, {"kappa": 0.0, "sigma": 0.0}], ids=str
)
def test_gradient_on_an_edge_is_its_limit(edge):
    slopes = ivi.fourier_greeks(MODEL.replace(**edge), CALL, MARKET).model
    for name, value in vars(MODEL.replace(**edge)).items():
        near, far = (
            ivi.fourier_price(MODEL.replace(**edge | {name: value + bump}), CALL, MARKET)
            for bump in (1e-5, 2e-5)
        )
        here = ivi.fourier_price(MODEL.replace(**edge), CALL, MARKET)
        np.testing.assert_allclose(
            vars(slopes)[name], (4 * near - far - 3 * here) / 2e-5, 1e-5, 1e-6
        )


@pytest.mark.parametrize(
    "model",
    [
        Dynamics(0.02, 0.12, -2.15, 0.86, -0.7),
        Dynamics(0.04, 0.02, -0.1, 3.0, 0.95),
        Dynamics(0.04, 0.02, 0.8, -0.5, 0.0),
        Dynamics(0.04, 0.02, 0.8, 1e-7, 0.0),
        Dynamics(0.04, 0.02, 0.0, 0.0, 0.0),
        Dynamics(0.04, 0.02, -1e-3, 1e-3, -1.0),
    ],
    ids=str,
)
def test_joint_transform_solves_the_riccati_equations(model):
    _, a, b, c, rho, _ = model
    u = np.array([0, 0, 0.5 + 3j, 0.5 + 20j, 2j, 1])
    w = np.array([-1, -2 + 30j, 0, -1j, -3, 0])
    start = np.array([0, 0, -0.3 + 0.2j, 0, -1, 0])

    def slope(_, y):
        psi = y[6:]
        return np.r_[a * psi, c * c * psi**2 / 2 + (rho * c * u + b) * psi + w + (u * u - u) / 2]

    truth = integrate.solve_ivp(
        slope, (0, 5), np.r_[0 * start, start], "DOP853", rtol=1e-12, atol=1e-13
    )
    ours = np.concatenate(jax.jit(heston_riccati)(model, 5.0, u, w, start))
    np.testing.assert_allclose(ours, truth.y[:, -1], 1e-9, 1e-10)


@pytest.mark.parametrize(
    ("case", "price", "biases"),
    [
        ("case1", 0.04345, [-6.48, -6.09, -0.76]),
        ("case2", 0.06880, [-76.73, -25.10, -1.58]),
        ("case3", 0.13085, [-129.49, -66.73, -5.26]),
    ],
)
def test_the_schemes_bias_matches_an_independent_prototype(case, price, biases):
    model, maturity = CASES[case]
    call = ivi.European(1, maturity)
    exact = ivi.fourier_price(model, call)
    assert exact == pytest.approx(price, abs=5e-6)
    ours = [1e4 * (ivi.scheme_price(model, call, steps=steps) - exact) for steps in (1, 4, 64)]
    np.testing.assert_allclose(ours, biases, atol=0.006)
