"""Whether a JAX function can have jumps or kinks, judged by the operations that it applies."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

JUMP, KINK, SMOOTH = 0, 1, 99
"""How many derivatives can be taken inside an expectation."""

_STEPS = {"sign", "floor", "ceil", "round", "rem", "stop_gradient"}
_CORNERS = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}


def smoothness_of(function: Callable[[Any], Any], example: Any) -> int:
    """The worst that `function` may be in its argument. A comparison counts as a jump."""
    jaxpr = jax.make_jaxpr(function)(example).jaxpr
    return _worst(jaxpr, [True] * len(jaxpr.invars))


def _worst(jaxpr: Any, random: Sequence[bool]) -> int:
    tainted = {variable for variable, flag in zip(jaxpr.invars, random, strict=True) if flag}
    worst = SMOOTH
    for equation in jaxpr.eqns:
        flags = [not isinstance(x, Literal) and x in tainted for x in equation.invars]
        if any(flags):
            tainted.update(equation.outvars)
            worst = min(worst, _of_equation(equation, flags))
    return worst


def _of_equation(equation: Any, flags: list[bool]) -> int:
    name, worst = equation.primitive.name, SMOOTH
    for inner in jaxprs_in_params(equation.params):
        direct = name in ("jit", "pjit") and len(inner.invars) == len(flags)
        worst = min(worst, _worst(inner, flags if direct else [True] * len(inner.invars)))
    if name.startswith("custom_"):  # Its author vouches for one derivative, as in relu.
        is_softplus = "logaddexp" in inner.debug_info.func_name
        return SMOOTH if is_softplus else max(worst, KINK)
    if name in _STEPS or (_is_real(equation.invars) and not _is_real(equation.outvars)):
        return JUMP
    return KINK if name in _CORNERS and _is_real(equation.invars) else worst


def _is_real(variables: Sequence[Any]) -> bool:
    return any(jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in variables)
