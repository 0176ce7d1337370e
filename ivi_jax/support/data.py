"""Immutable pytrees, and the conversion of users' numbers to arrays.

Concrete values stay in NumPy until they enter a compiled function. Checking them then costs
microseconds, and works even when the caller is being traced.
"""

import dataclasses
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.support.errors import InputError

Numeric: TypeAlias = Any
"""A number, a nested list of numbers, a NumPy array or a JAX array."""

Tree = TypeVar("Tree")


def static(default: Any = dataclasses.MISSING, *, kw_only: bool = False) -> Any:
    """Declare a field that shapes the compiled program instead of being an input to it."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Data:
    """Base of the frozen dataclasses that are also pytrees."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _as_arrays(self) -> Self:
        return self.replace(
            **{
                field.name: self._field_as_array(field)
                for field in dataclasses.fields(self)  # type: ignore[arg-type]
                if not field.metadata.get("static")
            }
        )

    def _field_as_array(self, field: dataclasses.Field[Any]) -> Any:
        value = getattr(self, field.name)
        if isinstance(value, Data):
            return value._as_arrays()
        if value is None and field.default is None:
            return None
        return as_array(value, field.name)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*values: Any) -> Any:
    """Return NumPy if all values are concrete, else `jax.numpy`."""
    return jnp if is_traced(values) else np


def as_array(value: Numeric, name: str) -> Numeric:
    """Convert to a float64 NumPy array, or if traced to a JAX array in JAX's precision."""
    try:
        array = namespace(value).asarray(value)
        if array.dtype.kind in "biuf":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number or an array of numbers, got {value!r}")


def peek(tree: Tree) -> Tree:
    """Replace each tracer whose value is known, as under a plain `jax.grad`, by that value."""

    def known(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if value is None else np.asarray(value)

    return jax.tree.map(known, tree)
