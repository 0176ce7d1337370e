"""Path-dependent products: their prices and Greeks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from tests.oracles.laws import true_greeks, true_price
from tests.support import (
    KEY,
    MARKET,
    MODEL,
    assert_agrees,
    each_case,
    flat,
    from_published,
    mean_of,
    published,
    slow,
    wide_bumps,
)

MONTHS = np.arange(1, 13) / 12
BOTH = np.array([True, False])
WITH_A_LAW = {
    "european": lambda t: ivi.European([95, 105], t, BOTH),
    "digital": lambda t: ivi.Digital([95, 105], t, BOTH),
    "geometric": lambda t: ivi.Asian([95, 105], [0, t / 3, t], BOTH, "geometric"),
    "forward start": lambda t: ivi.ForwardStart([0.95, 1.05], t / 3, t, BOTH),
}


@each_case
@pytest.mark.parametrize(
    "name", ["digital", slow("geometric"), slow("european"), slow("forward start")]
)
def test_greeks_match_the_exact_law(name, model, maturity):
    product = WITH_A_LAW[name](maturity)
    truth = true_greeks(model, product, MARKET, steps=3)
    estimate = ivi.greeks(KEY, model, product, MARKET, steps=3)
    price = np.tile(truth.price, 11)
    assert_agrees(estimate, truth, cap=0.04 * abs(flat(truth)) + 0.02 * price, slack=1e-9)
    assert (estimate.stderr.gamma <= 0.2 * abs(truth.gamma).max() + 1e-15).all()


@pytest.mark.slow
def test_autodiff_of_price_gives_the_same_greeks():
    digital, options = WITH_A_LAW["digital"](1.0), {"steps": 3, "paths": 1000}

    def value(spot):
        return ivi.price(KEY, MODEL, digital, MARKET.replace(spot=spot), **options).value

    greeks = ivi.greeks(KEY, MODEL, digital, MARKET, **options).value
    slopes = jax.jit(lambda x: (jax.jacrev(value)(x), jax.hessian(value)(x)))(100.0)
    np.testing.assert_allclose(slopes, (greeks.delta, greeks.gamma), 1e-9)


def test_what_conditioning_cannot_smooth_is_nan_with_the_reason():
    digital, options = WITH_A_LAW["digital"](1.0), {"steps": 3, "paths": 1000}
    with pytest.warns(ivi.IviWarning) as caught:
        greeks = ivi.greeks(KEY, MODEL.replace(rho=-1), digital, MARKET, **options).value
    assert any("jump, and at |rho| = 1" in str(warning.message) for warning in caught)
    assert np.isfinite(greeks.price).all()
    assert np.isnan(flat(greeks[1:])).all()


def test_the_fourier_digital_is_the_slope_of_the_call():
    strikes = np.array([60.0, 100.0, 140.0])
    up, down = (true_price(MODEL, ivi.European(strikes + h, 1), MARKET) for h in (1e-3, -1e-3))
    digital = ivi.fourier_price(MODEL, ivi.Digital(strikes, 1), MARKET)
    np.testing.assert_allclose(digital, (down - up) / 2e-3, atol=1e-8)


@pytest.mark.slow
def test_a_list_is_priced_on_one_set_of_paths():
    times = [0.25, 0.5, 1.0]
    products = [
        ivi.Asian(100, times),
        ivi.Asian(90, [0, 0.5], False, "geometric"),
        ivi.ForwardStart(1.0, 0.25, 1.0),
        ivi.Barrier(100, 1.0, 110, "up-and-in", monitoring=[0.25, 0.5]),
        ivi.RealisedVarianceSwap(times, strike=0.01),
        ivi.Payoff(lambda path: path.spot.max() - path.spot[-1], times),
    ]
    spot = np.asarray(ivi.simulate(KEY, MODEL, times, MARKET, paths=200_000, steps=2).spot)
    payoffs = np.exp(-0.03) * np.array(
        [
            np.maximum(spot.mean(1) - 100, 0),
            np.maximum(90 - np.sqrt(100 * spot[:, 1]), 0) * np.exp(0.015),
            np.maximum(spot[:, 2] - spot[:, 0], 0),
            np.maximum(spot[:, 2] - 100, 0) * (spot[:, :2].max(1) >= 110),
            (np.diff(np.log(spot / 100), prepend=0) ** 2).sum(1) - 0.01,
            spot.max(1) - spot[:, 2],
        ]
    )
    options = {"paths": 200_000, "steps": 2}
    raw = ivi.price(KEY, MODEL, products, MARKET, conditioning=False, **options)
    truth = mean_of(payoffs.T)
    np.testing.assert_allclose(np.transpose(raw), truth, 1e-7)
    value, stderr = np.transpose(ivi.price(KEY, MODEL, products, MARKET, **options))
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=0.02 * truth.value)
    assert (stderr <= truth.stderr * (1 + 1e-7)).all()


@pytest.mark.slow
def test_the_realised_variance_swap_matches_its_exact_law():
    swap = ivi.RealisedVarianceSwap([0, 0.2, 0.5], annualised=True)
    truth = ivi.scheme_price(MODEL, swap, MARKET, steps=2)
    assert_agrees(ivi.price(KEY, MODEL, swap, MARKET, steps=2), truth, cap=3e-4)


@pytest.mark.validation
def test_arithmetic_asian_greeks_match_wide_bumps():
    asian, options = ivi.Asian(100, [0, 0.25, 0.5, 1]), {"paths": 2**18, "steps": 2}
    estimate = ivi.greeks(KEY, MODEL, asian, MARKET, **options)
    assert_agrees(*wide_bumps(estimate, asian, options), cap=[0.002, 5e-4, 0.03])


@pytest.mark.slow
def test_arithmetic_asian_in_the_black_scholes_limit():
    """With two fixings the price is one integral of Black's formula."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)

    def black_scholes(spot):
        first = spot * jnp.exp(0.2 * 0.5**0.5 * nodes)
        strikes = jnp.maximum(200 / first - 1, 1e-9)
        later = ivi.black_price(0.2, ivi.European(strikes, 0.5), MARKET.replace(spot=1.0))
        later += np.exp(-0.015) * (strikes - (200 / first - 1))
        return np.exp(-0.015) * (weights * first * later).sum() / (2 * weights.sum())

    orders = black_scholes, jax.grad(black_scholes), jax.hessian(black_scholes)
    truth = jax.jit(lambda spot: [function(spot) for function in orders])(100.0)
    model, asian = ivi.Heston(0.04, 1, 0.04, 0, -0.5), ivi.Asian(100, [0, 0.5, 1])
    # A third fixing, today, only shifts and scales the payoff: (100 + S1 + S2) / 3 - 100.
    value, stderr = ivi.greeks(KEY, model, asian.replace(fixings=[0.5, 1]), MARKET, steps=2)
    assert_agrees((value[:3], stderr[:3]), truth, cap=[0.02, 1e-3, 5e-5])
    assert_agrees(ivi.price(KEY, model, asian, MARKET, steps=2), truth[0] * 2 / 3, cap=0.02)


