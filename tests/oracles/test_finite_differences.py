"""The solver that the accuracy experiment trusts, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from tests.oracles.contracts import ArithmeticAsianCall, Cliquet, KnockOut
from tests.oracles.finite_differences import Model, solve
from tests.oracles.fits import FITS

COARSE = (1, 2, 3)
MARKET = (100.0, 0.03, 0.01)
VOL = 0.2
BLACK = (VOL**2, 1.0, VOL**2, 1e-3, 0.0)


def call(
    model: tuple[float, ...],
    strike: float,
    maturity: float,
    market: tuple[float, ...] = MARKET,
    start: float = 0.0,
) -> float:
    """Lewis's formula, in NumPy because JAX would take longer to compile than all these tests.

    With `start`, the option is on the return from then, and its price is the mean of that day's.
    """
    (v0, kappa, theta, sigma, rho), (spot, rate, dividend) = model, market
    u = np.arange(0, 2000, 0.05)
    b = kappa - rho * sigma * (0.5 + 1j * u)
    d = np.sqrt(b**2 + sigma**2 * (u**2 + 0.25))
    g, decay, shape = (b - d) / (b + d), np.exp(-d * maturity), 2 * kappa * theta / sigma**2
    slope = (b - d) / sigma**2 * (1 - decay) / (1 - g * decay)
    level = shape * ((b - d) * maturity / 2 - np.log((1 - g * decay) / (1 - g)))
    spread = 1 + slope * sigma**2 * np.expm1(-kappa * start) / (2 * kappa)
    exponent = level - shape * np.log(spread) + slope * v0 * np.exp(-kappa * start) / spread
    forward = spot * np.exp((rate - dividend) * maturity)
    integrand = np.exp(exponent + 1j * u * np.log(forward / strike)).real / (u**2 + 0.25)
    covered = np.sqrt(forward * strike) / np.pi * np.trapezoid(integrand, u)
    return np.exp(-rate * maturity) * (forward - covered)


def black_call(spot: float, strike: float, maturity: float) -> float:
    _, rate, dividend = MARKET
    forward, width = spot * np.exp((rate - dividend) * maturity), VOL * np.sqrt(maturity)
    d = np.log(forward / strike) / width + width / 2
    return np.exp(-rate * maturity) * (forward * norm.cdf(d) - strike * norm.cdf(d - width))


@pytest.mark.slow
def test_a_remote_barrier_gives_every_greek_of_the_european() -> None:
    model = FITS["optionmetrics"]
    inputs = dict(zip((*Model._fields, "spot", "rate", "dividend"), model + MARKET, strict=True))

    def price(name: str, shift: float) -> float:
        moved = inputs | {"maturity": 1.0}
        moved[name] += shift
        *terms, maturity = moved.values()
        return call(tuple(terms[:5]), 100.0, maturity, tuple(terms[5:]))

    def slope(name: str) -> float:
        return (price(name, 1e-4) - price(name, -1e-4)) / 2e-4

    exact = {
        "price": price("spot", 0),
        "delta": slope("spot"),
        "gamma": (price("spot", 0.1) - 2 * price("spot", 0) + price("spot", -0.1)) / 0.01,
        "vega": 2 * np.sqrt(model[0]) * slope("v0"),
        "theta": -slope("maturity"),
        "rho": slope("rate"),
    } | {f"d_{name}": slope(name) for name in Model._fields}
    contract = KnockOut(100.0, 1.0, 10.0, "down-and-out")
    solution = solve(model, contract, *MARKET, bumps=True, levels=COARSE)
    assert solution.value == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("barrier", "kind"), [(99.0, "down-and-out"), (110.0, "up-and-out")])
def test_optional_stopping(barrier: float, kind: str) -> None:
    contract = KnockOut(barrier, 1.0, barrier, kind, is_call=barrier < 100)
    value = solve(FITS["spx"], contract, 100.0, levels=COARSE).value
    expected = [abs(100 - barrier), np.sign(100 - barrier), 0, 0]
    found = [value[name] for name in ("price", "delta", "gamma", "vega")]
    assert found == pytest.approx(expected, abs=1e-6)


def test_without_correlation_or_carry_a_barrier_reflects() -> None:
    model, market = (*FITS["spx"][:4], 0.0), (100.0, 0.02, 0.02)
    put = call(model, 81.0, 1.0, market) - (100 - 81) * np.exp(-0.02)
    exact = call(model, 100.0, 1.0, market) - put * 100 / 90
    solution = solve(model, KnockOut(100.0, 1.0, 90.0, "down-and-out"), *market, levels=COARSE)
    assert solution.value["price"] == pytest.approx(exact, rel=1e-4)


def test_a_barrier_watched_only_at_maturity_is_a_spread_less_digitals() -> None:
    low, below, high, above = (call(FITS["spx"], k, 1.0) for k in (100, 119.99, 120, 120.01))
    digital = (below - above) / 0.02
    contract = KnockOut(100.0, 1.0, 120.0, "up-and-out", monitoring=(1.0,))
    solution = solve(FITS["spx"], contract, *MARKET, levels=COARSE)
    assert solution.value["price"] == pytest.approx(low - high - 20 * digital, rel=2e-4)


def test_an_asian_with_two_fixings_at_constant_volatility() -> None:
    spot, rate, dividend = MARKET

    def given_first_fixing(shock: float) -> float:
        first = spot * np.exp((rate - dividend - VOL**2 / 2) / 2 + VOL * np.sqrt(0.5) * shock)
        return norm.pdf(shock) * black_call(first, max(200 - first, 1e-9), 0.5) / 2

    exact = np.exp(-rate / 2) * quad(given_first_fixing, -8, 8)[0]
    solution = solve(BLACK, ArithmeticAsianCall(100.0, (0.5, 1.0)), *MARKET, levels=COARSE)
    assert solution.value["price"] == pytest.approx(exact, rel=1e-4)


def test_a_cliquet_is_a_sum_of_forward_starting_call_spreads() -> None:
    model, discount = FITS["spx"], np.exp(-MARKET[1] / 2)
    spreads = [call(model, 98, 0.5, start=t) - call(model, 103, 0.5, start=t) for t in (0, 0.5)]
    exact = discount * sum(spread - 2 * discount for spread in spreads)
    solution = solve(model, Cliquet(100.0, -0.02, 0.03, (0.5, 1.0)), *MARKET, levels=COARSE)
    assert solution.value["price"] == pytest.approx(exact, rel=2e-4)


def test_a_spot_beyond_the_barrier_is_refused() -> None:
    with pytest.raises(ValueError, match="beyond the barrier"):
        solve(FITS["spx"], KnockOut(100.0, 1.0, 90.0, "up-and-out"), 100.0)
