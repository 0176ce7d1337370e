"""Each side's quickest way to one total error: the root mean square of its misses of the truth."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import QuantLib as ql

import ivi_jax as ivi
from experiments.bench.rows import Row, speedup
from experiments.bench.timing import Work, once, race, require_agreement

KEYS = list(jax.random.split(jax.random.key(0), 32))
_SIZES = [2**power for power in range(9, 23)]
_BLOCKS = 12
_PATIENCE = 20.0  # Seconds. A peer's setting that needs longer for one price is given up.

Simulation = Callable[..., ql.Instrument]
"""Makes an option with its engine, from "pr" or "ld", `antitheticVariate` and `requiredSamples`."""


class Ours(NamedTuple):
    work: Work
    label: str
    first: float  # The seconds of the call that compiled.


class Choice(NamedTuple):
    seconds: float
    name: str
    work: Work


def error_over_keys(value: Callable[[jax.Array], Any], truth: float) -> float:
    return float(np.sqrt(np.mean([(float(value(key)) - truth) ** 2 for key in KEYS])))


def at_our_best(
    function: Callable[..., Any], terms: tuple[Any, ...], truth: float, goal: float, **options: Any
) -> Ours:
    """`price` or `greeks`, with the first power of 2 of paths that gives the price to `goal`.

    It runs under `jit`, with all its inputs traced, if that is quicker.
    """

    def called(function: Callable[..., Any], paths: int, key: jax.Array = KEYS[0]) -> Any:
        return function(key, *terms, paths=paths, **options)

    first = once(lambda: called(function, 2**14)).seconds
    for paths in _SIZES:
        if error_over_keys(lambda key, n=paths: called(ivi.price, n, key).value, truth) <= goal:
            break
    else:
        raise SystemExit(f"an error of {goal:g} is out of reach")
    plain = functools.partial(called, function, paths)
    jitted = jax.jit(functools.partial(function, paths=paths, **options))
    inside = functools.partial(jitted, KEYS[0], *jax.device_put(terms))
    alone, under_jit = race(plain, inside, rounds=3)
    require_agreement("jit", *(jax.tree.leaves(x.result)[0] for x in (alone, under_jit)), goal / 2)
    if under_jit.seconds < alone.seconds:
        return Ours(inside, f"{paths:,} paths under `jit`", under_jit.first)
    return Ours(plain, f"{paths:,} paths", first)


def at_equal_error(
    name: str, ours: Ours, peer: str, work: Work, target: float | None = None
) -> Row:
    own, theirs = race(ours.work, work, rounds=5)
    name, own = f"{name}, {ours.label}", own._replace(first=ours.first)
    return speedup(name, own, f"{peer}, 1 thread", theirs, target)


def quantlib_at_its_best(simulations: dict[str, Simulation], truth: float, goal: float) -> Choice:
    """The quickest of these, with Sobol points or pseudo-random ones, antithetic or not.

    Put a likely one first, since none is tried for longer than the best so far.
    """
    best = Choice(_PATIENCE, "", lambda: None)
    for name, simulation in simulations.items():
        for is_antithetic in False, True:
            own = functools.partial(simulation, antitheticVariate=is_antithetic)
            label = name + ", antithetic" * is_antithetic
            best = min(best, *_choices(label, own, truth, goal, best.seconds), key=lambda x: x[0])
    if not best.name:
        raise SystemExit(f"QuantLib does not reach an error of {goal:g} in {_PATIENCE:g} s")
    return best


def _choices(
    name: str, simulation: Simulation, truth: float, goal: float, patience: float
) -> list[Choice]:
    def work(numbers: str, paths: int) -> Work:
        return lambda: simulation(numbers, requiredSamples=paths).NPV()

    run, found = functools.cache(lambda paths: once(work("ld", paths))), []
    for paths in _SIZES:
        if run(paths).seconds > patience:
            break
        if _is_within(lambda count: run(count).result - truth, paths, goal):
            label = f"{name}, {paths:,} Sobol points"
            found.append(Choice(run(paths).seconds, label, work("ld", paths)))
            break
    # A longer run gives the bias, which leaves this much of the error for noise.
    room = goal**2 - (run(4 * paths).result - truth) ** 2
    noise = simulation("pr", requiredSamples=2**13).errorEstimate()
    needed = math.ceil(2**13 * noise**2 / room) if room > 0 else math.inf
    is_hopeful = run(4 * paths).seconds * needed / (4 * paths) < 2 * patience
    seconds = once(work("pr", needed)).seconds if is_hopeful else math.inf
    return [*found, Choice(seconds, f"{name}, {needed:,} paths", work("pr", needed))]


def _is_within(error_of: Callable[[int], float], paths: int, goal: float) -> bool:
    """QuantLib's Sobol points have no seed, so successive blocks of them stand in for keys."""
    squares = before = 0.0
    for blocks in range(1, _BLOCKS + 1):
        total = blocks * error_of(blocks * paths)
        squares, before = squares + (total - before) ** 2, total
        if squares > _BLOCKS * goal**2:
            return False
    return True