def published_asians(average):
    for entry in published("asian"):
        if entry["average"].startswith(average):
            columns = ([row[name] for row in entry["values"]] for name in ("T", "K", "price"))
            yield entry, *from_published(entry["params"]), *map(np.array, columns)


@pytest.mark.slow
def test_published_geometric_asians():
    for entry, model, market, *rows in published_asians("geometric"):
        for maturity, strike, truth in zip(*rows, strict=True):
            if "continuous" in entry["average"]:
                # Midpoints stand for the continuous average, which is paid half a period later.
                fixings = maturity * (np.arange(200) + 0.5) / 200
            elif maturity == 1:
                fixings = 1 - 7 / 365 * np.arange(52)[::-1]
            else:
                continue
            price = ivi.fourier_price(
                model, ivi.Asian(strike, fixings, average="geometric"), market
            )
            price *= market.discount(maturity - fixings[-1])
            assert abs(price - truth) <= entry["source_abs_tol"], (entry["id"], maturity, strike)


@pytest.mark.slow
def test_published_arithmetic_asians():
    for entry, model, market, maturities, strikes, truth in published_asians("arithmetic"):
        asian = ivi.Asian(strikes, np.arange(1, 12 * maturities[0] + 1) / 12)
        options = {"paths": 2**16, "steps": 2, "control": "model", "extrapolate": True}
        estimate = ivi.price(KEY, model, asian, market, **options)
        assert_agrees(estimate, truth, cap=0.02, slack=entry["source_abs_tol"])


def test_a_heavy_tail_with_no_parity_to_lean_on_is_flagged():
    model = ivi.Heston(0.04, 0.5, 0.04, 1.0, 0.9)
    with pytest.warns(ivi.IviWarning, match="heavy tail.*ForwardStart"):
        ivi.price(KEY, model, ivi.ForwardStart(1, 5, 10), paths=100, steps=8)


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (ivi.Asian(1, [0.5, 0.2]), "fixings must be.*increasing"),
        (ivi.Asian(1, MONTHS, average="harmonic"), "average must be one of"),
        (ivi.ForwardStart(1, 2, 1), "start must be from 0 to maturity"),
        (ivi.Barrier(1, 1, 1.2, "up"), "kind must be one of"),
        (ivi.Barrier(1, 1, -1, "up-and-in"), "barrier must be"),
        (ivi.Barrier(1, 1, 1.2, "up-and-in", monitoring=[2]), "no later than maturity"),
        (ivi.Barrier(1, 1, 1.2, "up-and-in", monitoring=12), "list of times"),
    ],
)
def test_bad_terms_name_the_cause(product, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, MODEL, product, paths=10, steps=1)
