"""The error and the warning that the library raises."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)


class InputError(ValueError):
    """An input is outside its allowed range. The message names it, its value and the range."""


class NoExactPriceError(InputError):
    """The product or the scheme has no closed-form law."""


class IviWarning(UserWarning):
    """An input looks like a mistake, or part of an answer is NaN for the reason given."""


def warn(message: str) -> None:
    """Issue an `IviWarning` from the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, IviWarning, stacklevel=level)
