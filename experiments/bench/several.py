"""Several assets: what a step and the Greeks cost, and baskets and notes against peers."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numba
import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments.bench.equal_error import at_equal_error, at_our_best, quantlib_at_its_best
from experiments.bench.rows import Row, at_most, benchmark, speedup
from experiments.bench.timing import CALL, CASE2, race, require_agreement
from tests.oracles.several import KREKEL_BASKET

KEY, PATHS, CORRELATION = jax.random.key(0), 2**16, 0.6
NOTE = ivi.WorstOf(ivi.Autocallable(np.arange(1, 9) / 4, 1.0, 0.02, 0.7), np.ones(5))
_ERROR = 0.01  # The basket's.


def _model(assets: int) -> ivi.MultiAsset:
    return ivi.MultiAsset([CASE2] * assets, CORRELATION + (1 - CORRELATION) * np.eye(assets))


def _markets(spots: np.ndarray) -> ivi.MultiMarket:
    return ivi.MultiMarket([ivi.Market(spot) for spot in spots])


@benchmark
def steps() -> Iterator[Row]:
    def call(assets: int) -> ivi.Estimate:
        worst = ivi.WorstOf(CALL, np.ones(assets))
        return ivi.price(KEY, _model(assets), worst, paths=PATHS, steps=128)

    one, five, twenty = race(
        lambda: ivi.price(KEY, CASE2, CALL, paths=5 * PATHS, steps=128),
        lambda: call(5),
        lambda: call(20),
        rounds=3,
    )
    yield at_most("A worst-of call on 5 assets", five, "5 calls on one", one, 4)
    yield at_most("On 20 assets", twenty, "on 5", five, 6)


@benchmark
def greeks() -> Iterator[Row]:
    def value(model: ivi.MultiAsset, markets: ivi.MultiMarket) -> jax.Array:
        return ivi.price(KEY, model, NOTE, markets, paths=PATHS).value

    inputs, slopes = (_model(5), _markets(np.ones(5))), jax.jit(jax.grad(value, (0, 1)))
    plain, gradient, whole = race(
        lambda: value(*inputs),
        lambda: slopes(*inputs),
        lambda: ivi.greeks(KEY, inputs[0], NOTE, inputs[1], paths=PATHS),
        rounds=3,
    )
    yield at_most("A note on 5 assets: all first-order Greeks", gradient, "its price", plain, 5)
    yield at_most("`greeks`, with errors and 15 gammas", whole, "its price", plain)


@benchmark
def basket() -> Iterator[Row]:
    model = ivi.MultiAsset([ivi.Heston(0.16, 0.0, 0.0, 0.0, 0.0)] * 4, 0.5)
    call = ivi.Basket(ivi.European(100.0, 5.0), np.full(4, 0.25))
    terms, options = (model, call, ivi.Market(100.0)), {"steps": 1, "sobol": True}
    ours = at_our_best(ivi.price, terms, KREKEL_BASKET, _ERROR, **options)
    best = quantlib_at_its_best({"1 step": _quantlib_basket}, KREKEL_BASKET, _ERROR)
    yield at_equal_error(
        f"A constant-vol basket to {_ERROR}", ours, f"QuantLib, {best.name}", best.work
    )


def _quantlib_basket(numbers: str, **settings: Any) -> ql.Instrument:
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    zero = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, days))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.4, days))
    process = ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), zero, vol)
    processes = ql.StochasticProcessArray([process] * 4, (0.5 + 0.5 * np.eye(4)).tolist())
    payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), 4)
    option = ql.BasketOption(payoff, ql.EuropeanExercise(today + 5 * 365))
    engine = ql.MCEuropeanBasketEngine(processes, numbers, timeSteps=1, seed=1, **settings)
    option.setPricingEngine(engine)
    return option


@benchmark
def deltas() -> Iterator[Row]:
    """Both sides take 8 steps a quarter, where their biases are alike and under these errors."""
    model, options = _model(5), {"paths": PATHS, "steps": 8}
    exact = ivi.greeks(KEY, model, NOTE, **options)
    slopes = jax.jit(
        jax.jacfwd(lambda x: ivi.price(KEY, model, NOTE, _markets(x), **options).value)
    )
    root = np.linalg.cholesky(model.correlation)
    bumps = functools.partial(_numba_deltas, *vars(CASE2).values(), root, PATHS, 8)
    ours, theirs = race(lambda: slopes(np.ones(5)), bumps, rounds=3)
    errors = theirs.result.std(0) / math.sqrt(PATHS)
    noise = 4 * np.hypot(errors, exact.stderr.delta).sum()
    require_agreement("the deltas", ours.result.sum(), theirs.result.mean(0).sum(), noise)
    more_paths = float((errors**2).sum() / (exact.stderr.delta**2).sum())
    peer = f"Numba, QE and 1% bumps on both cores, with {more_paths:.1f} times the paths"
    yield speedup(
        "The note's 5 deltas, at equal standard error", ours, peer, theirs.scaled(more_paths), 30
    )


@numba.njit(parallel=True, fastmath=True)
def _numba_deltas(v0, kappa, theta, sigma, rho, root, paths, steps):
    """Each path's central differences. Andersen's QE steps are joined by a Gaussian copula."""
    assets, dt, rest = len(root), 0.25 / steps, math.sqrt(1 - rho * rho)
    decay, result = math.exp(-kappa * dt), np.empty((paths, len(root)))
    spread = sigma * sigma * (1 - decay) / kappa
    for block in numba.prange(paths // 256):
        normals, variances = np.empty((2, assets)), np.empty(assets)
        logs, spots = np.empty(assets), np.empty((8, assets))
        for path in range(256 * block, 256 * block + 256):
            variances[:], logs[:] = v0, 0.0
            for step in range(8 * steps):
                for i in range(assets):
                    normals[0, i], normals[1, i] = (
                        np.random.standard_normal(),
                        np.random.standard_normal(),
                    )
                    w = n = 0.0
                    for j in range(i + 1):
                        w, n = w + root[i, j] * normals[0, j], n + root[i, j] * normals[1, j]
                    old, mean = variances[i], theta + (variances[i] - theta) * decay
                    new = _qe_variance(mean, spread * (old * decay + theta * (1 - decay) / 2), w)
                    area, variances[i] = (old + new) * dt / 2, new
                    logs[i] += rho / sigma * (new - old - kappa * (theta * dt - area)) - area / 2
                    logs[i] += rest * math.sqrt(area) * n
                    if step % steps == steps - 1:
                        spots[step // steps, i] = math.exp(logs[i])
            for i in range(assets):
                result[path, i] = (_note(spots, i, 1.01) - _note(spots, i, 0.99)) / 0.02
    return result


@numba.njit(fastmath=True, inline="always")
def _qe_variance(mean, variance, normal):
    ratio = variance / (mean * mean)
    if ratio <= 1.5:
        shift = 2 / ratio - 1 + math.sqrt(2 / ratio * (2 / ratio - 1))
        return mean / (1 + shift) * (math.sqrt(shift) + normal) ** 2
    above, tail = 2 / (ratio + 1), math.erfc(normal / math.sqrt(2)) / 2
    return mean / above * math.log(above / tail) if tail < above else 0.0


@numba.njit(fastmath=True)
def _note(spots, bumped, scale):
    for date in range(len(spots)):
        worst = math.inf
        for i in range(spots.shape[1]):
            worst = min(worst, spots[date, i] * (scale if i == bumped else 1.0))
        if worst >= 1:
            return 1 + 0.02 * (date + 1)
    return worst if worst < 0.7 else 1.0
