"""Side by side with the last release. These run only when named, and are in no table."""

import contextlib
import functools
import json
import subprocess
import tempfile
from collections.abc import Iterator

import numpy as np

from experiments.bench.risk import QUOTES, SampleBook
from experiments.bench.rows import Row, at_most, benchmark, speedup
from experiments.bench.surfaces import real_files
from experiments.bench.timing import BARRIER_OPTIONS, Timing, cold_race, first_call, process
from experiments.manual import ROOT

RELEASE = "5a29326"
_TARGETS = {"value": 20, "delta": 20, "gamma": 100, "vega": 20, "theta": 20}


@contextlib.contextmanager
def _released() -> Iterator[str]:
    archive = subprocess.check_output(["git", "archive", RELEASE, "ivi_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        process("-m", "compileall", "-q", folder, str(ROOT / "ivi_jax"))
        yield folder


@benchmark
def first_calls() -> Iterator[Row]:
    barrier, put = "ivi.greeks(key, model, barrier, paths=2**15, **{})", "ivi.price(key, *put)"
    extrapolated = {"steps": 32, "extrapolate": True, "control": "model"}
    with _released() as old:
        for name, ours, theirs in (
            ("a barrier's Greeks", *[barrier.format(BARRIER_OPTIONS)] * 2),
            ("them, extrapolated there", *map(barrier.format, (BARRIER_OPTIONS, extrapolated))),
            ("an American's price", put, put),
        ):
            sides = (ours, str(ROOT)), (theirs, old)
            now, before = cold_race(*(functools.partial(first_call, *side) for side in sides))
            yield at_most(f"The first call for {name}", now, RELEASE, before, 0.5)


@benchmark
def risk() -> Iterator[Row]:
    for path in real_files(QUOTES):
        with _released() as folder:
            books = SampleBook(path, folder, folder), SampleBook(path, folder)
            (before, old_error), (after, error) = (book.fitted() for book in books)
            old, new = books[0].risk(), books[1].risk("--sticky", "moneyness")
        work = f"`calibrate --model lsv`, compiling, off by {error:.3f} vol points"
        yield speedup(work, after, f"{RELEASE}, off by {old_error:.3f}", before, 2)
        cold, old_cold = (Timing((run.first,)) for run in (new, old))
        yield speedup("`risk --sticky moneyness`, with no cache", cold, RELEASE, old_cold, 3)
        yield speedup("The same, once cached", new, RELEASE, old, 5)
        for name, target in _TARGETS.items():
            with np.errstate(divide="ignore"):
                *each, total = _cost(old, name) / _cost(new, name)
            figure = f"total {total:.3g}x lower, median trade {np.median(each):.3g}x"
            is_met = bool(min(total, np.median(each)) >= target)
            yield Row(f"Its variance x time, for {name}", "", "", "", figure, f"{target}x", is_met)


def _cost(run: Timing, name: str) -> np.ndarray:
    report = json.loads(run.result)
    errors = np.array([row[f"{name}_stderr"] for row in (*report["trades"], report["total"])])
    return errors**2 * run.seconds
