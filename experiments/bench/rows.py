"""The rows of the table, and the list of the benchmarks that make them."""

import itertools
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from experiments.bench.timing import Timing


class Row(NamedTuple):
    work: str
    ours: str = ""
    first: str = ""
    peer: str = ""
    figure: str = ""
    target: str = ""
    met: bool | None = None


Benchmark = Callable[[], Iterator[Row]]
BENCHMARKS: dict[str, Benchmark] = {}


def benchmark(function: Benchmark) -> Benchmark:
    BENCHMARKS[f"{function.__module__.rpartition('.')[2]}.{function.__name__}"] = function
    return function


def _number(x: float) -> str:
    return f"{x:.0f}" if x >= 100 else f"{x:#.2g}".rstrip(".") if x < 10 else f"{x:.3g}"


def _with_range(values: Sequence[float], unit: str) -> str:
    spread = f" ({_number(min(values))} to {_number(max(values))})" * (len(values) > 1)
    return f"{_number(statistics.median(values))}{unit}{spread}"


def duration(*seconds: float) -> str:
    scale, unit = (1, " s") if statistics.median(seconds) >= 1 else (1e3, " ms")
    return _with_range([scale * x for x in seconds], unit)


def alone(work: str, ours: Timing) -> Row:
    return Row(work, duration(*ours.rounds), "" if ours.first is None else duration(ours.first))


def _compared(work: str, ours: Timing, peer: str, theirs: Timing) -> tuple[Row, list[float]]:
    """With our time over theirs in each round. A side that ran once stands for all its rounds."""
    pairs = zip(ours.rounds, itertools.cycle(theirs.rounds))
    row = alone(work, ours)._replace(peer=f"{peer}: {duration(*theirs.rounds)}")
    return row, [own / other for own, other in pairs]


def speedup(work: str, ours: Timing, peer: str, theirs: Timing, target: float | None = None) -> Row:
    row, shares = _compared(work, ours, peer, theirs)
    ratios = [1 / share for share in shares]
    if statistics.median(ratios) < 1:
        row = row._replace(figure=_with_range(shares, "x slower"))
    else:
        row = row._replace(figure=_with_range(ratios, "x faster"))
    met = statistics.median(ratios) >= target if target else None
    return row._replace(target=f"{target:g}x" if target else "", met=met)


def at_most(work: str, ours: Timing, peer: str, theirs: Timing, target: float | None = None) -> Row:
    row, shares = _compared(work, ours, peer, theirs)
    met = statistics.median(shares) <= target if target else None
    figure, limit = _with_range(shares, "x the time"), f"at most {target:g}x" if target else ""
    return row._replace(figure=figure, target=limit, met=met)


def memory(work: str, gigabytes: float, limit: float) -> Row:
    return Row(
        work, figure=f"{gigabytes:.2f} GB", target=f"under {limit:g} GB", met=gigabytes < limit
    )
