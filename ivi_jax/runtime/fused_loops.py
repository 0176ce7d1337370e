"""Elementwise functions that XLA compiles as one loop, however many results they have.

Left alone, its CPU backend makes a loop for each result and each costly step, and repeats the cheap
steps in all of them. That multiplies both the time to compile and the time to run.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ivi_jax.runtime.primitive import with_fixed_jvp

Elementwise = Callable[..., Sequence[jax.Array]]


def in_one_loop(function: Elementwise) -> Elementwise:
    """Compile an elementwise function of real arrays as one loop. See `shared` for how to write it.

    A reduction is the only fusion with several results, so each is summed with a zero. The
    arguments seem to depend on that axis, or XLA would move the work out of the reduction. LLVM
    sees that they do not, and does it once.
    """

    @functools.wraps(function)
    def fused(*arrays: jax.Array) -> Sequence[jax.Array]:
        spread = [lax.broadcast(x, (2,)) for x in jnp.broadcast_arrays(*arrays)]
        turn = lax.broadcasted_iota(jnp.uint32, spread[0].shape, 0)
        # It reads the data, so that XLA cannot take it out of an enclosing loop.
        never = (turn & (functools.reduce(lax.add, spread) < 0)) > 1
        nothing = jnp.zeros_like(spread[0])
        results = function(*(lax.select(never, nothing, x) for x in spread))
        is_second, zeros = turn > 0, [np.zeros((), nothing.dtype)] * len(results)
        padded = [lax.select(is_second, nothing, x) for x in results]
        return lax.reduce(padded, zeros, lambda x, y: list(map(lax.add, x, y)), (0,))

    return fused


def shared(x: jax.Array) -> jax.Array:
    """max(x, 0). Wrap a reused quotient or root >= 0 in it, or XLA ends the fused loop there."""
    return lax.max(x, np.zeros((), x.dtype))


def holomorphic(function: Elementwise, outputs: int) -> Elementwise:
    """`in_one_loop`, for a function of complex arrays that has complex derivatives.

    One loop gives its values and all their partial derivatives. Each direction of a Jacobian then
    costs only a product for each of those.
    """

    @functools.wraps(function)
    def on_parts(*parts: jax.Array) -> list[jax.Array]:
        return _parts(function(*_joined(parts)))

    def with_partials(*point: jax.Array) -> list[jax.Array]:
        def partial(place: int) -> Any:
            def moved(x: jax.Array) -> Sequence[jax.Array]:
                return function(*point[:place], x, *point[place + 1 :])

            return jax.jvp(moved, (point[place],), (jnp.ones_like(point[place]),))

        values, partials = zip(*map(partial, range(len(point))), strict=True)
        return list(itertools.chain(values[0], *partials))

    @functools.cache
    def next_order(inputs: int) -> Elementwise:
        return holomorphic(jax.jit(with_partials), outputs * (1 + inputs))

    def jvp(primals: Any, tangents: Any) -> Any:
        point, steps = _joined(primals), _joined(tangents)
        results = next_order(len(point))(*point)
        terms = (map(lax.mul, results[outputs + i :: outputs], steps) for i in range(outputs))
        return _parts(results[:outputs]), _parts([functools.reduce(lax.add, x) for x in terms])

    call = with_fixed_jvp(in_one_loop(on_parts), jvp, 2 * outputs)
    return lambda *arrays: _joined(call(*_parts(arrays)))


def _parts(arrays: Sequence[jax.Array]) -> list[jax.Array]:
    return [part for x in arrays for part in (x.real, x.imag)]


def _joined(parts: Sequence[jax.Array]) -> list[jax.Array]:
    return list(map(lax.complex, parts[::2], parts[1::2]))
