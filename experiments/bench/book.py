"""A book's Greeks on one set of paths, against its trades one by one. Each has a new process."""

import json
import resource
import sys
import time
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import ivi_jax as ivi
from experiments.bench.rows import Row, at_most, benchmark, duration, memory, speedup
from experiments.bench.timing import (
    CASE2,
    Timing,
    process,
    require_agreement,
)
from ivi_jax.products.base import product_as_arrays

KEY, MARKET, PATHS = jax.random.key(0), ivi.Market(100.0, 0.03, 0.01), 2**12


def trade(number: int, spot: float = 100.0) -> object:
    """Of each 20: eight vanillas, two digitals, two Asians, and one of eight other kinds."""
    chance = np.random.default_rng(number)
    share, days, is_call = chance.uniform(0.85, 1.15), chance.integers(90, 730), number % 3 > 0
    strike = share * spot
    maturity, side = days / 365, ("up", "down")[chance.integers(2)]
    months, quarters = (np.arange(days, 0, -gap)[::-1] / 365 for gap in (30, 91))
    barrier = strike, maturity, {"up": 1.35, "down": 0.75}[side] * spot
    kind = f"{side}-and-{('in', 'out')[chance.integers(2)]}"
    kinds = [
        *[ivi.European(strike, maturity, is_call)] * 8,
        *[ivi.Digital(strike, maturity, is_call)] * 2,
        *[ivi.Asian(strike, months, is_call)] * 2,
        ivi.Barrier(*barrier, kind, is_call),
        ivi.Barrier(*barrier, kind, is_call, months),
        ivi.American(strike, maturity, False),
        ivi.Bermudan(strike, quarters, False),
        ivi.Autocallable(quarters, strike, 0.02, 0.7 * spot),
        ivi.ForwardStart(share, days // 2 / 365, maturity, is_call),
        ivi.VarianceSwap(maturity, strike=0.04),
        ivi.RealisedVarianceSwap(months),
    ]
    return kinds[number % len(kinds)]


def measure(count: int, together: bool) -> dict[str, float]:
    compiling = []

    def note(event: str, seconds: float, **_: object) -> None:
        if event.endswith(("mlir_module_duration", "backend_compile_duration")):
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(note)
    start, trades = time.perf_counter(), [trade(number) for number in range(count)]
    if together:
        book = product_as_arrays(ivi.Portfolio(trades, np.ones(count))).replace(itemised=True)
        value, stderr = ivi.greeks(KEY, CASE2, book, MARKET, paths=PATHS)
        total, error = value.price[-1], stderr.price[-1]
    else:
        keys, total, error = jax.random.split(KEY, count), 0.0, 0.0
        for key, own in zip(keys, trades, strict=True):
            value, stderr = ivi.greeks(key, CASE2, own, MARKET, paths=PATHS)
            total, error = total + float(value.price), np.hypot(error, float(stderr.price))
    return {
        "total": float(total),
        "error": float(error),
        "seconds": time.perf_counter() - start,
        "compiling": sum(compiling),
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }


@benchmark
def mixed() -> Iterator[Row]:
    def run(count: int, how: str) -> dict[str, float]:
        return json.loads(process("-m", __name__, str(count), how).result)

    def timing(run: dict[str, float]) -> Timing:
        return Timing((run["seconds"],))

    book, apart = run(200, "together"), run(200, "apart")
    gap = 4 * np.hypot(book["error"], apart["error"])
    require_agreement("the book's total", book["total"], apart["total"], gap)
    work = "All Greeks of 200 mixed trades, 2^12 paths, compiling"
    yield speedup(work, timing(book), "`greeks` of each", timing(apart), 5)
    large = run(2000, "together")
    work = f"The same of 2,000, of which {duration(large['compiling'])} is compiling"
    yield at_most(work, timing(large), f"200, with {duration(book['compiling'])}", timing(book), 11)
    yield memory("Their peak memory", large["gigabytes"], 4)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ivi.IviWarning)
    print(json.dumps(measure(int(sys.argv[1]), sys.argv[2] == "together")))
