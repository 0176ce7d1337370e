"""Timing, and the rows of the table."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import ivi_jax as ivi

CASE2 = ivi.Heston(v0=0.023, kappa=2.15, theta=0.057, sigma=0.86, rho=-0.7)
CALL = ivi.European(strike=1.0, maturity=1.0)
PATHS, STEPS = 2**20, 32


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    result: Any


class Row(NamedTuple):
    work: str
    ours: str
    compile: str
    peer: str
    figure: str
    target: str = ""
    met: bool | None = None


def once(work: Callable[[], Any]) -> Timing:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return Timing(time.perf_counter() - start, 0.0, result)


def best(work: Callable[[], Any], repeats: int = 7) -> Timing:
    """The fastest of several runs. What the first one took beyond that counts as compilation."""
    first = once(work)
    seconds = min(once(work).seconds for _ in range(repeats))
    return Timing(seconds, max(first.seconds - seconds, 0.0), first.result)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def speedup(work: str, ours: Timing, peer: str, seconds: float, target: float | None) -> Row:
    ratio = seconds / ours.seconds
    return Row(
        work,
        duration(ours.seconds),
        f"{ours.compile_seconds:.1f} s",
        f"{peer}: {duration(seconds)}",
        f"{ratio:.3g}x faster",
        f"{target:g}x" if target else "",
        ratio >= target if target else None,
    )


def at_most(work: str, ours: Timing, peer: str, seconds: float, target: float) -> Row:
    ratio = ours.seconds / seconds
    row = speedup(work, ours, peer, seconds, None)
    return row._replace(
        figure=f"{ratio:.3g}x the time", target=f"at most {target:g}x", met=ratio <= target
    )


def process(*words: str, cache: str | None = None) -> Timing:
    """Time a whole Python process. `cache` is the folder for the command's compiled programs."""
    environment = os.environ | ({"XDG_CACHE_HOME": cache} if cache else {})
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    return once(
        lambda: subprocess.check_output([sys.executable, *words], env=environment, text=True)
    )


def require_agreement(name: str, first: float, second: float, tolerance: float) -> None:
    """A ratio means nothing unless both sides computed the same thing."""
    if not abs(first - second) <= tolerance:
        raise SystemExit(f"{name}: {first} and {second} differ by more than {tolerance}")
