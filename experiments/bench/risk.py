"""`ivi-jax risk` on the sample book under LSV, beside the release that only held the model."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.bench.rows import Row, at_most, benchmark, speedup
from experiments.bench.surfaces import real_files
from experiments.bench.timing import Timing, process

ROOT, RELEASE = Path(__file__).parents[2], "5a29326"
_TARGETS = {"value": 20, "delta": 20, "gamma": 100, "vega": 20, "theta": 20}


@benchmark
def sample() -> Iterator[Row]:
    for path in real_files("gatheral_spx_ivols_2023-02-15.csv"):
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", RELEASE, "ivi_jax"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            yield from _rows(path.resolve(), folder)


def _rows(quotes: Path, release: str) -> Iterator[Row]:
    """Python finds the package in the folder that it runs in, so `release` selects the old one."""
    fit, book = str(Path(release, "fit.json")), str(ROOT / "docs" / "sample_book.csv")

    def command(*words: str, folder: str = str(ROOT)) -> Timing:
        return process("-m", "ivi_jax", *words, cache=release, folder=folder)

    def twice(*flags: str, **where: str) -> list[Timing]:
        words = "risk", fit, book, "--quote-date", "2024-03-15", "--json", *flags
        return [command(*words, **where) for _ in range(2)]

    fitting = "calibrate", str(quotes), "--model", "lsv", "-o", fit
    before, work = command(*fitting, folder=release), "`calibrate --model lsv`, compiling"
    yield speedup(work, command(*fitting), RELEASE, before, 2)
    (old_cold, old), (cold, new) = twice(folder=release), twice("--sticky", "moneyness")
    yield speedup("`risk --sticky moneyness`, with no cache", cold, RELEASE, old_cold, 3)
    yield speedup("The same, once cached", new, RELEASE, old, 5)
    for name, target in _TARGETS.items():
        with np.errstate(divide="ignore"):
            *each, total = _cost(old, name) / _cost(new, name)
        figure = f"total {total:.3g}x lower, median trade {np.median(each):.3g}x"
        is_met = bool(min(total, np.median(each)) >= target)
        yield Row(
            f"Its variance x time, for {name}", figure=figure, target=f"{target}x", met=is_met
        )
    yield at_most("`--sticky strike`", twice("--sticky", "strike")[1], "moneyness", new, 3)
    yield at_most("`--ladder`", twice("--sticky", "moneyness", "--ladder")[1], "without", new, 2)


def _cost(run: Timing, name: str) -> np.ndarray:
    report = json.loads(run.result)
    errors = np.array([row[f"{name}_stderr"] for row in (*report["trades"], report["total"])])
    return errors**2 * run.seconds
