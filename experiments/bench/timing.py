"""Timing. The sides of a comparison take turns, so that a busy spell slows both."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import ivi_jax as ivi

CASE2 = ivi.Heston(v0=0.023, kappa=2.15, theta=0.057, sigma=0.86, rho=-0.7)
CALL = ivi.European(strike=1.0, maturity=1.0)
BARRIER = ivi.Barrier(1.0, 1.0, 1.3, "up-and-out")
BARRIER_OPTIONS = {"steps": 32, "grid": "graded", "control": "model"}
PUT_MODEL, PUT = ivi.Heston(0.04, 2.5, 0.04, 0.66, -0.8), ivi.American(100.0, 1.0, False)
MARKET = ivi.Market(100.0, 0.05)  # The put's.
PATHS, STEPS = 2**20, 32

_SHORTEST_TURN = 0.1  # Seconds. Quicker work is repeated within its turn.

# Importing JAX is left out, and importing ivi-jax is counted.
_FIRST_CALLS = """
import json, time, jax
jax.config.update("jax_enable_x64", True)
key, times, start = jax.random.key(0), [], time.perf_counter()
import ivi_jax as ivi
from ivi_jax import American, Barrier, European, Heston, Market
{setup}
{inputs}
for _ in range({calls}):
    jax.block_until_ready({work})
    times.append(time.perf_counter() - start)
    start = time.perf_counter()
print(json.dumps(times))
"""

Work = Callable[[], Any]


class Timing(NamedTuple):
    """The seconds of each round, and those of the call before them, which compiled."""

    rounds: tuple[float, ...]
    first: float | None = None
    result: Any = None

    @property
    def seconds(self) -> float:
        return statistics.median(self.rounds)

    def scaled(self, factor: float) -> "Timing":
        return self._replace(rounds=tuple(factor * x for x in self.rounds))


def once(work: Work) -> Timing:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return Timing((time.perf_counter() - start,), None, result)


def race(*works: Work, rounds: int = 7) -> list[Timing]:
    """After a first call of each."""
    firsts = [once(work) for work in works]
    turns = [[_turn(work) for work in works] for _ in range(rounds)]
    each = zip(zip(*turns, strict=True), firsts, strict=True)
    return [Timing(own, first.seconds, first.result) for own, first in each]


def cold_race(*works: Callable[[], Timing], rounds: int = 3) -> list[Timing]:
    """For work that times itself, and has nothing to warm up."""
    each = zip(*([work() for work in works] for _ in range(rounds)), strict=True)
    return [Timing(tuple(x.seconds for x in own), None, own[0].result) for own in each]


def _turn(work: Work) -> float:
    times = [once(work).seconds]
    while sum(times) < _SHORTEST_TURN:
        times.append(once(work).seconds)
    return statistics.median(times)


def fastest(works: dict[str, Work]) -> tuple[str, Work]:
    """A peer's best setting, by a short race of its own."""
    timings = race(*works.values(), rounds=1)
    return min(zip(timings, works.items(), strict=True), key=lambda x: x[0].seconds)[1]


def process(*words: str, cache: str | None = None, folder: str | None = None) -> Timing:
    """Time a whole Python process, run in `folder`. `cache` is for its compiled programs."""
    environment = os.environ | ({"XDG_CACHE_HOME": cache} if cache else {})
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, *words]
    return once(lambda: subprocess.check_output(command, env=environment, cwd=folder, text=True))


def first_call(work: str, folder: str, setup: str = "", calls: int = 1) -> Timing:
    """In a new process, with the package in `folder`. Its result is the time of the last call."""
    terms = {"model": CASE2, "call": CALL, "barrier": BARRIER, "put": (PUT_MODEL, PUT, MARKET)}
    inputs = "\n".join(f"{name} = {value!r}" for name, value in terms.items())
    script = _FIRST_CALLS.format(work=work, setup=setup, calls=calls, inputs=inputs)
    times = json.loads(process("-c", script, folder=folder).result)
    return Timing((times[0],), None, times[-1])


def require_agreement(name: str, first: float, second: float, tolerance: float) -> None:
    """A ratio means nothing unless both sides computed the same thing."""
    if not abs(first - second) <= tolerance:
        raise SystemExit(f"{name}: {first} and {second} differ by more than {tolerance}")
