"""Running one function on every device of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_type


def checked_mesh(mesh: Mesh | None) -> Mesh | None:
    if mesh is None:
        return None
    require_type("mesh", mesh, Mesh, "a jax.sharding.Mesh")
    around = jax.sharding.get_abstract_mesh()
    if around.manual_axes:
        raise InputError(
            "mesh cannot be given inside a shard_map or a sweep that has one: leave it out"
        )
    if not around.empty and around.shape_tuple != mesh.shape_tuple:
        raise InputError(
            f"mesh must be that of jax.set_mesh, {dict(around.shape)}, not {dict(mesh.shape)}"
        )
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def on_each_device(
    function: Callable[..., Any], mesh: Mesh | None, *inputs: Any, stack: bool = False
) -> Any:
    """Call `function(device's number, *inputs)`. Results are joined on their first axis if `stack`.

    Otherwise they must be the same on all devices.
    """
    if mesh is None:
        return function(np.uint32(0), *inputs)
    return jax.shard_map(
        lambda *own: function(jax.lax.axis_index(mesh.axis_names).astype(np.uint32), *own),
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(mesh.axis_names) if stack else PartitionSpec(),
        check_vma=False,
    )(*inputs)


def sum_over_devices(tree: Any, mesh: Mesh | None) -> Any:
    return tree if mesh is None else jax.lax.psum(tree, mesh.axis_names)


def gather_from_devices(tree: Any, mesh: Mesh | None) -> Any:
    return tree if mesh is None else jax.lax.all_gather(tree, mesh.axis_names, tiled=True)
