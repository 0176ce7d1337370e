"""Lines that tell how long work has left."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")
Say = Callable[[str], Any]

_QUIET = 4.0  # Seconds between lines.


def silent(_: str) -> None:
    pass


def time_left(start: float, done: float, to_do: float) -> str:
    """At the pace of the work that has been `done` since `start`, a `time.monotonic()`."""
    return f"about {(time.monotonic() - start) / done * to_do:.0f} s left"


def with_time_left(results: Iterable[Item], count: int, title: str, say: Say) -> Iterator[Item]:
    """Passes on `count` results. The first two may wait for a compiler, so set no pace."""
    spoken = first = time.monotonic()
    for done, result in enumerate(results, 1):
        now = time.monotonic()
        first = now if done <= 2 else first
        if 3 < done < count and now - spoken > _QUIET:
            spoken = now
            say(f"{title}: {done:,} of {count:,}, {time_left(first, done - 2, count - done)}")
        yield result
