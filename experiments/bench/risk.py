"""`risk` under LSV: the sample book, a note on three indices, and large books."""

import json
import resource
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ivi_jax as ivi
from experiments.bench.book import KEY, trade
from experiments.bench.rows import Row, alone, at_most, benchmark, memory, speedup
from experiments.bench.surfaces import real_files
from experiments.bench.timing import Timing, once, process, require_agreement
from experiments.manual import ROOT

QUOTES, _APART = "gatheral_spx_ivols_2023-02-15.csv", 20


@benchmark
def sample() -> Iterator[Row]:
    for path in real_files(QUOTES):
        with tempfile.TemporaryDirectory() as scratch:
            (book := SampleBook(path, scratch)).fitted()
            plain = book.risk("--sticky", "moneyness")
            yield alone("`ivi-jax risk --sticky moneyness`, 8 trades under LSV", plain)
            for flags, target in ("--sticky strike", 3), ("--sticky moneyness --ladder", 2):
                run = book.risk(*flags.split())._replace(first=None)
                yield at_most(f"`{flags}`", run, "the first", plain, target)


@benchmark
def three_indices() -> Iterator[Row]:
    """The example of docs/several.md."""
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(ROOT / "docs", Path(scratch, "docs"))

        def command(words: str) -> Timing:
            return process("-m", "ivi_jax", *words.split(), cache=scratch, folder=scratch)

        for chain, name in ("chain", "west"), ("east", "east"), ("south", "south"):
            command(f"calibrate docs/synthetic_{chain}.csv --model lsv -o {name}.json")
        words = "risk docs/several.toml docs/several_book.csv --json"
        cold, cached = command(words), command(words)
    note = json.loads(cached.result)["trades"][0]
    value, *deltas = (
        note[f"{name}_stderr"] / abs(note[name])
        for name in ("value", "delta_WEST", "delta_EAST", "delta_SOUTH")
    )
    row = alone("`ivi-jax risk`, a quanto note on 3 indices", cached._replace(first=cold.seconds))
    yield row._replace(figure=f"errors: value {value:.2%}, deltas up to {max(deltas):.0%}")


@benchmark
def large_books() -> Iterator[Row]:
    for path in real_files(QUOTES):
        fit = ivi.calibrate_leverage(KEY, ivi.read_quotes(path))
        yield from _book_rows(fit, [trade(n, float(fit.market.spot)) for n in range(2000)])


def _book_rows(fit: ivi.Calibration, trades: list) -> Iterator[Row]:
    """The kinds repeat after 20 trades, so those stand for the 200."""

    def risk(products: list) -> Timing:
        return once(lambda: ivi.risk(KEY, fit, products, sticky="moneyness"))

    first, book, large = risk(trades[:200]), risk(trades[:200]), risk(trades)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    yield at_most("`risk` of 2,000 mixed trades under LSV, compiling", large, "200", first, 11)
    yield memory("Their peak memory", peak, 4)
    seconds = 0.0
    for own, together in zip(trades[:_APART], book.result, strict=False):
        _, alone = risk([own]), risk([own])
        (value, stderr), seconds = alone.result[0], seconds + alone.seconds
        gap = 5 * np.hypot(stderr.price, together.stderr.price) + 1e-3 * abs(value.price)
        require_agreement(type(own).__name__, value.price, together.value.price, gap)
    apart = Timing((seconds * 200 / _APART,))
    yield speedup("200 of them, once compiled", book, "one by one", apart, 10)


class SampleBook(NamedTuple):
    """The commands on the sample book. Python finds the package in the folder that they run in."""

    quotes: Path
    scratch: str
    folder: str = str(ROOT)

    def fitted(self) -> tuple[Timing, float]:
        """With the fit's repricing error, in vol points."""
        run = self._command("calibrate", str(self.quotes), "--model", "lsv", "-o", self._fit())
        return run, 100 * ivi.Calibration.load(self._fit()).repricing.rmse

    def risk(self, *flags: str) -> Timing:
        """Its `first` call is with no cache."""
        words = self._fit(), str(ROOT / "docs" / "sample_book.csv"), "--quote-date", "2024-03-15"
        cold, cached = (self._command("risk", *words, "--json", *flags) for _ in range(2))
        return cached._replace(first=cold.seconds)

    def _fit(self) -> str:
        return str(Path(self.scratch, "fit.json"))

    def _command(self, *words: str) -> Timing:
        return process("-m", "ivi_jax", *words, cache=self.scratch, folder=self.folder)
