"""Sweeps, memory, growth with size, and the command line's start-up."""

import tempfile
from collections.abc import Iterator

import jax
import numpy as np

import ivi_jax as ivi
from experiments.bench.timing import (
    CALL,
    CASE2,
    PATHS,
    STEPS,
    Row,
    at_most,
    best,
    duration,
    process,
    require_agreement,
    speedup,
)

# The peak is read from /proc, since getrusage would report that of the parent process.
_PEAK = """
import jax, ivi_jax as ivi
from experiments.bench.timing import CALL, CASE2
jax.config.update("jax_enable_x64", True)
def value(model): return ivi.price(jax.random.key(0), model, CALL, paths={}, steps={}).value
jax.block_until_ready({}(value)(CASE2))
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def rows() -> Iterator[Row]:
    key, sigmas = jax.random.key(0), np.linspace(0.2, 1.2, 1024)

    @jax.jit
    def call(model: ivi.Heston) -> ivi.Estimate:
        return ivi.price(key, model, CALL, paths=2**14, steps=STEPS)

    swept = best(lambda: ivi.sweep(call, CASE2, sigma=sigmas), 2)
    loop = best(lambda: [call(CASE2.replace(sigma=sigma)) for sigma in sigmas], 2)
    require_agreement("Sweep", swept.result.value[-1], loop.result[-1].value, 1e-12)
    yield speedup(
        "`sweep`, 1,024 sets of 2^14 paths", swept, "a loop over compiled `price`", loop.seconds, 2
    )

    for name, work in {
        "paths": lambda n: ivi.price(key, CASE2, CALL, paths=n * (PATHS + 1), steps=STEPS),
        "steps": lambda n: ivi.price(key, CASE2, CALL, paths=PATHS // 2, steps=n * STEPS),
        "sweep points": lambda n: ivi.sweep(call, CASE2, sigma=sigmas[: 96 * n]),
    }.items():
        small, large = (best(lambda n=n, work=work: work(n), 4) for n in (1, 10))
        peer = f"as before (compile {small.compile_seconds:.1f} s)"
        yield at_most(f"Ten times the {name}", large, peer, small.seconds, 11)

    for work, arguments, limit in (
        ("`price`, 10^8 paths", (10**8, STEPS, ""), 1),
        ("Its gradient, 10^7 paths, 252 steps", (10**7, 252, "jax.grad"), 2),
    ):
        seconds, _, kilobytes = process("-c", _PEAK.format(*arguments))
        size = int(kilobytes) * 1024 / 1e9
        yield Row(
            work, duration(seconds), "", "", f"{size:.2f} GB", f"under {limit} GB", size < limit
        )

    with tempfile.TemporaryDirectory() as cache:
        for words, limit in (("--help", 0.3), ("price case2 --paths 1000000", 2.5)):
            seconds, compiling, _ = best(
                lambda words=words: process("-m", "ivi_jax", *words.split(), cache=cache), 3
            )
            yield Row(
                f"`ivi-jax {words}`",
                duration(seconds),
                f"{compiling:.1f} s",
                "",
                "",
                f"{limit} s",
                seconds <= limit,
            )
