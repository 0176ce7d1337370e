"""Interval arithmetic on JAX's operations: enough to show that a value keeps away from 0."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import is_traced

NEARLY_ZERO = 1e-12
"""Stands for a bound of 0 that is never reached. It survives (x - 1) + 1."""


class Range(NamedTuple):
    """Bounds on all the elements of an array."""

    low: float = -math.inf
    high: float = math.inf
    steady: bool = False  # Each element is 0 on every path or on none.

    def avoids_zero(self) -> bool:
        return self.steady or self.low > 0 or self.high < 0


ANY = Range()
POSITIVE = Range(NEARLY_ZERO)
FRACTION = Range(NEARLY_ZERO, 1 - NEARLY_ZERO)
NEGATIVE = Range(high=-NEARLY_ZERO)


def range_of(constant: Any) -> Range:
    if is_traced(constant) or jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.extended):
        return Range(steady=True)
    values = np.asarray(constant)
    if not values.size or values.dtype.kind not in "biuf" or np.isnan(values).any():
        return Range(steady=True)
    return Range(float(values.min()), float(values.max()), True)


def union(*ranges: Range) -> Range:
    steady = all(x.avoids_zero() for x in ranges)
    return Range(min(x.low for x in ranges), max(x.high for x in ranges), steady)


def signs_only(x: Range) -> Range:
    """Widening: forget all but the sign, so that a loop's bounds settle."""
    low = NEARLY_ZERO * (x.low > 0) if x.low >= 0 else -math.inf
    high = -NEARLY_ZERO * (x.high < 0) if x.high <= 0 else math.inf
    return Range(low, high, x.avoids_zero())


def _negated(x: Range) -> Range:
    return Range(-x.high, -x.low, x.steady)


def _sum(x: Range, y: Range) -> Range:
    same_sign = min(x.low, y.low) >= 0 or max(x.high, y.high) <= 0
    return Range(x.low + y.low, x.high + y.high, same_sign and union(x, y).steady)


def _product(x: Range, y: Range) -> Range:
    corners = [a * b if a and b else 0.0 for a in x[:2] for b in y[:2]]
    low, high = min(corners), max(corners)
    if min(x.low, y.low) > 0 and high == math.inf:
        low = max(low, NEARLY_ZERO)
    return Range(low, high, union(x, y).steady)


def _size(x: Range) -> Range:
    return Range(max(x.low, -x.high, 0.0), max(-x.low, x.high), x.steady)


def _reciprocal(x: Range) -> Range:
    if x.low < 0:
        return _negated(_reciprocal(_negated(x))) if x.high <= 0 else Range(steady=True)
    high = 1 / x.low if x.low > NEARLY_ZERO else math.inf
    return Range(1 / x.high if 0 < x.high < math.inf else NEARLY_ZERO, high, True)


def square(x: Range) -> Range:
    return _product(_size(x), _size(x))


def _power(x: Range, exponent: Range = ANY) -> Range:
    if x.low >= 0 or (exponent.low == exponent.high and exponent.low % 2 == 0):
        return Range(NEARLY_ZERO if _size(x).low > 0 else 0.0, steady=x.avoids_zero())
    return Range(steady=x.avoids_zero())


def _increasing(function: Callable[[float], Any], limits: Range) -> Callable[[Range], Range]:
    def image(x: Range) -> Range:
        with np.errstate(all="ignore"):
            low, high = (float(function(end)) for end in x[:2])
        low = limits.low if math.isnan(low) else low
        return Range(*np.clip([low, high], limits.low, limits.high).tolist())

    return image


def _extreme(pick: Callable[[float, float], float]) -> Callable[[Range, Range], Range]:
    return lambda x, y: Range(pick(x.low, y.low), pick(x.high, y.high), union(x, y).steady)


def total(x: Range) -> Range:
    """The range of a sum of any number of the elements."""
    one_sign = x.low >= 0 or x.high <= 0
    return signs_only(x)._replace(steady=one_sign and x.avoids_zero())


_SIGNED_FRACTION = Range(NEARLY_ZERO - 1, 1 - NEARLY_ZERO)
_RULES: dict[str, Callable[..., Range]] = {
    "add": _sum,
    "sub": lambda x, y: _sum(x, _negated(y)),
    "neg": _negated,
    "mul": _product,
    "div": lambda x, y: _product(x, _reciprocal(y)),
    "abs": _size,
    "square": square,
    "max": _extreme(max),
    "min": _extreme(min),
    "clamp": lambda low, x, high: _extreme(min)(_extreme(max)(x, low), high),
    "dot_general": lambda x, y: total(_product(x, y)),
    "exp": _increasing(np.exp, POSITIVE),
    "exp2": _increasing(np.exp2, POSITIVE),
    "expm1": _increasing(np.expm1, Range(NEARLY_ZERO - 1)),
    "log": _increasing(np.log, ANY),
    "log1p": _increasing(np.log1p, ANY),
    "tanh": _increasing(np.tanh, _SIGNED_FRACTION),
    "erf": _increasing(math.erf, _SIGNED_FRACTION),
    "logistic": lambda _: FRACTION,
    "erfc": lambda _: Range(NEARLY_ZERO, 2 - NEARLY_ZERO),
    "cosh": lambda _: Range(1.0),
    "iota": lambda: Range(0.0),
    "select_n": lambda _, *cases: union(*cases),
    "scatter": lambda x, _, updates: union(x, updates),
    "scatter-add": lambda x, _, updates: union(x, _sum(x, total(updates))),
    "dynamic_update_slice": lambda x, update, *_: union(x, update),
    **dict.fromkeys(["sin", "cos"], lambda _: Range(-1.0, 1.0)),
    **dict.fromkeys(["pow", "sqrt", "rsqrt", "cbrt", "reduce_prod", "cumprod"], _power),
    **dict.fromkeys(["reduce_sum", "cumsum"], total),
    **dict.fromkeys(["concatenate", "stack", "pad"], union),
}
REARRANGING = frozenset(
    {"broadcast_in_dim", "convert_element_type", "copy", "device_put", "dynamic_slice", "gather"}
    | {"name", "reshape", "rev", "slice", "split", "squeeze", "tile", "transpose", "unstack"}
)
SELECTING = frozenset({"reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k"})


def range_after(equation: Any, position: int, inputs: Sequence[Range]) -> Range:
    """The range of an operation's result at `position`."""
    name, operands = equation.primitive.name, equation.invars
    dtype = equation.outvars[position].aval.dtype
    if not jnp.issubdtype(dtype, jnp.floating) and name != "iota":
        return Range(0.0, 1.0) if dtype == np.dtype(bool) else ANY
    if position and name not in REARRANGING:
        return ANY
    if name in REARRANGING or name in SELECTING:
        filled = name == "gather" and equation.params["fill_value"] is not None
        fill = equation.params["fill_value"] if filled else math.nan
        return inputs[0] if math.isnan(fill) else union(inputs[0], range_of(fill))
    if name == "integer_pow":
        return _power(inputs[0], range_of(equation.params["y"]))
    if name == "mul" and operands[0] is operands[1]:
        return square(inputs[0])
    result = _RULES[name](*inputs) if name in _RULES else ANY
    return ANY if math.isnan(result.low) or math.isnan(result.high) else result
