"""The error and the warning that the library raises."""

import inspect
import warnings

# The packages whose frames lie between the user's line and a warning, as under `jax.grad`.
_INTERNAL = ("ivi_jax", "jax", "jaxlib", "contextlib", "dataclasses", "functools")


class InputError(ValueError):
    """An input is outside its allowed range. The message names it, its value and the range.

    It is a `ValueError`. Under `jit` or `vmap`, a bad value gives NaN instead.

    Example:
        >>> ivi.fourier_price(model.replace(v0=-0.04), ivi.European(100.0, 1.0))
        Traceback (most recent call last):
        ivi_jax.checks.errors.InputError: v0 must be finite and >= 0, got -0.04
    """


class NoExactPriceError(InputError):
    """There is no exact price for this model, scheme or product, or with these cash dividends."""


class IviWarning(UserWarning):
    """An input looks like a mistake, or part of an answer is NaN for the reason given.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ivi.IviWarning):
        ...     ivi.fourier_price(model, ivi.European(100.0, 1.0), ivi.Market(100.0, rate=3.0))
        Traceback (most recent call last):
        ivi_jax.checks.errors.IviWarning: rate 3 means 300% a year: give a fraction, not a percent
    """


def warn(message: str) -> None:
    """Issue an `IviWarning` from the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, IviWarning, stacklevel=level)
