"""Sweeps, memory, growth with size, and the command line's start-up."""

import tempfile
from collections.abc import Iterator

import jax
import numpy as np

import ivi_jax as ivi
from experiments.bench.rows import Row, alone, at_most, benchmark, duration, memory, speedup
from experiments.bench.timing import (
    CALL,
    CASE2,
    PATHS,
    STEPS,
    Timing,
    first_call,
    process,
    race,
    require_agreement,
)
from experiments.manual import ROOT

# The peak is read from /proc, since getrusage would report that of the parent process.
_PEAK = """
import jax, ivi_jax as ivi
from experiments.bench.timing import CALL, CASE2
jax.config.update("jax_enable_x64", True)
def value(model): return ivi.price(jax.random.key(0), model, CALL, paths={}, steps={}).value
jax.block_until_ready({}(value)(CASE2))
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


SIGMAS = np.linspace(0.2, 1.2, 1024)


def _call(model: ivi.Heston, paths: int = 2**14, steps: int = STEPS) -> ivi.Estimate:
    return ivi.price(jax.random.key(0), model, CALL, paths=paths, steps=steps)


@benchmark
def sweep() -> Iterator[Row]:
    compiled = jax.jit(_call)
    swept, loop = race(
        lambda: ivi.sweep(_call, CASE2, sigma=SIGMAS),
        lambda: [compiled(CASE2.replace(sigma=sigma)) for sigma in SIGMAS],
        rounds=3,
    )
    require_agreement("Sweep", swept.result.value[-1], loop.result[-1].value, 1e-12)
    yield speedup(
        "`sweep`, 1,024 sets of 2^14 paths", swept, "a loop over compiled `price`", loop, 2
    )


@benchmark
def growth() -> Iterator[Row]:
    for name, work in {
        "paths": lambda n: _call(CASE2, n * (PATHS + 1)),
        "steps": lambda n: _call(CASE2, PATHS // 2, n * STEPS),
        "sweep points": lambda n: ivi.sweep(_call, CASE2, sigma=SIGMAS[: 96 * n]),
    }.items():
        small, large = race(*(lambda n=n, work=work: work(n) for n in (1, 10)))
        yield at_most(f"Ten times the {name}", large, "as before", small, 11)


@benchmark
def peak_memory() -> Iterator[Row]:
    for work, arguments, limit in (
        ("`price`, 10^8 paths", (10**8, STEPS, ""), 1),
        ("Its gradient, 10^7 paths, 252 steps", (10**7, 252, "jax.grad"), 2),
    ):
        run = process("-c", _PEAK.format(*arguments))
        yield memory(work, int(run.result) * 1024 / 1e9, limit)._replace(
            first=duration(run.seconds)
        )


@benchmark
def commands() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        for words, limit in (("--help", 0.3), ("price case2 --paths 1000000", 2.5)):
            (run,) = race(
                lambda x=words: process("-m", "ivi_jax", *x.split(), cache=cache), rounds=5
            )
            yield alone(f"`ivi-jax {words}`", run)._replace(
                target=f"{limit} s", met=run.seconds <= limit
            )


@benchmark
def cached() -> Iterator[Row]:
    work = f"ivi.greeks(key, model, call, paths={PATHS})"
    with tempfile.TemporaryDirectory() as cache:
        setup = f"ivi.enable_cache({cache!r})"
        runs = [first_call(work, str(ROOT), setup, calls=3) for _ in range(6)][1:]
    ours, warm = (Timing(x) for x in zip(*((x.seconds, x.result) for x in runs), strict=True))
    row = at_most("The first `greeks` after `enable_cache`, in a later run", ours, "warm", warm)
    yield row._replace(target="1.5x plus 0.5 s", met=ours.seconds <= 1.5 * warm.seconds + 0.5)
