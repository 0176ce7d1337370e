"""Trades that share one path are worth what they are worth alone, by one-step survival."""

import functools

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.calibration.refit import with_fourier_prices
from ivi_jax.desk.scenarios import shared_paths
from ivi_jax.desk.scenarios.controls import robust_weights
from ivi_jax.desk.scenarios.moves import Move
from ivi_jax.desk.scenarios.plan import Sampled
from ivi_jax.numerics.overshoot import overshoot
from ivi_jax.numerics.wedge import exact_no_touch
from ivi_jax.products.base import product_as_arrays
from ivi_jax.request.checked import checked_setting
from tests.oracles.contracts import KnockOut
from tests.oracles.finite_differences import solve
from tests.support import KEY, MARKET, SPX, assert_agrees, mean_of, slow, validation

BATES = ivi.Bates(0.04, 2.0, 0.04, 0.6, -0.6, 1.0, -0.08, 0.1)


def on_shared_paths(model, trades, scales=(1.0,), **options):
    today = with_fourier_prices(*checked_setting(model, MARKET))
    trades, options = list(map(product_as_arrays, trades)), {"paths": 2**16} | options
    paths = shared_paths.SharedPaths(KEY, today, lambda *x: 0.2 + 0 * x[0], trades, options, 0.0)
    values = paths.values(Move(), today, np.tile(scales, (len(trades), 1)), len(scales))
    return Sampled.unbiased(values.reshape(-1, values.shape[-1])).estimate()


@pytest.mark.parametrize("cosine", [-0.9, -0.6, 0.0, 0.6])
@pytest.mark.parametrize("closeness", [0.0, 0.3, 2.0])
def test_the_overshoot_has_the_wedges_law(cosine, closeness):
    """Over a spread of moves and of closeness, as the table serves."""
    chance, count = np.random.default_rng(0), 2**13
    moves, spread = chance.normal(size=count), np.exp(chance.uniform(-0.4, 0.4, count))
    uniforms = chance.uniform(size=(32, count))
    inputs = map(np.float32, (moves, closeness * spread, cosine, uniforms))
    peaks = np.maximum(moves, 0) + overshoot(*inputs)
    for level in (0.3, 1.0, 1.8):
        after = np.maximum(level - moves, 1e-9)[:, None]
        x, xi = 2 * level * after, 2 * after / (closeness * spread[:, None] + 1e-6)
        chances = exact_no_touch(x, xi, np.arccos(cosine))[:, 0] if closeness else -np.expm1(-x.T)
        misses = (peaks < level).mean(0) - chances.ravel() * (moves < level)
        assert_agrees(mean_of(misses), 0.0, cap=0.001, slack=0.002)


@pytest.mark.parametrize("sobol", [slow(False), validation(True)])
def test_barriers_at_other_spots_under_the_spx_fit(monkeypatch, sobol):
    """With a vol-of-vol of 2, a step is far from a Brownian bridge. The book takes two passes."""
    monkeypatch.setattr(shared_paths, "_MOST_ROWS", 2)
    terms = (100.0, 1.0, 120.0, "up-and-out", True), (100.0, 1.0, 80.0, "down-and-out", False)
    barriers = [ivi.Barrier(*x) for x in terms]
    ours = on_shared_paths(SPX, barriers, (1.0, 1.1), paths=2**17, sobol=sobol)
    model = list(vars(SPX).values())
    truth = [
        solve(model, KnockOut(*x), s, 0.03, 0.01).value["price"] for x in terms for s in (100, 110)
    ]
    assert_agrees(ours, truth, cap=0.015, slack=0.005 * np.array(truth))


@pytest.mark.validation
@pytest.mark.parametrize("model", [SPX, BATES], ids=["spx", "bates"])
def test_every_term_of_a_trade_that_can_end_early(model):
    knock, quarters = functools.partial(ivi.Barrier, 100.0, 1.0), np.arange(1, 5) / 4
    trades = [
        knock(115.0, "up-and-out", rebate=3.0),
        knock(85.0, "down-and-out", rebate=3.0, rebate_at="maturity", payment=1.5),
        knock(85.0, "down-and-in", False, rebate=2.0),
        knock(115.0, "up-and-in", touched=True, rebate=2.0),
        knock(115.0, "up-and-out", touched=True, rebate=2.0),
        knock(95.0, "up-and-out", rebate=2.0),
        knock(115.0, "up-and-out", monitoring=quarters),
        ivi.DoubleBarrier.no_touch(0.5, 85.0, 110.0, rebate=10.0),
        ivi.American(105.0, 0.75, False),
        ivi.American(150.0, 1.0, False),
    ]
    ours = on_shared_paths(model, trades)
    book = product_as_arrays(ivi.Portfolio(trades, np.ones(len(trades)))).replace(itemised=True)
    value, stderr = (x[:-1] for x in ivi.price(KEY, model, book, MARKET, paths=2**16))
    assert_agrees((ours.value, np.hypot(ours.stderr, stderr)), value, cap=0.07)


def test_a_runaway_path_leaves_the_controls_their_weights():
    controls = np.random.default_rng(0).standard_normal((3, 4096))
    controls[1:, 0] = 1e4
    noise = np.vstack([[2.0, -1.0, 0.5] @ controls, controls])
    weights = robust_weights(noise, np.arange(4) > 0)
    np.testing.assert_allclose(weights[0], [2.0, -1.0, 0.5], atol=0.01)
