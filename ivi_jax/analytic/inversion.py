"""The value of an out-of-the-money payoff at k = log(level / strike), along the best contour."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ivi_jax.analytic import contours, filon
from ivi_jax.analytic.contours import Aim, Attempt, Contour
from ivi_jax.analytic.transforms import Exponent
from ivi_jax.checks.data import Array, Real
from ivi_jax.numerics.complex_plane import reciprocal
from ivi_jax.runtime.jax_settings import usual_promotion


@dataclasses.dataclass(frozen=True)
class Inversion:
    """What to integrate, and how well."""

    is_digital: bool  # Whether the value is a tail probability, or an option's price / level.
    tolerance: float  # The relative error that ends the search for a contour.
    panels: int = filon.PANELS

    def rate(self, power: Array) -> Array:
        """The integrand is proportional to exp(rate k)."""
        return power if self.is_digital else power - 1


class Strikes(NamedTuple):
    """What an inversion needs of each strike besides k. All fields broadcast with k."""

    rows: Array  # The transform's row for each strike.
    side: Array  # 1 for high strikes, -1 for low ones, and 0 if Lewis's line will do.
    residue: Array  # The pole's residue: the value less the integral along Lewis's line.


def invert(inversion: Inversion, exponent: Exponent, strikes: Strikes, k: jax.Array) -> Attempt:
    """The value and an estimate of its error."""
    fixed = strikes._replace(residue=jax.lax.stop_gradient(strikes.residue))
    value, error, (has_residue, *_) = _with_slopes(inversion, 0, exponent, fixed, k)
    error, has_residue = jax.lax.stop_gradient((error, has_residue))
    return Attempt(value + has_residue * (strikes.residue - fixed.residue), error)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _best(
    inversion: Inversion, order: int, exponent: Exponent, strikes: Strikes, k: jax.Array
) -> Attempt:
    """The value on the best contour. Extras: 1 where it has the residue; `order` k-derivatives."""

    def along(contour: Contour) -> Attempt:
        def part(which: Real, slices: Real) -> Any:
            expansion = sample(inversion, order, exponent, contour, which, slices)
            bound = filon.ErrorBound.of(expansion, which == slices - 1)
            return filon.integrate(expansion, strikes.rows, k), bound.at(strikes.rows, k)

        ripple = exponent.ripple(contour.power)
        integrals, truncation = (
            part(0, 1)
            if ripple is None
            else _over_slices(part, filon.slices_needed(contour.edges, *ripple))
        )
        return rescaled(inversion, contour, strikes, k, integrals, truncation)

    def attempt(aim: Aim) -> Attempt:
        contour = contours.find_contour(exponent, aim, inversion.panels)
        # Reverse mode would otherwise set memory aside for every contour, used or not.
        return jax.checkpoint(along, prevent_cse=False)(contour)

    extras = [jnp.zeros_like(k), *([jnp.zeros((order, *k.shape))] if order else [])]
    side = jnp.broadcast_to(strikes.side, k.shape)
    return contours.best_attempt(attempt, side, inversion.tolerance, extras)


@usual_promotion()
def _with_slopes_jvp(inversion: Inversion, order: int, primals: Any, tangents: Any) -> Any:
    """A derivative in k is one more integrand, so nested JVPs in k never differentiate the loop."""
    (exponent, strikes, k), (d_exponent, _, d_k) = primals, tangents
    moves_k = not isinstance(d_k, SymbolicZero)
    (leaves, structure), steps = jax.tree.flatten(exponent), jax.tree.leaves(d_exponent)
    moving = {i: step for i, step in enumerate(steps) if not isinstance(step, SymbolicZero)}

    def moved(changed: dict[int, jax.Array]) -> Attempt:
        own = jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])
        return _best(inversion, order + moves_k, own, strikes, k)

    if moving:
        result, change = jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))
    else:
        result = _with_slopes(inversion, order + moves_k, exponent, strikes, k)
        change = jax.tree.map(jnp.zeros_like, result)
    if not moves_k:
        return result, change
    (has_residue, slopes), (no_change, d_slopes) = result.extras, change.extras
    kept, d_kept = ([x] if order else [] for x in (slopes[:-1], d_slopes[:-1] + slopes[1:] * d_k))
    return (
        result._replace(extras=[has_residue, *kept]),
        Attempt(change.value + slopes[0] * d_k, change.error, [no_change, *d_kept]),
    )


_with_slopes = jax.custom_jvp(lambda *x: _best(*x), nondiff_argnums=(0, 1))
_with_slopes.defjvp(_with_slopes_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def sample(
    inversion: Inversion,
    order: int,
    exponent: Exponent,
    contour: Contour,
    which: Real,
    slices: Real,
) -> filon.Expansion:
    """Expand the integrand and its first `order` derivatives in k, on one slice of each panel."""
    power, log_moment, edges = contour

    def kernels(u: Array) -> list[jax.Array]:
        z = power[:, None, None] + 1j * u
        each = [reciprocal(z if inversion.is_digital else z * (z - 1))]
        for _ in range(order):
            each.append(each[-1] * inversion.rate(z))
        return [each[0], jnp.stack(each[1:])] if order else each

    return filon.expand(
        lambda u: exponent(power[:, None] + 1j * u) - log_moment[:, None],
        kernels,
        *filon.slice_panels(edges, which, slices),
    )


def rescaled(
    inversion: Inversion,
    contour: Contour,
    strikes: Strikes,
    k: jax.Array,
    integrals: list[jax.Array],
    truncation: jax.Array,
) -> Attempt:
    """The value from `integrals[0]`. Extras: 1 where it has the residue; the rest, scaled alike."""
    power, log_moment = contour.power[strikes.rows], contour.log_moment[strikes.rows]
    # Only strikes on the other side of the line reach the cap. They must not overflow.
    size = jnp.exp(jnp.minimum(inversion.rate(power) * k + log_moment, 40.0))
    scale = size * strikes.side if inversion.is_digital else size
    has_residue = jnp.broadcast_to(power == 0.5, k.shape).astype(k.dtype)
    residue, precision = has_residue * strikes.residue, np.finfo(k.dtype)
    error = jax.lax.stop_gradient(size * truncation + precision.eps * residue + precision.tiny)
    first, *others = (scale * integral for integral in integrals)
    return Attempt(residue + first, error, [has_residue, *others])


def _over_slices(part: Callable[[jax.Array, jax.Array], Any], slices: jax.Array) -> Any:
    """The sum of `part(0, slices)` to `part(slices - 1, slices)`."""

    def add(total: Any, which: jax.Array) -> tuple[Any, None]:
        def added() -> Any:
            new = part(jnp.minimum(which, slices - 1), slices)
            return jax.tree.map(lambda x, y: jnp.where(which < slices, x + y, x), total, new)

        return jax.lax.cond(contours.in_any_lane(which < slices), added, lambda: total), None

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, slices, slices))
    each = jnp.arange(filon.MOST_SLICES, dtype=slices.dtype)
    return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), nothing, each)[0]
