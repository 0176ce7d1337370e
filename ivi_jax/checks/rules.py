"""Input checks. One rule raises on a concrete value and gives NaN on a traced one."""

import contextlib
import difflib
import functools
import math
import operator
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Mask, Real, Tree, as_array, is_traced, magnitude
from ivi_jax.checks.errors import InputError


class Rule(NamedTuple):
    """A check of one input. `holds` says where `value` is valid, by element or for all at once."""

    name: str
    value: Array
    holds: Mask
    allowed: str  # The requirement in words, to follow "must be".

    def as_a_whole(self) -> "Rule":
        """This rule with one verdict for the whole array, which a single bad element fails."""
        return self._replace(holds=self.holds.all())

    def of(self, owner: str) -> "Rule":
        """This rule, for a field of one part of an input."""
        return self._replace(name=f"{owner}.{self.name}")


@contextlib.contextmanager
def within(owner: str) -> Iterator[None]:
    """Name the part of an input that any `InputError` in this block is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{owner}: {error}") from None


def finite(name: str, value: Array) -> Rule:
    return Rule(name, value, magnitude(value) < math.inf, "finite")


def non_negative(name: str, value: Array) -> Rule:
    return Rule(name, value, (value >= 0) & (value < math.inf), "finite and >= 0")


def positive(name: str, value: Array) -> Rule:
    return Rule(name, value, (value > 0) & (value < math.inf), "finite and > 0")


def boolean(name: str, value: Array) -> Rule:
    return Rule(name, value, (value == 0) | (value == 1), "True or False")


def schedule(name: str, times: Array) -> Rule:
    """Times in years: one axis, from 0 or later, strictly increasing."""
    if times.ndim != 1 or times.size == 0:
        raise InputError(f"{name} must be a non-empty list of times, got shape {times.shape}")
    holds = non_negative(name, times).holds.all() & (times[1:] > times[:-1]).all()
    return Rule(name, times, holds, "finite, >= 0 and sorted in strictly increasing order")


def enforce(rules: Iterable[Rule]) -> None:
    """Raise for the first rule that a concrete value breaks."""
    for name, value, holds, allowed in rules:
        if is_traced(holds) or holds.all():
            continue
        if holds.ndim:
            index = tuple(np.argwhere(~holds)[0].tolist())
            name, value = f"{name}{list(index)}", value[index]
        shown = "" if is_traced(value) else f", got {show(value)}"
        raise InputError(f"{name} must be {allowed}{shown}")


def show(value: Real) -> str:
    return np.array2string(
        np.asarray(value), separator=", ", threshold=12, formatter={"all": lambda x: f"{x:.10g}"}
    )


def all_hold(rules: Iterable[Rule]) -> Mask:
    """True in the lanes where no rule is broken."""
    return functools.reduce(operator.and_, (rule.holds for rule in rules), np.True_)


def nan_unless(valid: Mask, tree: Tree) -> Tree:
    """Turn invalid lanes into NaN. Multiplying makes their derivatives NaN too."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1.0, jnp.nan), tree)


def require_count(name: str, value: Any, least: int = 1, most: int = 2**31) -> int:
    """Return `value` as an int, or raise."""
    if is_traced(value):
        raise InputError(f"{name} sets a shape, so it must be a static argument under jit")
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, got {value!r}")
    return int(value)


def require_number(name: str, value: Any, rule: Callable[[str, Array], Rule]) -> float:
    """Return one concrete number that meets `rule`, or raise."""
    number = as_array(value, name)
    require_scalar(name, number)
    enforce([rule(name, number)])
    return float(number)


def require_positive(name: str, value: Any) -> float:
    return require_number(name, value, positive)


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        allowed = ", ".join(map(_name, choices))
        raise InputError(f"{name} must be one of {allowed}, got {_name(value)}")


def _name(value: Any) -> str:
    return value.__name__ if isinstance(value, type) else repr(value)


def require_known(keys: Collection[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(str(key).lower(), list(known), 1)
            hint = f"did you mean {close[0]!r}? " if close else ""
            raise InputError(f"unknown key {key!r} in {where}: {hint}allowed: {', '.join(known)}")


def require_type(name: str, value: Any, kind: type, wanted: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, got {type(value).__name__}")


def require_scalar(name: str, value: Array) -> None:
    if value.ndim:
        raise InputError(
            f"{name} must be a single number, got shape {value.shape}; use jax.vmap for many"
        )


def require_broadcastable(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the common shape, or raise with each field's shape in the message."""
    listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    try:
        common = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(f"these shapes must broadcast together: {listed}") from None
    if 0 in common:
        raise InputError(f"no field may be empty, got shapes {listed}")
    return common
