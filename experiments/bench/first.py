"""The first answer in a new process: against the first release, and from the cache."""

import functools
import io
import json
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from experiments.bench.rows import Row, at_most, benchmark
from experiments.bench.surfaces import real_files
from experiments.bench.timing import BARRIER, CALL, CASE2, PATHS, Timing, cold_race, process

ROOT, FIRST_RELEASE = Path(__file__).parents[2], "84c8ee3"

# Importing JAX is left out, and importing ivi-jax is counted. It is taken from the working folder.
_SCRIPT = """
import json, time, jax
jax.config.update("jax_enable_x64", True)
key, times, start = jax.random.key(0), [], time.perf_counter()
import ivi_jax as ivi
{setup}
model, call = ivi.Heston(*{model}), ivi.European({call.strike}, {call.maturity})
barrier = ivi.Barrier({barrier.strike}, {barrier.maturity}, {barrier.barrier}, {barrier.kind!r})
for _ in range({calls}):
    jax.block_until_ready({work})
    times.append(time.perf_counter() - start)
    start = time.perf_counter()
print(json.dumps(times))
"""
_GREEKS = f"ivi.greeks(key, model, call, paths={PATHS})"


def _first_call(work: str, folder: str, setup: str = "", calls: int = 1) -> Timing:
    """Its result is the time of the last call."""
    terms = {"model": tuple(vars(CASE2).values()), "call": CALL, "barrier": BARRIER}
    script = _SCRIPT.format(work=work, setup=setup, calls=calls, **terms)
    times = json.loads(process("-c", script, folder=folder).result)
    return Timing((times[0],), None, times[-1])


def _against_release(name: str, work: str, target: float) -> Row:
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "ivi_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        process("-m", "compileall", "-q", old, str(ROOT / "ivi_jax"))
        ours, theirs = cold_race(
            *(functools.partial(_first_call, work, x) for x in (str(ROOT), old))
        )
    return at_most(f"The first {name}", ours, "release 0.1", theirs, target)


@benchmark
def greeks() -> Iterator[Row]:
    yield _against_release("`greeks` of a European", _GREEKS, 0.5)


@benchmark
def barrier() -> Iterator[Row]:
    work = "ivi.greeks(key, model, barrier, steps=32)"
    yield _against_release("`greeks` of a barrier, 2^18 paths", work, 0.5)


@benchmark
def fourier_greeks() -> Iterator[Row]:
    yield _against_release("`fourier_greeks`", "ivi.fourier_greeks(model, call)", 0.5)


@benchmark
def calibrate() -> Iterator[Row]:
    for path in real_files("dax_2002_surface.csv"):
        work = f"ivi.calibrate(ivi.read_quotes({str(path)!r})).rmse"
        yield _against_release("`calibrate` on DAX, with reading", work, 0.5)


@benchmark
def tolerance() -> Iterator[Row]:
    work = "ivi.price_to_tolerance(key, model, call, tolerance=2e-5).value"
    yield _against_release("`price_to_tolerance` to 2e-5", work, 0.2)


@benchmark
def cached() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        setup = f"ivi.enable_cache({cache!r})"
        runs = [_first_call(_GREEKS, str(ROOT), setup, calls=3) for _ in range(6)][1:]
    ours, warm = (Timing(x) for x in zip(*((x.seconds, x.result) for x in runs), strict=True))
    row = at_most("The first `greeks` after `enable_cache`, in a later run", ours, "warm", warm)
    yield row._replace(target="1.5x plus 0.5 s", met=ours.seconds <= 1.5 * warm.seconds + 0.5)
