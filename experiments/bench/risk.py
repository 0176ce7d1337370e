"""`risk` under LSV: the sample book beside the release that held the model, and large books."""

import json
import resource
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ivi_jax as ivi
from experiments.bench.book import KEY, trade
from experiments.bench.rows import Row, at_most, benchmark, memory, speedup
from experiments.bench.surfaces import real_files
from experiments.bench.timing import Timing, once, process, require_agreement

ROOT, RELEASE = Path(__file__).parents[2], "5a29326"
_QUOTES, _APART = "gatheral_spx_ivols_2023-02-15.csv", 20
_TARGETS = {"value": 20, "delta": 20, "gamma": 100, "vega": 20, "theta": 20}


@benchmark
def sample() -> Iterator[Row]:
    for path in real_files(_QUOTES):
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", RELEASE, "ivi_jax"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            yield from _rows(path.resolve(), folder)


@benchmark
def large_books() -> Iterator[Row]:
    for path in real_files(_QUOTES):
        fit = ivi.calibrate_leverage(KEY, ivi.read_quotes(path))
        yield from _book_rows(fit, [trade(n, float(fit.market.spot)) for n in range(2000)])


def _book_rows(fit: ivi.Calibration, trades: list) -> Iterator[Row]:
    """The kinds repeat after 20 trades, so those stand for the 200."""

    def risk(products: list) -> Timing:
        return once(lambda: ivi.risk(KEY, fit, products, sticky="moneyness"))

    first, book, large = risk(trades[:200]), risk(trades[:200]), risk(trades)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    yield at_most("`risk` of 2,000 mixed trades, compiling", large, "200", first, 11)
    yield memory("Their peak memory", peak, 4)
    seconds = 0.0
    for own, together in zip(trades[:_APART], book.result, strict=False):
        _, alone = risk([own]), risk([own])
        (value, stderr), seconds = alone.result[0], seconds + alone.seconds
        gap = 5 * np.hypot(stderr.price, together.stderr.price) + 1e-3 * abs(value.price)
        require_agreement(type(own).__name__, value.price, together.value.price, gap)
    apart = Timing((seconds * 200 / _APART,))
    yield speedup("200 of them, once compiled", book, "one by one", apart, 10)


def _rows(quotes: Path, release: str) -> Iterator[Row]:
    """Python finds the package in the folder that it runs in, so `release` selects the old one."""
    fit, book = str(Path(release, "fit.json")), str(ROOT / "docs" / "sample_book.csv")

    def command(*words: str, folder: str = str(ROOT)) -> Timing:
        return process("-m", "ivi_jax", *words, cache=release, folder=folder)

    def twice(*flags: str, **where: str) -> list[Timing]:
        words = "risk", fit, book, "--quote-date", "2024-03-15", "--json", *flags
        return [command(*words, **where) for _ in range(2)]

    fitting = "calibrate", str(quotes), "--model", "lsv", "-o", fit

    def fitted(**where: str) -> tuple[Timing, float]:
        return command(*fitting, **where), 100 * ivi.Calibration.load(fit).repricing.rmse

    (before, old_error), (after, error) = fitted(folder=release), fitted()
    work = f"`calibrate --model lsv`, compiling, off by {error:.3f} vol points"
    yield speedup(work, after, f"{RELEASE}, off by {old_error:.3f}", before, 2)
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
