"""Immutable pytrees, and the conversion of users' numbers to arrays.

Concrete values stay in NumPy until they enter a compiled function. Checking them then costs
microseconds, and works even when the caller is being traced.
"""

import dataclasses
from collections.abc import Sequence
from typing import (
    TYPE_CHECKING,
    Any,
    Generic,
    NewType,
    Self,
    TypeAlias,
    TypeVar,
    dataclass_transform,
)

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from ivi_jax.checks.errors import InputError

Array: TypeAlias = jax.Array | npt.NDArray[Any]
Real: TypeAlias = Array | float
Mask: TypeAlias = Array | np.bool_
"""Where a condition holds. NumPy reduces an array to a scalar that is not an array."""

SomeReal = TypeVar("SomeReal", bound=Real)

if TYPE_CHECKING:
    Numeric: TypeAlias = Real | Sequence["Numeric"]
    """What users may give: a number, a nested list of numbers, a NumPy array or a JAX array."""

    Given = TypeVar("Given")
    Read = TypeVar("Read")

    class Converted(Generic[Given, Read]):
        """A dataclass's field that is given as one type and, once converted, read as another."""

        def __get__(self, instance: object, owner: object) -> Read: ...
        def __set__(self, instance: object, value: Given) -> None: ...

    Field: TypeAlias = Converted[Numeric, Array]
    """A field of `Data`. Users give a `Numeric`; after `as_arrays`, the engines read arrays."""
    OptionalField: TypeAlias = Converted[Numeric | None, Array | None]

    def magnitude(x: SomeReal) -> SomeReal:
        """The built-in `abs`, whose result mypy takes for an `object` when given a union."""

else:
    Numeric = NewType("Numeric", object)  # Or `help` would spell the union out for each argument.
    Field, OptionalField, magnitude = Numeric, Numeric | None, abs

Tree = TypeVar("Tree")


class _Nothing(float):
    """A default of 0 that is no leaf of a pytree, so that `vmap` asks for no axis of it."""


NOTHING = _Nothing()
jax.tree_util.register_pytree_node(_Nothing, lambda _: ((), None), lambda *_: NOTHING)


class Word(str):
    """A word in place of an input's numbers. It is no leaf of a pytree, so `jit` takes it."""


jax.tree_util.register_pytree_node(Word, lambda x: ((), str(x)), lambda x, _: Word(x))


def is_given(value: Any) -> bool:
    return value is not None and not isinstance(value, _Nothing)


def or_zero(value: Any) -> Array:
    """An optional field's value, or 0 if it was left out."""
    return value if is_given(value) else np.zeros(())


def field(default: Any, *, kw_only: bool = False, tree: bool = False) -> Any:
    """Declare an input with a default. If `tree`, it is any pytree of numbers, not one array."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"tree": tree})


def optional(default: Any, *, kw_only: bool = False) -> Any:
    """Declare an input that may be left out. If it is, saved records omit it too."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"optional": True})


def parts(kind: type) -> Any:
    """Declare an input that is a list of `Data` of this kind."""
    return dataclasses.field(metadata={"parts": kind})


def static(default: Any = dataclasses.MISSING, *, kw_only: bool = False) -> Any:
    """Declare a field that shapes the compiled program instead of being an input to it."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(field, optional, parts, static))
class Data:
    """Base of the frozen dataclasses that are also pytrees."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


SomeData = TypeVar("SomeData", bound=Data)


def field_names(kind: Any) -> list[str]:
    return [declared.name for declared in dataclasses.fields(kind)]


def input_fields(data: Data) -> dict[str, Any]:
    """The fields that are not static."""
    fields = dataclasses.fields(data)  # type: ignore[arg-type]
    return {f.name: getattr(data, f.name) for f in fields if not f.metadata.get("static")}


def as_arrays(data: SomeData) -> SomeData:
    """A copy whose numbers are all arrays."""
    declared = {f.name: f for f in dataclasses.fields(data)}  # type: ignore[arg-type]
    return data.replace(**{n: _converted(declared[n], x) for n, x in input_fields(data).items()})


def _converted(declared: dataclasses.Field[Any], value: Any) -> Any:
    name = declared.name
    kind: Any = declared.type
    if isinstance(kind, type) and issubclass(kind, Data) and not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")
    if declared.metadata.get("tree"):
        return jax.tree.map(lambda leaf: as_array(leaf, name), value)
    if kind := declared.metadata.get("parts"):
        if not isinstance(value, list | tuple) or not all(isinstance(x, kind) for x in value):
            raise InputError(f"{name} must be a list of {kind.__name__}s, got {value!r:.80}")
        return tuple(map(as_arrays, value))
    if isinstance(value, Data):
        return as_arrays(value)
    if isinstance(value, Word):
        return value
    is_left_out = not is_given(value) and not is_given(declared.default)
    return declared.default if is_left_out else as_array(value, name)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*values: Any) -> Any:
    """Return NumPy if all values are concrete, else `jax.numpy`."""
    return jnp if is_traced(values) else np


def without_derivatives(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves concrete values in NumPy."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def leading(array: Array, axes: int) -> Array:
    """`array`, to broadcast with the first axes of one that has this many."""
    return array.reshape(array.shape + (1,) * (axes - array.ndim))


def select(condition: Mask, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), new, old)


def as_array(value: Numeric, name: str) -> Array:
    """Convert to a float64 NumPy array, or if traced to a JAX array in JAX's precision."""
    try:
        array = namespace(value).asarray(value)
        if array.dtype.kind in "biuf":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number or an array of numbers, got {value!r}")


def known_values(tree: Tree) -> Tree:
    """Replace each tracer whose value is known, as under a plain `jax.grad`, by that value."""

    def known(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if value is None else np.asarray(value)

    return jax.tree.map(known, tree)
