"""Any function over a grid or a list of parameter sets."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ivi_jax.checks.data import (
    Array,
    Data,
    Numeric,
    as_array,
    as_arrays,
    input_fields,
    is_traced,
    namespace,
)
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.memory import require_memory
from ivi_jax.checks.rules import (
    all_hold,
    require_broadcastable,
    require_count,
    require_known,
    require_type,
    show,
)
from ivi_jax.models.base import Model, model_rules, number_fields, process_of
from ivi_jax.runtime.devices import (
    checked_mesh,
    device_count,
    gather_from_devices,
    on_each_device,
)
from ivi_jax.runtime.fingerprint import UserFunction
from ivi_jax.runtime.programs import program


def sweep(
    function: Callable[[Any], Any],
    model: Any,
    *,
    batch_size: int = 16,
    mesh: Mesh | None = None,
    **axes: Numeric,
) -> Any:
    """Evaluate `function(model)` at every combination of `axes`, such as `sigma=[0.3, 0.6]`.

    The result is like the function's, with a leading axis for each of `axes`, in order. A model
    whose fields are arrays is a list of parameter sets: its axes come first. `model` may also be a
    market or a product. Points are vmapped `batch_size` at a time on each device of `mesh`, so a
    key that `function` closes over gives common random numbers, drawn once for each batch.

    An invalid point is NaN, and a warning counts them. `function` is traced on each call, and is
    compiled again only if what it computes has changed.

    Args:
        function: It maps one model to any pytree of arrays, and is traced.
        model: Its fields give the values that do not vary.
        batch_size: More take more memory.
        mesh: A `jax.sharding.Mesh` whose devices share the points.
        axes: A list of values for each field that varies.

    Returns:
        The function's results, stacked.

    Example:
        >>> def value(model):
        ...     return ivi.price(key, model, ivi.European(100.0, 1.0), market, paths=2**12).value
        >>> ivi.sweep(value, model, sigma=[0.3, 0.6, 0.9], rho=[-0.7, 0.0]).shape
        (3, 2)
    """
    require_type("model", model, Data, "a model, a market or a product")
    if not callable(function):
        raise InputError(f"function must be a function of the model, got {function!r}")
    shape, columns = _points(model, axes)
    mesh, batch = checked_mesh(mesh), require_count("batch_size", batch_size)
    template = as_arrays(model.replace(**dict.fromkeys(columns, 0.0)))
    current = UserFunction.of(function, operator.call, _point(template, columns, 0))
    results, failed = _sweep(current, template, columns, shape, batch, mesh)
    if not is_traced(failed) and (failed := np.asarray(failed)).any():
        first = ", ".join(
            f"{name}={show(column[failed.argmax()])}" for name, column in columns.items()
        )
        warn(f"{failed.sum()} of {failed.size} points are NaN, the first at {first}")
    return results


def _points(model: Data, axes: dict[str, Numeric]) -> tuple[tuple[int, ...], dict[str, Array]]:
    """The shape of the sweep, and each field that varies, with a first axis of points."""
    require_known(axes, number_fields(model), f"the axes of a {type(model).__name__}")
    is_model = isinstance(model, Model)

    def own_axes(name: str, axes: int) -> int:
        return process_of(model).own_axes(name, axes) if isinstance(model, Model) else 0

    given = {name: as_array(values, name) for name, values in axes.items()}
    for name, values in given.items():
        if values.ndim != 1 + own_axes(name, max(values.ndim - 1, 0)) or not values.size:
            raise InputError(f"axis {name} must be a non-empty list, got shape {values.shape}")
    fields = input_fields(as_arrays(model)) if is_model else {}
    shapes = {n: x.shape for n, x in fields.items() if n not in axes and hasattr(x, "shape")}
    sets = {name: own[: len(own) - own_axes(name, len(own))] for name, own in shapes.items()}
    sets = {name: own for name, own in sets.items() if own}
    if not axes and not sets:
        raise InputError("nothing to sweep: give axes, or a model whose fields are arrays")
    leading = require_broadcastable(**sets)
    shape = (*leading, *map(len, given.values()))
    count = math.prod(shape)
    require_memory(count * (len(sets) + len(axes) + 1), f"{count:,} points", "sweep fewer")
    places = {name: (*own, *[1] * len(axes)) for name, own in sets.items()}
    places |= {name: (-1, *[1] * (len(axes) - 1 - i)) for i, name in enumerate(axes)}

    def column(name: str) -> Array:
        values = given[name] if name in given else fields[name]
        each = values.shape[1 if name in given else len(sets[name]) :]
        placed = values.reshape(*places[name], *each)
        return namespace(values).broadcast_to(placed, (*shape, *each)).reshape(count, *each)

    return shape, {name: column(name) for name in places}


def _point(template: Data, columns: Mapping[str, Array], index: Any) -> Data:
    return template.replace(**{name: column[index] for name, column in columns.items()})


@program("function", "shape", "batch", "mesh")
def _sweep(
    function: Callable[[Any], Any],
    template: Data,
    columns: dict[str, jax.Array],
    shape: tuple[int, ...],
    batch: int,
    mesh: Mesh | None,
) -> tuple[Any, Any]:
    count, devices = math.prod(shape), device_count(mesh)
    batches = -(-count // (batch * devices))
    batch = -(-count // (batches * devices))

    @jax.jit
    def at(
        template: Data, columns: dict[str, jax.Array], index: jax.Array
    ) -> tuple[Any, jax.Array]:
        point = _point(template, columns, index)
        valid = all_hold(model_rules(point)) if isinstance(point, Model) else True
        result = jax.tree.map(lambda x: x * jnp.where(valid, 1, jnp.nan), function(point))
        return result, jnp.array([jnp.isnan(x).any() for x in jax.tree.leaves(result)]).any()

    def run_share(device: Any, *inputs: Any) -> Any:
        each = sum(x.size for x in jax.tree.leaves(jax.eval_shape(at, *inputs, jnp.zeros((), int))))
        require_memory(count * each, f"{each:,} results at each of {count:,} points", "sweep fewer")
        first = device.astype(int) * batches * batch
        indices = jnp.minimum(first + jnp.arange(batches * batch), count - 1).reshape(
            batches, batch
        )
        run = jax.checkpoint(jax.vmap(functools.partial(at, *inputs)), prevent_cse=False)
        results = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.lax.map(run, indices))
        return gather_from_devices(results, mesh)

    results, failed = on_each_device(run_share, mesh, template, columns)
    return jax.tree.map(lambda x: x[:count].reshape(*shape, *x.shape[1:]), results), failed[:count]
