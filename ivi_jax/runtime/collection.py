"""Putting off garbage collection."""

import contextlib
import gc
from collections.abc import Iterator

_RARELY = 500_000  # New objects between collections. Python's own default is at most 2,000.


@contextlib.contextmanager
def with_rare_collection() -> Iterator[None]:
    """Importing and tracing make many objects that all stay. Scanning them takes a third longer.

    The collector's switch is the user's, and is shared by all threads, so it is never touched.
    """
    usual = gc.get_threshold()[0]
    if not 0 < usual < _RARELY:  # The user's choice, or another caller will put it back.
        yield
        return
    try:
        gc.set_threshold(_RARELY)
        yield
    finally:
        if gc.get_threshold()[0] == _RARELY:
            gc.set_threshold(usual)
