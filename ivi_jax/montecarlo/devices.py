"""Running one function on every device of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec

from ivi_jax.checks.rules import require_type

_AXIS = "ivi_devices"


def flatten_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices along one axis."""
    if mesh is None:
        return None
    require_type("mesh", mesh, Mesh, "a jax.sharding.Mesh")
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def on_each_device(function: Callable[[jax.Array], Any], mesh: Mesh, stack: bool = False) -> Any:
    """Call `function(device's number)`. Results are joined on their first axis if `stack`.

    Otherwise they must be the same on all devices.
    """
    return jax.shard_map(
        lambda: function(jax.lax.axis_index(_AXIS)),
        mesh=mesh,
        in_specs=(),
        out_specs=PartitionSpec(_AXIS) if stack else PartitionSpec(),
        check_vma=False,
    )()


def sum_over_devices(tree: Any) -> Any:
    return jax.lax.psum(tree, _AXIS)


def gather_from_devices(tree: Any) -> Any:
    return jax.lax.all_gather(tree, _AXIS, tiled=True)
