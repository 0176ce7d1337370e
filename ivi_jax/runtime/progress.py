"""Lines that tell how long work has left."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")
Say = Callable[[str], Any]

_QUIET = 4.0  # Seconds between lines.


def silent(_: str) -> None:
    pass


def time_left(start: float, done: float, to_do: float) -> str:
    """The time left in words, at the pace of the work `done` since `start` (`time.monotonic`)."""
    return f"about {(time.monotonic() - start) / done * to_do:.0f} s left"


class Countdown:
    """Reports progress on like jobs, from any thread. The first two may compile, so are untimed."""

    def __init__(self, count: int, title: str, say: Say) -> None:
        self.count, self.title, self.say = count, title, say
        self._done, self._lock = 0, threading.Lock()
        self._spoken = self._start = time.monotonic()

    def tick(self) -> None:
        with self._lock:
            done, now = self._done + 1, time.monotonic()
            self._done, self._start = done, now if done <= 2 else self._start
            if done < self.count and now - self._spoken > _QUIET:
                self._spoken, line = now, f"{self.title}: {done:,} of {self.count:,}"
                if done > 3:
                    line += f", {time_left(self._start, done - 2, self.count - done)}"
                self.say(line)


def with_time_left(results: Iterable[Item], count: int, title: str, say: Say) -> Iterator[Item]:
    countdown = Countdown(count, title, say)
    for result in results:
        countdown.tick()
        yield result
