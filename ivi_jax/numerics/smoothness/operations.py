"""How smooth each of JAX's operations is. One that is not listed here counts as a jump."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.numerics.smoothness.ranges import (
    ANY,
    FRACTION,
    NEGATIVE,
    POSITIVE,
    REARRANGING,
    SELECTING,
    Range,
)

JUMP, KINK, SMOOTH = 0, 1, 99
"""How many derivatives can be taken inside an expectation."""


class Fault(NamedTuple):
    order: int = SMOOTH
    cause: str = ""  # In a message, this follows the words "its payoff".


NO_FAULT = Fault()

_SMOOTH = REARRANGING | (
    {"add", "add_any", "sub", "neg", "mul", "square", "dot_general", "conv_general_dilated"}
    | {"exp", "exp2", "expm1", "logistic", "erf", "erfc", "cumlogsumexp"}
    | {"sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh"}
    | {"reduce_sum", "reduce_prod", "reduce_window_sum", "cumsum", "cumprod"}
    | {"concatenate", "stack", "pad", "select_n", "dynamic_update_slice"}
    | {"scatter", "scatter-add", "scatter-sub", "scatter-mul"}
)
_KINKS = SELECTING | (
    {"max", "min", "abs", "clamp", "scatter-max", "scatter-min"}
    | {"reduce_window_max", "reduce_window_min"}
)
_JUMPS = {"sign", "floor", "ceil", "round", "rem"}
_DOMAINS = {  # Smooth strictly inside these.
    **dict.fromkeys(["asin", "acos", "atanh", "erf_inv"], (-1.0, 1.0)),
    **dict.fromkeys(["lgamma", "digamma"], (0.0, None)),
    "log1p": (-1.0, None),
    "acosh": (1.0, None),
}
_POWERS = {"sqrt": 0.5, "cbrt": 1 / 3, "rsqrt": -0.5, "log": 0.0}

LOGSUMEXP = "logsumexp", "_logsumexp_impl"  # With weights it can return a sign, which jumps.

# JAX writes these smooth functions with comparisons and maxima, for accuracy alone.
_SMOOTH_FUNCTIONS = {
    **dict.fromkeys(["softmax", "ndtr"], FRACTION),
    **dict.fromkeys(["log_softmax", "log_ndtr", "log_sigmoid"], NEGATIVE),
    **dict.fromkeys([*LOGSUMEXP, "logaddexp", "logaddexp2", "_logaddexp2"], ANY),
    "softplus": POSITIVE,
}
_JAX = str(Path(jax.__file__).parent / "_")[:-1]


def fault_of(equation: Any, position: int, inputs: Sequence[Range], kinked: bool) -> Fault:
    """The fault that an operation adds to its result at `position`.

    `kinked` says that its first input already has a kink or a jump.
    """
    name, dtype = equation.primitive.name, equation.outvars[position].aval.dtype
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return unknown("complex numbers")
    # A sort reorders its later operands abruptly.
    if name in _JUMPS or not jnp.issubdtype(dtype, jnp.floating) or (name == "sort" and position):
        return Fault(JUMP, f"has a jump (at {name})")
    if name in _KINKS:
        return Fault(KINK, f"has a kink (at {name})")
    if name in _SMOOTH:
        return NO_FAULT
    if name in _DOMAINS:
        low, high = _DOMAINS[name]
        inside = inputs[0].low > low and (high is None or inputs[0].high < high)
        return NO_FAULT if inside else Fault(JUMP, f"may be infinitely steep (at {name})")
    if name == "div":
        return _at_zero(name, inputs[1], -1, kinked)
    if name == "pow":
        return _at_zero(name, inputs[0], inputs[1].low, kinked)
    if name == "integer_pow":
        return _at_zero(name, inputs[0], equation.params["y"] or 1, kinked)
    return _at_zero(name, inputs[0], _POWERS[name], kinked) if name in _POWERS else unknown(name)


def _at_zero(name: str, base: Range, exponent: float, kinked: bool) -> Fault:
    if base.avoids_zero() or exponent >= 1:
        return NO_FAULT
    where = f"(at {name}, of a value that may reach 0)"
    # A smooth base that is never negative nears 0 like a square, so its root has a finite slope.
    if exponent >= 0.5 and not kinked:
        return Fault(KINK, f"may have a kink {where}")
    return Fault(JUMP, f"may jump or be infinitely steep {where}")


def unknown(name: str) -> Fault:
    return Fault(JUMP, f"uses {name}, not known to be smooth")


def is_from_jax(jaxpr: Any) -> bool:
    return (jaxpr.debug_info.func_filename or "").startswith(_JAX)


def range_of_smooth_function(jaxpr: Any) -> Range | None:
    """The range of `jaxpr`, if it is one of JAX's smooth functions."""
    name = jaxpr.debug_info.func_name
    return _SMOOTH_FUNCTIONS.get(name) if is_from_jax(jaxpr) and name not in LOGSUMEXP else None


def range_of_smooth_caller(equation: Any) -> Range | None:
    """The range of a smooth function of JAX that was inlined, found from the traceback."""
    traceback, found = equation.source_info.traceback, None
    # Any sign must be seen, also as the second result of a call.
    if traceback is None or equation.primitive.name == "sign" or len(equation.outvars) > 1:
        return None
    for code in traceback.raw_frames()[0]:
        if not code.co_filename.startswith(_JAX):
            break
        found = _SMOOTH_FUNCTIONS.get(code.co_name, found)
    return found
