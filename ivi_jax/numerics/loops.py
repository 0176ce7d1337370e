"""Scans that save memory, stop early or read their own past, and a bisection."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_LONGEST_CHUNK = 8
RUN = 16


def lean_scan(body: Callable[..., Any], start: Any, inputs: Any) -> Any:
    """A scan whose reverse pass keeps only the carry of each turn, and recomputes the rest."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.lax.scan(jax.checkpoint(body, prevent_cse=False), start, inputs)
    last, shown = body(start, jax.tree.map(lambda x: x[0], inputs))
    return last, jax.tree.map(lambda x: jnp.expand_dims(x, 0), shown)


def run_length(turns: int) -> int:
    """How many turns of `scan_while_needed` share one test of whether to stop."""
    return RUN if turns % RUN == 0 and turns > 4 * RUN else 1


def scan_while_needed(
    body: Callable[[Any, Any], Any],
    shown: Callable[[Any], Any],
    start: Any,
    inputs: Any,
    count: Any,
    exactly: bool = False,
) -> Any:
    """Fold `body` over at least the first `count` inputs, and stack `shown` of each carry.

    Unless it stops there `exactly`, the later inputs must be harmless. Each test of whether to stop
    copies the carry. So a long scan whose length is a multiple of `RUN` tests once in `RUN` turns,
    and the reverse pass recomputes the carries between tests.
    """
    turns = len(jax.tree.leaves(inputs)[0])
    length = 1 if exactly else run_length(turns)
    starts = jnp.arange(0, turns, length)

    def turn(carry: Any, given: Any) -> Any:
        return (carry := body(carry, given)), shown(carry)

    def skip(carry: Any, _: Any) -> Any:
        return carry, jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *x.shape)), shown(carry))

    def run(carry: Any, given: Any) -> Any:
        return jax.lax.cond(
            given[0] < count, functools.partial(lean_scan, turn), skip, carry, given[1]
        )

    runs = jax.tree.map(lambda x: x.reshape(len(starts), length, *x.shape[1:]), inputs)
    last, stacked = lean_scan(run, start, (starts, runs))
    return last, jax.tree.map(lambda x: x.reshape(turns, *x.shape[2:]), stacked)


def fold_while_needed(
    body: Callable[[Any, Any], Any], start: Any, inputs: Any, count: Any, exactly: bool = False
) -> Any:
    """`scan_while_needed`, returning only the last carry."""
    return scan_while_needed(body, lambda _: (), start, inputs, count, exactly)[0]


def first_where(holds: Callable[[jax.Array], jax.Array], count: Any, shape: Any) -> jax.Array:
    """By bisection, the first index below `count` from which a condition holds, or else `count`."""

    def halved(bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds  # It fails at `low`, and holds at `high`.
        middle = (low + high + 1) // 2
        is_there = (middle == high) | holds(jnp.minimum(middle, count - 1))
        return jnp.where(is_there, low, middle), jnp.where(is_there, middle, high)

    start = jnp.full(shape, -1, jnp.int32), jnp.full(shape, count, jnp.int32)
    return jax.lax.while_loop(lambda x: (x[1] - x[0] > 1).any(), halved, start)[1]


def chunk_length(steps: int) -> int:
    return max(length for length in range(1, _LONGEST_CHUNK + 1) if steps % length == 0)


def causal_scan(
    update: Callable[[Any, jax.Array, Any], tuple[Any, jax.Array]],
    carry: Any,
    inputs: Any,
    weights: jax.Array,
    history: jax.Array,
    first: Any = 0,
) -> tuple[Any, jax.Array]:
    """A scan in which each step reads a weighted sum of all earlier results.

    Step i calls `update(carry, weights[:, i] . history, inputs[i])` for a new carry and a result,
    which becomes row `first` + i of `history`. The axes of `weights` are (batch, step, row), and
    those of `history` (batch, row, any). Rows from `first` on must be 0. The distant past is read
    once for several steps, as one matrix product.
    """
    batches, steps, _ = weights.shape
    length = chunk_length(steps)

    def chunk(state: tuple[Any, jax.Array], given: Any) -> tuple[Any, None]:
        (carry, history), (start, rows, inputs) = state, given
        distant = jnp.matmul(rows, history, precision="highest")
        near = jax.lax.dynamic_slice_in_dim(rows, start, length, 2)

        def step(state: tuple[Any, jax.Array], given: Any) -> tuple[Any, None]:
            (carry, recent), (index, inputs) = state, given
            terms = (near[:, index, j, None] * recent[:, j] for j in range(length - 1))
            carry, result = update(carry, sum(terms, distant[:, index]), inputs)
            return (carry, jax.lax.dynamic_update_index_in_dim(recent, result, index, 1)), None

        carry, recent = lean_scan(
            step, (carry, jnp.zeros_like(distant)), (jnp.arange(length), inputs)
        )[0]
        return (carry, jax.lax.dynamic_update_slice_in_dim(history, recent, start, 1)), None

    starts = first + jnp.arange(0, steps, length)
    rows = weights.reshape(batches, len(starts), length, -1).swapaxes(0, 1)
    inputs = jax.tree.map(lambda x: x.reshape(len(starts), length, *x.shape[1:]), inputs)
    return lean_scan(chunk, (carry, history), (starts, rows, inputs))[0]


def causal_sum(
    update: Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]],
    inputs: Any,
    weights: jax.Array,
    zero: jax.Array,
) -> jax.Array:
    """Sum the second results of `update(weighted sum of its earlier first results, inputs[i])`.

    All are shaped like `zero`, (batch, any), and may be complex.
    """
    width, is_complex = zero.shape[-1], jnp.iscomplexobj(zero)

    def step(total: jax.Array, past: jax.Array, given: Any) -> tuple[jax.Array, jax.Array]:
        result, term = update(
            jax.lax.complex(past[:, :width], past[:, width:]) if is_complex else past, given
        )
        return total + term, jnp.hstack([result.real, result.imag]) if is_complex else result

    history = jnp.zeros((*weights.shape[:2], width * (1 + is_complex)), weights.dtype)
    return causal_scan(step, zero, inputs, weights, history)[0]
