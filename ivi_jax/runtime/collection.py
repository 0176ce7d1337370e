"""Putting off garbage collection."""

import contextlib
import gc
from collections.abc import Iterator

_RARELY = 500_000  # New objects between collections. Python's own default is at most 2,000.


@contextlib.contextmanager
def with_rare_collection() -> Iterator[None]:
    """Collect garbage rarely: scanning what imports and traces keep makes them a third slower.

    Only the threshold changes. `gc.disable` is the user's, and all threads share it.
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
