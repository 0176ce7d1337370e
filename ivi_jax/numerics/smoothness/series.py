"""Follows the dates of a path through slices and differences, which ranges alone cannot do.

It shows two things: that an increasing series has positive increments, and that a sum of squared
returns keeps away from 0.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from ivi_jax.numerics.smoothness.ranges import Range

# The root of a sum of fewer squares has a second derivative of infinite variance, or a kink.
_ENOUGH_RETURNS = 3


class Series(NamedTuple):
    """A vector with one element for each of `dates`, which are positions in the path."""

    kind: Literal["increasing", "prices", "returns", "squared returns"]
    dates: range


def series_after(
    equation: Any, inputs: Sequence[Series | None], constants: Sequence[Range | None]
) -> Series | None:
    """The series that an operation's result is, or None.

    `constants` has the range of each input that is the same on all paths.
    """
    name, params = equation.primitive.name, equation.params
    given = [series for series in inputs if series is not None]
    if not given or equation.outvars[0].aval.size > len(given[0].dates):
        return None
    kind, dates = first = given[0]
    if name in ("squeeze", "convert_element_type", "copy"):
        return first
    if name == "slice" and len(params["start_indices"]) == 1:
        (start,), (stop,) = params["start_indices"], params["limit_indices"]
        return Series(kind, dates[start : stop : (params["strides"] or (1,))[0]])
    if name == "log" and kind in ("prices", "returns"):
        return first
    if kind == "returns" and _is_square(equation):
        return Series("squared returns", dates)
    if len(given) == 2:
        are_prices = kind == given[1].kind == "prices" and _is_later(*given)
        return Series("returns", dates) if are_prices and name in ("sub", "div") else None
    other = next((constant for constant in constants if constant is not None), None)
    if other is None or kind == "increasing":
        return None
    scales = other.low > 0 and (name == "mul" or (name == "div" and inputs[0] is first))
    return first if scales or (name in ("add", "sub") and kind == "returns") else None


def is_positive(equation: Any, inputs: Sequence[Series | None]) -> bool:
    name, (first, second) = equation.primitive.name, (*inputs, None, None)[:2]
    if first is None:
        return False
    if name == "sub" and second is not None:
        return first.kind == second.kind == "increasing" and _is_later(first, second)
    if len(first.dates) < _ENOUGH_RETURNS or equation.outvars[0].aval.shape:
        return False
    if name == "dot_general":
        return first.kind == "returns" and equation.invars[0] is equation.invars[1]
    return name == "reduce_sum" and first.kind == "squared returns"


def _is_later(first: Series, second: Series) -> bool:
    if len(first.dates) != len(second.dates):
        return False
    return all(a > b for a, b in zip(first.dates, second.dates, strict=True))


def _is_square(equation: Any) -> bool:
    name, operands = equation.primitive.name, equation.invars
    if name == "integer_pow":
        return equation.params["y"] == 2
    return name == "square" or (name == "mul" and operands[0] is operands[1])
