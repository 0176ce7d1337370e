"""Telling whether a user's function still computes what it did.

`jax.jit` knows a function by its identity, and so misses a change in a global, a closure or an
attribute that the function reads. Its trace shows every such change, and is quick to make.
"""

import dataclasses
import hashlib
import os
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from ivi_jax.checks.data import is_traced
from ivi_jax.runtime.jax_settings import local_settings, users_promotion

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_ORDERS = 2  # Of the custom derivatives that are compared. Gamma is the highest Greek.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class _Summary:
    """A tuple that is hashed only once, since it may describe thousands of operations."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Summary) and (self.hash, self.parts) == (other.hash, other.parts)


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """A key that equals another only if both functions compute the same on these shapes."""
    try:
        with jax.no_tracing(False):  # That setting is meant to catch new compilations.
            return _of_trace(function, arguments, _ORDERS)
    except Exception:  # It then equals no other. If the fault is real, the real call raises it.
        return object()


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A user's function as a static argument: equal to another if they compute the same."""

    function: Callable[..., Any] = dataclasses.field(compare=False, repr=False)
    promotion: tuple[tuple[str, Any], ...]
    computation: Hashable = dataclasses.field(default=None, repr=False)

    @classmethod
    def of(cls, function: Callable[..., Any], use: Callable[..., Any], *arguments: Any) -> Any:
        """Wrap `function`. `use(function, *arguments)` must call it in each way a program will."""
        own = function.function if isinstance(function, cls) else function
        bare = cls(own, tuple(users_promotion().items()))
        computation = fingerprint(lambda *traced: use(bare, *traced), *arguments)
        return dataclasses.replace(bare, computation=computation)

    def __call__(self, *arguments: Any) -> Any:
        with local_settings(dict(self.promotion)):
            return self.function(*arguments)


def _of_trace(function: Callable[..., Any], arguments: Any, orders: int) -> _Summary:
    # The lambda is new each time, or JAX would reuse an earlier trace.
    traced, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    return _Summary(jax.tree.structure(results), _of_value(traced, orders))


def _of_value(value: Any, orders: int) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _of_jaxpr(value.jaxpr, orders), *map(_of_array, value.consts)
    if isinstance(value, Jaxpr):
        return _of_jaxpr(value, orders)
    if isinstance(value, Mapping):
        return tuple((name, _of_value(item, orders)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_of_value(item, orders) for item in value)
    return _of_array(value) if isinstance(value, np.ndarray | jax.Array | float) else value


def _of_array(value: Any) -> Hashable:
    if is_traced(value):  # A tracer that the function closes over belongs to one transformation.
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


# The trace of an inner `jit`, such as that of `price`, is the same object each time.
_summaries: weakref.WeakKeyDictionary[Jaxpr, dict[int, _Summary]] = weakref.WeakKeyDictionary()


def _of_jaxpr(jaxpr: Jaxpr, orders: int) -> _Summary:
    known = _summaries.setdefault(jaxpr, {})
    if orders in known:
        return known[orders]
    numbers: dict[Any, int] = {}

    def of_operands(operands: Any) -> Hashable:
        return tuple(
            (x.aval, _of_array(x.val) if isinstance(x, Literal) else number(x)) for x in operands
        )

    def number(variable: Any) -> int:
        return numbers.setdefault(variable, len(numbers))

    inputs = of_operands(jaxpr.constvars), of_operands(jaxpr.invars)
    steps = [
        (of_operands(each.invars), _of_operation(each, orders), of_operands(each.outvars))
        for each in jaxpr.eqns
    ]
    known[orders] = _Summary(inputs, *steps, of_operands(jaxpr.outvars))
    return known[orders]


def _of_operation(operation: JaxprEqn, orders: int) -> Hashable:
    name, parameters = operation.primitive.name, operation.params
    if name in (*_CUSTOM_DERIVATIVES, "reduce"):  # Their Python functions are new in each trace.
        parameters = {key: x for key, x in parameters.items() if not _is_function(x)}
    slopes = None
    if name in _CUSTOM_DERIVATIVES and orders:
        source = parameters["call_jaxpr"].jaxpr.debug_info.func_filename
        slopes = None if str(source).startswith(_PACKAGE) else _of_derivative(operation, orders)
    return operation.primitive, _of_value(parameters, orders), slopes


def _is_function(value: Any) -> bool:
    return callable(value) or hasattr(value, "call_wrapped")


def _of_derivative(operation: JaxprEqn, orders: int) -> Hashable:
    """A summary of a custom derivative rule, which may read what the function itself does not."""
    inputs = list(dict.fromkeys(x for x in operation.invars if not isinstance(x, Literal)))
    closed_over = operation.invars[: operation.params["num_consts"]]
    names = operation.params["call_jaxpr"].jaxpr.debug_info.with_unknown_names()
    alone = Jaxpr([], inputs, operation.outvars, [operation], operation.effects, names)
    run = jaxpr_as_fun(ClosedJaxpr(alone, []))

    def floats(*values: jax.Array) -> list[jax.Array]:
        pairs = zip(inputs, values, strict=True)
        results = run(*(jax.lax.stop_gradient(x) if own in closed_over else x for own, x in pairs))
        return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

    def pulled_back(*values: jax.Array) -> Any:
        results, pull_back = jax.vjp(floats, *values)
        return pull_back(results)

    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in inputs]  # type: ignore[attr-defined]
    return _of_trace(pulled_back, shapes, orders - 1)
