"""Random numbers: one 64-bit draw for each path and step, split into a normal and a uniform.

A draw is Threefry-2x32 of the pair (path, draw number), so it does not depend on how paths are
cut into blocks. The rounds are written out because `jax.random` runs them as a loop on CPUs,
which XLA cannot fuse: that alone costs more than all the rest of a step.
"""

from typing import Annotated, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Data, namespace
from ivi_jax.checks.errors import InputError
from ivi_jax.numerics.quantile import two_sided_quantile
from ivi_jax.runtime.fusion import materialised
from ivi_jax.runtime.programs import is_outermost
from ivi_jax.schemes.base import Noise

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)

# What a draw is for: a step of the variance, the spot's own shock on a leg, or its jumps.
STEP, SHOCK, JUMP = range(3)
_FIRST_DRAWS = np.array([0, 2**31, 3 * 2**30], np.uint32)


class Source(Protocol):
    """The random numbers of one block of paths."""

    def noise(self, purpose: int, number: jax.Array) -> Noise:
        """The draws of the step or the leg with this `number`, independent of all others."""

    def normals(self, step: jax.Array, count: int) -> Annotated[jax.Array, "count path"]:
        """All that a step of several assets draws: an even `count` of normals, in float32."""


class Stream(Data):
    """A source, by what each draw is for."""

    source: Source

    def step_noise(self, step: jax.Array) -> Noise:
        return self.source.noise(STEP, step)

    def shock_noise(self, leg: jax.Array) -> Noise:
        """The leg's normal for the spot's shock, and a uniform for its extremes within the leg."""
        return self.source.noise(SHOCK, leg)

    def jump_noise(self, leg: jax.Array) -> Noise:
        """The leg's normal for the jumps' size, and a uniform for their count: small means more."""
        return self.source.noise(JUMP, leg)


class PseudoRandom(NamedTuple):
    seed: Array
    paths: jax.Array  # The index of each path in the block.

    @classmethod
    def first(cls, seed: Array, count: int) -> "PseudoRandom":
        return cls(seed, jnp.arange(count, dtype=jnp.uint32))

    def noise(self, purpose: int, number: jax.Array) -> Noise:
        return noise_from_words(*threefry(self.seed, self.paths, _FIRST_DRAWS[purpose] + number))

    def normals(self, step: jax.Array, count: int) -> jax.Array:
        draws = step * (count // 2) + np.arange(count // 2, dtype=np.uint32)[:, None]
        words = materialised(*threefry(self.seed, self.paths, draws))
        return jnp.concatenate(materialised(*map(normal_of, words)))


def require_key(key: jax.Array) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and len(key.shape) == 1):
        raise InputError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}")


def seed_of(key: jax.Array) -> Any:
    """Two uint32 words from any key: `jax.random.bits`, but with no loop for JAX's usual kind."""
    if jax.random.key_impl(key) != "threefry2x32":
        return jax.random.bits(key, (2,), jnp.uint32)
    words, counters = jax.random.key_data(key), np.arange(2, dtype=np.uint32)
    words = namespace(words).asarray(words)
    first, second = threefry(words[:, None], 0 * counters, counters)
    return first ^ second


def key_for(key: jax.Array, number: int) -> Any:
    """`jax.random.fold_in`, which for a concrete key of JAX's usual kind need not be compiled."""
    if not is_outermost(key) or jax.random.key_impl(key) != "threefry2x32":
        return jax.random.fold_in(key, number)
    words = threefry(
        np.asarray(jax.random.key_data(key))[:, None], *np.array([[0], [number]], np.uint32)
    )
    return jax.random.wrap_key_data(jax.device_put(np.concatenate(words)), impl="threefry2x32")


def threefry(seed: Array, first: Array, second: Array) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011)."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = ((second << bits) | (second >> (32 - bits))) ^ first
        first, second = first + keys[group % 3], second + keys[(group + 1) % 3] + group
    return first, second


def noise_from_words(first: jax.Array, second: jax.Array) -> Noise:
    first, second = materialised(first, second)
    normal, uniform = materialised(normal_of(first), uniform_of(second))
    # Reading both keeps `materialised` at work for a caller that needs only the normal.
    return Noise((normal + 0 * uniform).astype(float), uniform.astype(float))


def normal_of(word: jax.Array) -> jax.Array:
    tail, sign = tail_and_sign(word)
    return sign * two_sided_quantile(tail)


def tail_and_sign(word: jax.Array) -> tuple[jax.Array, jax.Array]:
    """P(|N| > |n|) and the sign of n, in float32, for a normal n that increases with the word.

    The tail's 31 bits reach 6.3 deviations.
    """
    negative = word < np.uint32(2**31)
    return _unit(jnp.where(negative, word, ~word)), jnp.where(
        negative, np.float32(-1), np.float32(1)
    )


def uniform_of(word: jax.Array) -> jax.Array:
    return _unit(word >> 1)


def _unit(bits: jax.Array) -> jax.Array:
    """31 bits as a float32 strictly inside (0, 1)."""
    return jnp.minimum((bits.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31, 1 - 2.0**-24)
