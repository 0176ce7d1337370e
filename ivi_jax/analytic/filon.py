"""Fourier integrals by Filon's method: (1 / pi) Re of the integral of e^{iuk} f(u) over u > 0.

f is sampled once, on panels that grow geometrically up to where it has died out. On each panel
its own linear phase is taken out and the rest is expanded in Legendre polynomials, which are
integrated against e^{iuk} exactly. So the cost and the error do not depend on the strike, however
fast the integrand oscillates, and f is needed on the real axis only.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ivi_jax.analytic.special import sine_and_cosine, spherical_bessel
from ivi_jax.checks.data import Array, Real
from ivi_jax.numerics.fusion import materialised

PANELS = 18
NODES = 16
MOST_SLICES = 256
_WIDEST_PHASE = 20.0  # Across a panel, in radians, of the fastest wave that is felt at all.


class Expansion(NamedTuple):
    """f on each panel. The axes are (..., panel), and one more for the Legendre degree."""

    centre: jax.Array
    half_width: jax.Array
    phase_slope: jax.Array
    coefficients: jax.Array


def expand(
    exponent: Callable[[jax.Array], jax.Array],
    kernel: Callable[[jax.Array], Array],
    centre: jax.Array,
    half_width: jax.Array,
) -> Expansion:
    """Expand f = exp(exponent) kernel. Both map frequencies on a last axis to complex values.

    The exponent's imaginary part must be continuous.
    """
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    offsets = half_width[..., None] * nodes
    frequencies = centre[..., None] + offsets
    logs = exponent(frequencies.reshape(*centre.shape[:-1], -1)).reshape(frequencies.shape)
    # Any slope gives the same integral, so it needs no derivative.
    phase = jax.lax.stop_gradient(logs.imag)
    slope = (phase[..., -1] - phase[..., 0]) / (2 * offsets[..., -1])
    values = _scaled_exp(logs - 1j * slope[..., None] * offsets, kernel(frequencies))
    degrees = np.arange(NODES)
    projection = np.polynomial.legendre.legvander(nodes, NODES - 1) * weights[:, None]
    projection = projection * (2 * degrees + 1) * 1j**degrees / math.pi
    coefficients = jnp.matmul(values, projection, precision="highest") * half_width[..., None]
    return Expansion(centre, half_width, slope, coefficients)


@jax.custom_jvp
def _scaled_exp(logs: jax.Array, scale: jax.Array) -> jax.Array:
    """Stored, or XLA would compute it again for each derivative. `scale` is a constant."""
    values = jnp.exp(logs) * scale
    return jax.lax.complex(*materialised(values.real, values.imag))


_scaled_exp.defjvps(lambda d_logs, values, *_: values * d_logs, None)


class Doubt(NamedTuple):
    """What an expansion may get wrong. The axes are (..., panel), but (...) for the first two."""

    rounding: jax.Array
    at_cutoff: jax.Array  # About f times the last panel's half width, at its end.
    last_term: jax.Array
    half_width: jax.Array
    phase_slope: jax.Array

    @classmethod
    def of(cls, expansion: Expansion, reaches_cutoff: Real) -> "Doubt":
        _, half_width, slope, coefficients = jax.lax.stop_gradient(expansion)
        sizes = abs(coefficients.real) + abs(coefficients.imag)
        at_cutoff = abs((coefficients[..., -1, :] * (-1j) ** np.arange(NODES)).sum(-1))
        rounding = 2 * jnp.finfo(sizes.dtype).eps * sizes[..., 0].sum(-1)
        return cls(rounding, at_cutoff * reaches_cutoff, sizes[..., -1], half_width, slope)

    def error(self, k: jax.Array) -> jax.Array:
        """An estimate for each k. Higher degrees only count on panels where e^{iuk} oscillates."""
        angle = (jax.lax.stop_gradient(k)[..., None] + self.phase_slope) * self.half_width
        felt = jnp.minimum(angle * angle / NODES**2, 1.0) ** 2
        beyond = self.at_cutoff / (1 + abs(angle[..., -1]))
        return self.rounding + beyond + (felt * self.last_term).sum(-1) / NODES


@jax.jit
def _integrate(expansion: Expansion, k: jax.Array) -> jax.Array:
    """The integral for each k, which broadcasts with the expansion's leading axes."""
    missing = tuple(range(k.ndim - (expansion.centre.ndim - 1)))
    by_panel = Expansion(
        *(
            jnp.moveaxis(jnp.expand_dims(x, missing), expansion.centre.ndim - 1 + len(missing), 0)
            for x in expansion
        )
    )

    def add(total: jax.Array, panel: Expansion) -> tuple[jax.Array, None]:
        bessel = spherical_bessel((k + panel.phase_slope) * panel.half_width, NODES)
        real, imaginary = (
            sum(value * part[..., degree] for degree, value in enumerate(bessel))
            for part in (panel.coefficients.real, panel.coefficients.imag)
        )
        sine, cosine = sine_and_cosine(k * panel.centre)
        return total + (real * cosine - imaginary * sine), None

    # In a loop each panel is one vectorised pass over the strikes. XLA would split a sum in many.
    shape = jnp.broadcast_shapes(k.shape, by_panel.coefficients.shape[1:-1])
    return jax.lax.scan(add, jnp.zeros(shape, by_panel.centre.dtype), by_panel)[0]


