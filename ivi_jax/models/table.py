"""A positive function of time and the spot: a local volatility, or a leverage."""

from collections.abc import Callable
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Data,
    Field,
    Numeric,
    Real,
    as_array,
    as_arrays,
    known_values,
    namespace,
)
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, enforce, non_negative, positive, require_scalar, schedule
from ivi_jax.numerics.elementary import asinh
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.jax_settings import usual_promotion

NODES = 256
REACH = 6.2  # The nodes are evenly spaced in asinh(log(S / centre) / width), this far each way.


class SpotTable(Data):
    """A function of time and the spot, called as `table(time, spot)`.

    Row i of `values` holds after `times[i - 1]` and up to `times[i]`, and the last row for ever.
    Its columns belong to `spots`, which are densest within `width` of `centre`, in log S. Between
    them the function's square is a quadratic B-spline of the values' squares, and beyond them it
    is level.

    Args:
        times: The end of each row, in years.
        centre: A level of the spot, usually today's.
        width: A distance in log S.
        values: With the axes (time, spot). `SpotTable.of` fills them from a function.

    Example:
        >>> vol = ivi.SpotTable.of(lambda time, spot: 2 / spot**0.5, times=[1.0], centre=100.0)
        >>> print(round(float(vol(0.5, 64.0)), 3))
        0.25
    """

    times: Field
    centre: Field
    width: Field
    values: Field

    @classmethod
    @usual_promotion()
    def of(
        cls, function: Callable[[Any, Any], Any], times: Numeric, centre: float, width: float = 0.02
    ) -> "SpotTable":
        """Tabulate `function(time, spot)`, which must broadcast, at the middle of each row."""
        blank = as_arrays(cls(times, centre, width, np.ones((np.size(times), NODES))))  # type: ignore[arg-type]
        enforce(table_rules("the table", known_values(blank)))
        xp = namespace(blank)
        middles = blank.times - xp.diff(blank.times, prepend=0.0) / 2
        values = as_array(function(middles[:, None], blank.spots), "the function's result")
        return blank.replace(values=values * blank.values)

    @property
    def spots(self) -> Array:
        table = as_arrays(self)
        offsets = np.sinh(np.linspace(-REACH, REACH, table.values.shape[-1]))
        return table.centre * namespace(table).exp(table.width * offsets)

    @usual_promotion()
    def __call__(self, time: Numeric, spot: Numeric) -> jax.Array:
        table, time, spot = as_arrays(self), as_array(time, "time"), as_array(spot, "spot")
        enforce(table_rules("the table", known_values(table)))
        enforce([non_negative("time", known_values(time)), positive("spot", known_values(spot))])
        return value_at(table, time, spot)


@jax.jit
def value_at(table: SpotTable, time: Array, spot: Array) -> jax.Array:
    row, nodes = row_at(table, time), table.values.shape[-1]
    place = place_of(table, jnp.log(spot / table.centre))
    value = jnp.sqrt(spline(table.values.ravel() ** 2, place, row * nodes))
    return jnp.where((time >= 0) & (spot > 0), value, jnp.nan)


def table_rules(name: str, table: SpotTable) -> list[Rule]:
    require_scalar(f"the centre of {name}", table.centre)
    require_scalar(f"the width of {name}", table.width)
    times, values = f"the times of {name}", table.values
    rules = [schedule(times, table.times), positive(times, table.times)]
    if values.ndim != 2 or len(values) != len(table.times) or values.shape[1] < 4:
        raise InputError(
            f"the values of {name} must have a row for each of its {len(table.times)} times, and "
            f"4 columns or more, got shape {values.shape}"
        )
    rules += [
        positive(f"the {part} of {name}", getattr(table, part)) for part in ("centre", "width")
    ]
    return [rule.as_a_whole() for rule in (*rules, positive(f"the values of {name}", values))]


def row_at(table: SpotTable, time: Real) -> jax.Array:
    return (jnp.expand_dims(time, -1) > table.times[:-1]).sum(-1, dtype=jnp.int32)


def place_of(table: SpotTable, log_ratio: Array) -> jax.Array:
    """Where log(S / centre) lies among the nodes, counted from 0, in its own precision."""
    return place_among(table.values.shape[-1], table.width, log_ratio)


def place_among(nodes: Any, width: Array, log_ratio: Array) -> jax.Array:
    """`place_of`, for a table with this many nodes and this width."""
    width = jnp.asarray(width, log_ratio.dtype)
    spacing, score = 2 * REACH / (nodes - 1), asinh(log_ratio / width) + REACH
    # A NaN becomes a place too, since it will be an index.
    score = jnp.where(score > 0.501 * spacing, score, 0.501 * spacing)
    score = jnp.where(score < 2 * REACH - 0.501 * spacing, score, 2 * REACH - 0.501 * spacing)
    return stored(score / spacing)


def spline(coefficients: Array, place: jax.Array, first: Any = 0) -> jax.Array:
    """The quadratic B-spline with these flat coefficients, of which `first` is its node 0."""
    cell = (place - 0.5).astype(jnp.int32)
    offset, flat = place - 0.5 - cell.astype(place.dtype), jnp.asarray(coefficients)
    left, middle, right = flat[:-2], flat[1:-1], flat[2:]
    level, slope, bend = (
        stored(x).at[first + cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for x in ((left + middle) / 2, middle - left, (left + right) / 2 - middle)
    )
    return level + offset * (slope + offset * bend)


def mean_squares(
    table: SpotTable, ends: Array, lengths: Array
) -> Annotated[jax.Array, "*interval node"]:
    """The mean of the squared rows over each interval of time. It moves smoothly with them."""
    # A table that a function closes over is a constant, which XLA would sum slowly as it compiles.
    starts, squares = ends - lengths, jax.lax.optimization_barrier(jnp.asarray(table.values)) ** 2
    times = jnp.concatenate([jnp.zeros(1), table.times])
    first, last = row_at(table, starts), row_at(table, ends)
    totals = jnp.cumsum(squares * jnp.diff(times)[:, None], 0)
    # Whole rows are summed apart from the two ends, so that a short interval keeps its digits.
    inner = totals[jnp.maximum(last - 1, first)] - totals[first]
    head, tail = (times[first + 1] - starts)[..., None], (ends - times[last])[..., None]
    is_one_row = (first == last)[..., None]
    total = head * squares[first] + inner + tail * squares[last]
    span = head + (times[last] - times[first + 1])[..., None] + tail
    return jnp.where(is_one_row, squares[last], total / jnp.where(is_one_row, 1.0, span))
