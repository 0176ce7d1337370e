"""What makes each public function obey JAX's settings as one jitted function would.

Inside, inputs go through NumPy, which knows no devices, and through several programs, whose
intermediate results may be NaN or infinite by design.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import is_traced
from ivi_jax.request.extensions import drop_stale_programs
from ivi_jax.runtime.jax_settings import usual_promotion, without_nan_checks
from ivi_jax.runtime.programs import is_placed


def as_public(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def public(*args: Any, **kwargs: Any) -> Any:
        arguments = [*args, *kwargs.values()]
        device, is_checked = _device_of(arguments), jax.debug_nans.value or jax.debug_infs.value
        with contextlib.ExitStack() as stack:
            stack.enter_context(usual_promotion())
            if device is not None:
                stack.enter_context(jax.default_device(device))
            if is_checked:
                stack.enter_context(without_nan_checks())
            drop_stale_programs(arguments)
            result = function(*args, **kwargs)
        if device is not None:
            result = _map_arrays(functools.partial(_committed, device), result)
        if is_checked:
            result = _map_arrays(functools.partial(_checked, function.__name__), result)
        return result

    public.__module__ = "ivi_jax"  # Where `pickle` finds it.
    return public


def _device_of(arguments: list[Any]) -> Any:
    """The device that the arguments are committed to, or None unless there is just one."""
    try:
        leaves = jax.tree.leaves(arguments)
    except (TypeError, ValueError):  # The function itself says what is wrong with them.
        return None
    devices = {device for leaf in leaves if is_placed(leaf) for device in leaf.devices()}
    return devices.pop() if len(devices) == 1 else None


def _map_arrays(function: Callable[[jax.Array], jax.Array], tree: Any) -> Any:
    return jax.tree.map(lambda x: function(x) if isinstance(x, jax.Array) else x, tree)


def _committed(device: Any, result: jax.Array) -> jax.Array:
    is_free = not is_traced(result) and not result.committed  # Otherwise a mesh has placed it.
    return jax.device_put(result, device) if is_free else result


def _checked(name: str, result: jax.Array) -> jax.Array:
    if is_traced(result):  # JAX checks any operation whose values it has, and their derivatives.
        return result * 1 if jnp.issubdtype(result.dtype, jnp.inexact) else result
    checks = ("nan", jax.debug_nans, jnp.isnan), ("inf", jax.debug_infs, jnp.isinf)
    for kind, setting, is_invalid in checks:
        if setting.value and is_invalid(result).any():
            raise FloatingPointError(f"invalid value ({kind}) encountered in {name}")
    return result
