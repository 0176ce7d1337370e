"""Noticing that a user's `Scheme` or `Kernel` no longer computes what was compiled from it.

Programs know a scheme by its instance and a kernel by its class, and so do the `jit`s inside them.
A change in what their methods read is rare, so all that was compiled is then dropped.
"""

import contextlib
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import as_arrays
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.kernels import Kernel
from ivi_jax.runtime.fingerprint import fingerprint
from ivi_jax.schemes.base import Noise, Scheme

_MOST_REMEMBERED = 1000
_last_seen: dict[Hashable, Hashable] = {}


def drop_stale_programs(arguments: Iterable[Any]) -> None:
    """Clear JAX's caches if a user's scheme or kernel among a call's `arguments` has changed."""
    for argument in arguments:
        kernel = getattr(argument, "kernel", None)
        if isinstance(argument, Scheme) and _is_users(argument):
            traits = argument.name, argument.weak_order, argument.differentiable
            _compare(argument, (traits, _of_scheme(argument)))
        elif isinstance(kernel, Kernel) and _is_users(kernel):
            leaves, structure = jax.tree.flatten(kernel := as_arrays(kernel))
            _compare((structure, *map(np.shape, leaves)), _of_kernel(kernel))


def _is_users(value: Any) -> bool:
    return not type(value).__module__.startswith("ivi_jax.")


def _compare(subject: Hashable, now: Hashable) -> None:
    subject = subject, jnp.result_type(float), jax.sharding.get_abstract_mesh()
    if _last_seen.get(subject, now) != now or len(_last_seen) > _MOST_REMEMBERED:
        jax.clear_caches()
        _last_seen.clear()
    _last_seen[subject] = now


def _of_scheme(scheme: Scheme) -> Hashable:
    def use(model: Dynamics, dt: jax.Array, variance: jax.Array, noise: Noise) -> Any:
        limits = None
        with contextlib.suppress(Exception):  # Limits written in NumPy are never compiled.
            limits = scheme.limits(model, dt)
        return scheme.step(scheme.init(model, dt), variance, noise), limits

    number, block = np.ones(()), np.ones((1, 2))
    return fingerprint(use, Dynamics(*[number] * 5), np.ones((1, 1)), block, Noise(block, block))  # type: ignore[arg-type]


def _of_kernel(kernel: Kernel) -> Hashable:
    def use(kernel: Kernel, time: jax.Array) -> Any:
        return kernel.integral(time), kernel.double_integral(time)

    return fingerprint(use, kernel, np.ones(2))
