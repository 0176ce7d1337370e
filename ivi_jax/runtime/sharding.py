"""Running under a user's mesh, whose types say how each array is spread over the devices.

The library's loops start from constants, which would not have the types of their results. It does
not care where its inputs lie, so they lose those types on the way in, and results get them back.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from ivi_jax.checks.data import is_traced
from ivi_jax.checks.errors import InputError
from ivi_jax.runtime.primitive import retyping_primitive

_retyped = retyping_primitive(
    lambda kind, axes: kind.update(manual_axis_type=jax.sharding.ManualAxisType(varying=axes))
)


def without_sharding_types(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which must not communicate between the devices of a `shard_map`."""
    kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None:
        return function(*arguments)
    if varying := _varying_axes(arguments):
        function = _as_if_alike(function, varying)
    if not mesh.explicit_axes:
        return function(*arguments)
    everywhere = NamedSharding(mesh, PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        arguments = jax.tree.map(_with_mesh, arguments)
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=everywhere)(
            *arguments
        )


def _with_mesh(leaf: Any) -> Any:
    """`leaf`, times 1 if a traced float, or JAX 0.10 gives its cotangent the inner mesh's type."""
    return leaf * 1 if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def _varying_axes(tree: Any) -> frozenset[Any]:
    return frozenset().union(
        *(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree))
    )


def _as_if_alike(function: Callable[..., Any], axes: frozenset[Any]) -> Callable[..., Any]:
    @jax.checkpoint  # Or a reverse pass would keep values that only claim to be alike everywhere.
    def hidden(*arguments: Any) -> Any:
        plain = jax.tree.map(lambda x: _retyped(x, axes, frozenset()), arguments)
        if _varying_axes(results := function(*plain)):
            raise InputError(
                "inside shard_map, a Payoff's or a sweep's function must not close over values "
                "that differ between devices: pass them as parameters, or set check_vma=False"
            )
        return jax.tree.map(lambda x: _retyped(x, frozenset(), axes), results)

    def varying(leaf: Any) -> jax.Array:
        """Mark `leaf` as varying over `axes`. In reverse, this sums the devices' derivatives."""
        missing = tuple(axes - _varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return lambda *arguments: jax.jit(hidden)(*jax.tree.map(varying, arguments))
