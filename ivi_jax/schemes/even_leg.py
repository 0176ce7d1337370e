"""A leg of equal iVi steps, whose derivatives cost the same however many inputs move it.

Each step's mean is alpha = ratio u + offset, where u is the step before's draw. So a leg depends on
four numbers: the first alpha, ratio, offset and sigma. Scaling the first alpha, offset and sigma^2
together scales U alike and Z by the root, which gives the slope in the first alpha from the others.
That leaves three directions to carry along the steps (float32 carries all four), and nothing for a
reverse pass to keep.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ivi_jax.checks.data import Array
from ivi_jax.numerics.stable import negligible
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.jax_settings import usual_promotion
from ivi_jax.schemes.inverse_gaussian import first_passage, passage_slopes


class Chain(NamedTuple):
    first: Array
    ratio: Array
    offset: Array
    sigma: Array

    def alpha(self, index: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.where(index == 0, self.first, self.ratio * u + self.offset)


class Sums(NamedTuple):
    last: jax.Array  # The last step's U.
    u: jax.Array
    z: jax.Array

    def then(self, u: jax.Array, z: jax.Array) -> "Sums":
        return Sums(u, self.u + u, self.z + z)


def _no_step(chain: Chain) -> Sums:
    return Sums(*[jnp.zeros_like(chain.first)] * 3)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def cross_evenly(chain: Chain, draw: Partial, steps: int, by_inversion: bool) -> Sums:
    def step(sums: Sums, index: jax.Array) -> tuple[Sums, None]:
        alpha = chain.alpha(index, sums.last)
        return sums.then(*first_passage(alpha, chain.sigma, draw(index), by_inversion)), None

    return jax.lax.scan(step, _no_step(chain), jnp.arange(steps, dtype=jnp.uint32))[0]


@functools.partial(jax.jit, static_argnums=(2, 3))
def _with_slopes(chain: Chain, draw: Partial, steps: int, by_inversion: bool) -> tuple[Sums, Any]:
    """The leg's `Sums`, and their slopes in each field of `chain`, in order."""

    # In float32 a first alpha can count as 0 while later ones do not, and the scaling then fails.
    is_scaled = chain.first.dtype == jnp.float64

    def step(carry: tuple[Sums, list[Sums]], index: jax.Array) -> tuple[Any, None]:
        sums, slopes = carry
        alpha = chain.alpha(index, sums.last)
        u, z = first_passage(alpha, chain.sigma, draw(index), by_inversion)
        moved = passage_slopes(alpha, chain.sigma, u, z)
        pushes: list[Any] = [(sums.last, None), (index > 0, None), (0.0, 1.0), (index == 0, None)]
        slopes = [
            own.then(*moved(chain.ratio * own.last + of_alpha, of_sigma))
            for own, (of_alpha, of_sigma) in zip(slopes, pushes, strict=False)
        ]
        return (sums.then(u, z), slopes), None

    start = _no_step(chain), [_no_step(chain)] * (3 if is_scaled else 4)
    sums, (ratio, offset, sigma, *first) = jax.lax.scan(
        step, start, jnp.arange(steps, dtype=jnp.uint32)
    )[0]
    if not is_scaled:
        return sums, (*first, ratio, offset, sigma)
    scaled = sums._replace(z=sums.z / 2)
    # Where the first alpha is about 0, keep only the mean's slope, as `passage_slopes` does.
    absorbed, powers = (
        chain.first < negligible(),
        jnp.power(chain.ratio[..., None], jnp.arange(steps)),
    )
    mean = Sums(powers[..., -1], powers.sum(-1), jnp.zeros(()))

    def in_first(whole: Any, by_offset: Any, by_sigma: Any, of_mean: Any) -> jax.Array:
        rest = whole - chain.offset * by_offset - chain.sigma * by_sigma / 2
        return jnp.where(absorbed, of_mean, rest) / jnp.where(absorbed, 1.0, chain.first)

    return sums, (jax.tree.map(in_first, scaled, offset, sigma, mean), ratio, offset, sigma)


@cross_evenly.defjvp
@usual_promotion()
def _cross_evenly_jvp(steps: int, by_inversion: bool, primals: Any, tangents: Any) -> Any:
    sums, slopes = _with_slopes(*primals, steps, by_inversion)

    def moved(*own: jax.Array) -> jax.Array:
        return stored(sum(slope * tangent for slope, tangent in zip(own, tangents[0], strict=True)))

    return sums, jax.tree.map(moved, *slopes)
