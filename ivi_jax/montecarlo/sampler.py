"""The public Inverse Gaussian sampler."""

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Numeric, as_array, known_values
from ivi_jax.checks.rules import (
    Rule,
    all_hold,
    enforce,
    nan_unless,
    positive,
    require_broadcastable,
    require_count,
)
from ivi_jax.montecarlo.random.noise import noise_from_words, require_key
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.inverse_gaussian import first_passage


def inverse_gaussian(
    key: jax.Array, mean: Numeric, shape: Numeric, size: int | tuple[int, ...] = ()
) -> jax.Array:
    """Draw from the Inverse Gaussian law with this mean and variance mean^3 / shape.

    `mean`, `shape` and `size` broadcast to the shape of the result. Derivatives hold each draw's
    quantile fixed: their mean is right, but they are not the slope of one key's draws.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        mean, shape: Above 0.
        size: A number of draws, or their array's shape.

    Returns:
        An array of positive draws.

    Example:
        >>> print(round(float(ivi.inverse_gaussian(key, 2.0, 8.0, size=100_000).mean()), 1))
        2.0
    """
    require_key(key)
    mean, shape = as_array(mean, "mean"), as_array(shape, "shape")
    enforce(_rules(known_values(mean), known_values(shape)))
    size = tuple(require_count("size", n) for n in (size if isinstance(size, tuple) else (size,)))
    return _draw(
        key, mean, shape, require_broadcastable(mean=mean.shape, shape=shape.shape, size=size)
    )


def _rules(mean: Array, shape: Array) -> list[Rule]:
    return [positive("mean", mean), positive("shape", shape)]


@program("size")
def _draw(key: jax.Array, mean: jax.Array, shape: jax.Array, size: tuple[int, ...]) -> jax.Array:
    noise = noise_from_words(*jax.random.bits(key, (2, *size), jnp.uint32))
    # Drawn at mean 1 and scaled, so that no mean is too small or too large.
    unit, _ = first_passage(jnp.ones(size), jnp.sqrt(mean / shape), noise)
    return nan_unless(all_hold(_rules(mean, shape)), mean * unit)
