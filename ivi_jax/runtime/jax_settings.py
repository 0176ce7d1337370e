"""JAX's settings, changed for one thread and for a while only: they are the user's."""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping
from typing import Any

import jax

_USUAL_PROMOTION = {"jax_numpy_rank_promotion": "allow", "jax_numpy_dtype_promotion": "standard"}
_users_promotion = contextvars.ContextVar[Mapping[str, Any] | None]("promotion", default=None)


@contextlib.contextmanager
def local_settings(values: Mapping[str, Any]) -> Iterator[None]:
    """Set these `jax.config` options, by name, for the context. Other threads see no change."""
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            # JAX exports the context managers of most settings, and lists them all privately.
            listed = getattr(jax.config, "_value_holders", {}).get(name)
            manager = getattr(jax, name.removeprefix("jax_"), listed)
            if callable(manager):
                stack.enter_context(manager(value))
        yield


def _promotion() -> dict[str, Any]:
    return {name: getattr(jax.config, name) for name in _USUAL_PROMOTION}


def users_promotion() -> Mapping[str, Any]:
    """The rules for mixing ranks and types that the user has set for their own code."""
    return _users_promotion.get() or _promotion()


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Allow NumPy's broadcasting and type promotion in our code, even if the user forbids them.

    A rule for derivatives that mixes ranks or types needs it too, as a decorator, since JAX may
    call it after the library's own call has returned.
    """
    if (own := _promotion()) == _USUAL_PROMOTION:
        yield
        return
    token = _users_promotion.set(own)
    try:
        with local_settings(_USUAL_PROMOTION):
            yield
    finally:
        _users_promotion.reset(token)


@contextlib.contextmanager
def without_nan_checks() -> Iterator[None]:
    """Pause NaN and inf checks. `with jax.debug_nans(False)` would leave a global setting off."""
    before = [(check, check.swap_local(False)) for check in (jax.debug_nans, jax.debug_infs)]
    try:
        yield
    finally:
        for check, value in before:
            check.set_local(value)