def _integrate_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The derivative in k is the integral of iu f(u): far less to compile than Bessel's own."""
    (expansion, k), (d_expansion, d_k) = primals, tangents
    value = integrate(expansion, k)
    slope = jnp.zeros_like(value)
    if not isinstance(d_expansion.coefficients, SymbolicZero):
        # Linear in the coefficients, so reverse mode can transpose the function itself.
        slope += _integrate(expansion._replace(coefficients=d_expansion.coefficients), k)
    if not isinstance(d_k, SymbolicZero):
        slope += d_k * integrate(_times_iu(expansion), k)
    return value, slope


integrate = jax.custom_jvp(_integrate)
integrate.defjvp(_integrate_jvp, symbolic_zeros=True)


def _times_iu(expansion: Expansion) -> Expansion:
    """By x P_n = ((n + 1) P_{n+1} + n P_{n-1}) / (2n + 1); the coefficients carry a factor i^n."""
    centre, half_width, _, coefficients = expansion
    n = np.arange(1, NODES)
    times_ix = np.diag(n / (2 * n + 1), -1) - np.diag(n / (2 * n - 1), 1)
    shifted = jnp.matmul(coefficients, times_ix, precision="highest") * half_width[..., None]
    return expansion._replace(coefficients=1j * centre[..., None] * coefficients + shifted)


def _cutoff(exponent: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """The frequency at which exp(exponent) has fallen below rounding."""
    precision = jnp.finfo(jnp.result_type(float))
    octaves = jnp.arange(-2.0, precision.nmant * 0.85, 2.0)
    target = math.log(-math.log(precision.eps))
    logs = jax.lax.stop_gradient(exponent(2**octaves).real)
    decay = jnp.log(jnp.maximum(-logs, 1e-6))
    last = jnp.where(decay < target, jnp.arange(len(octaves)), 0).max(-1, keepdims=True)
    last = jnp.minimum(last, len(octaves) - 2)
    low, high = (jnp.take_along_axis(decay, last + shift, -1) for shift in (0, 1))
    share = jnp.where(high > target, (target - low) / jnp.maximum(high - low, 1e-3), 1.0)
    return 2 ** (octaves[last] + 2 * jnp.clip(share, 0.0, 1.0))


def panel_edges(
    exponent: Callable[[jax.Array], jax.Array], panels: int = PANELS, clearance: Real = 0.5
) -> jax.Array:
    """0, then a geometric sequence up to where exp(exponent) has died out.

    f must be smooth on the scale of max(u, clearance). Early panels span at most an octave. Any
    excess goes to the late ones, where f is small.
    """
    cutoff = jax.lax.stop_gradient(_cutoff(exponent))
    first = jnp.minimum(clearance, cutoff / 16)
    octaves = jnp.log2(cutoff / first)
    even = jnp.minimum(octaves, panels - 1)
    position = np.linspace(0, 1, panels)
    edges = first * 2 ** (even * position + (octaves - even) * position**3)
    return jnp.concatenate([jnp.zeros_like(first), edges], -1)


def slice_panels(
    edges: jax.Array, which: Real = 0, slices: Real = 1
) -> tuple[jax.Array, jax.Array]:
    """The centre and half width of one of equal `slices` of each panel, or of a list of them."""
    width = jnp.diff(edges)[..., None] / slices
    centre = edges[..., :-1, None] + (which + 0.5) * width
    flat = (*edges.shape[:-1], -1)
    return centre.reshape(flat), jnp.broadcast_to(width / 2, centre.shape).reshape(flat)


def slices_needed(edges: jax.Array, speed: Array, reach: Array) -> jax.Array:
    """For each panel to resolve a wave exp(i speed u) that has died out at u = `reach`."""
    widest = jnp.minimum(jnp.diff(edges).max(-1), reach / 2)
    return jnp.clip(jnp.ceil(jnp.nan_to_num(speed * widest).max() / _WIDEST_PHASE), 1, MOST_SLICES)
