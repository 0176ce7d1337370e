"""Fourier integrals by Filon's method: (1 / pi) Re of the integral of e^{iuk} f(u) over u > 0.

f is sampled once, on panels that grow geometrically up to where it has died out. On each panel
its own linear phase is taken out and the rest is expanded in Legendre polynomials, which are
integrated against e^{iuk} exactly. So the cost and the error do not depend on the strike, however
fast the integrand oscillates, and f is needed on the real axis only.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.bessel import spherical_bessel
from ivi_jax.checks.data import Array, Real
from ivi_jax.numerics import complex_plane
from ivi_jax.numerics.loops import lean_scan
from ivi_jax.runtime.fused_loops import holomorphic, in_one_loop
from ivi_jax.runtime.fusion import stored
from ivi_jax.runtime.primitive import with_fixed_jvp

PANELS = 18
NODES = 16
MOST_SLICES = 256
_WIDEST_PHASE = 20.0  # The most radians that the fastest wave that matters may turn in a slice.
_MANY_STRIKES = 16


class Expansion(NamedTuple):
    """Legendre expansions of integrands that share panels and a linear phase, by (row, panel)."""

    centre: jax.Array
    half_width: jax.Array
    phase_slope: jax.Array
    coefficients: list[jax.Array]  # One for each integrand. Axes: (..., row, panel, degree).


def expand(
    exponent: Callable[[jax.Array], Array],
    kernels: Callable[[Array], Sequence[Array]],
    centre: jax.Array,
    half_width: jax.Array,
) -> Expansion:
    """Expand exp(exponent) times each of `kernels`. All map frequencies to complex values.

    The exponent's imaginary part must be continuous.
    """
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    offsets = half_width[..., None] * nodes
    flat = stored(jnp.reshape(centre[..., None] + offsets, (len(centre), -1)))
    logs, frequencies = (x.reshape(offsets.shape) for x in (exponent(flat), flat))
    # Any slope gives the same integral, so it needs no derivative.
    phase = jax.lax.stop_gradient(logs.imag)
    slope = (phase[..., -1] - phase[..., 0]) / (2 * offsets[..., -1])
    (values,) = _exp(jax.lax.complex(logs.real, logs.imag - slope[..., None] * offsets))
    degrees = np.arange(NODES)
    projection = np.polynomial.legendre.legvander(nodes, NODES - 1) * weights[:, None]
    projection = projection * (2 * degrees + 1) * 1j**degrees / math.pi
    products = (values * (kernel * half_width[..., None]) for kernel in kernels(frequencies))
    coefficients = [jnp.matmul(f, projection, precision="highest") for f in products]
    return Expansion(centre, half_width, slope, coefficients)


_exp = holomorphic(lambda z: [complex_plane.exp(z)], outputs=1)


class ErrorBound(NamedTuple):
    """The errors in an expansion's first integral: rounding, the cutoff and the last degree."""

    table: Annotated[jax.Array, "5 panel row"]  # One array, so that one kernel picks its rows.

    @classmethod
    def of(cls, expansion: Expansion, reaches_cutoff: Real) -> "ErrorBound":
        _, half_width, slope, (coefficients, *_) = jax.lax.stop_gradient(expansion)
        sizes = abs(coefficients.real) + abs(coefficients.imag)
        # About f times the half width, at the end of the last panel.
        at_end = abs(jnp.matmul(coefficients, (-1j) ** np.arange(NODES), precision="highest"))
        is_last = np.arange(half_width.shape[-1]) == half_width.shape[-1] - 1
        rounding = 2 * jnp.finfo(sizes.dtype).eps * sizes[..., 0]
        each = rounding, at_end * is_last * reaches_cutoff, sizes[..., -1], half_width, slope
        return cls(jnp.stack([x.T for x in each]))

    def at(self, rows: Array, k: jax.Array) -> jax.Array:
        """The error at each k. Truncating the degree counts only where e^{iuk} oscillates."""
        rounding, at_cutoff, last_term, half_width, slope = self.table[..., _aligned(rows, k)]
        angle = (jax.lax.stop_gradient(k) + slope) * half_width
        felt = jnp.minimum(angle * angle / NODES**2, 1.0) ** 2
        return (rounding + at_cutoff / (1 + abs(angle)) + felt * last_term / NODES).sum(0)


def _aligned(rows: Array, k: jax.Array) -> Array:
    return rows.reshape((1,) * (k.ndim - rows.ndim) + rows.shape)


@jax.jit
def integrate(expansion: Expansion, rows: Array, k: jax.Array) -> list[jax.Array]:
    """The integral of each function for each k, on the `rows` picked for them."""
    rows = _aligned(rows, k)
    if math.prod(jnp.broadcast_shapes(rows.shape, k.shape)) >= _MANY_STRIKES:
        return _panel_by_panel(expansion, rows, k)
    # Few strikes gain nothing from that loop, and this is quicker to compile.
    centre, half_width, phase_slope = (x[rows] for x in expansion[:3])
    *bessel, sine, cosine = _waves((k[..., None] + phase_slope) * half_width, k[..., None] * centre)
    weights = jnp.stack(bessel, -1) * jax.lax.complex(cosine, sine)[..., None]
    return [(x[..., rows, :, :] * weights).real.sum((-2, -1)) for x in expansion.coefficients]


def _panel_by_panel(expansion: Expansion, rows: Array, k: jax.Array) -> list[jax.Array]:
    """`integrate` for many strikes: a loop over the panels, each vectorised over the strikes."""
    *layout, coefficients = expansion

    def terms(_: None, panel: Any) -> tuple[None, list[jax.Array]]:
        own_layout, each = jax.tree.map(lambda x: x[..., rows, :], panel)
        centre, half_width, phase_slope = jnp.unstack(own_layout, axis=-1)
        *bessel, sine, cosine = _waves((k + phase_slope) * half_width, k * centre)

        def term(own: jax.Array) -> jax.Array:
            parts = jnp.unstack(own, axis=-1)
            real, imaginary = (
                functools.reduce(jnp.add, map(jnp.multiply, bessel, parts[first::2]))
                for first in (0, 1)
            )
            return real * cosine - imaginary * sine

        return None, list(map(term, each))

    def by_panel(x: jax.Array) -> jax.Array:
        """Panels on the first axis, and real and imaginary parts interleaved on the last."""
        return jnp.moveaxis(jnp.stack([x.real, x.imag], -1).reshape(*x.shape[:-1], -1), -2, 0)

    panels = jnp.stack([x.T for x in layout], -1), list(map(by_panel, coefficients))
    # A running total would be read and written in place, which can stop LLVM from vectorising.
    return [x.sum(0) for x in lean_scan(terms, None, panels)[1]]


def _bessel_and_phase(x: jax.Array, phase: jax.Array) -> list[jax.Array]:
    """j_n(x) for each degree, then the sine and the cosine of `phase`."""
    return [*spherical_bessel(x, NODES), *complex_plane.sine_and_cosine(phase)]


def _waves_jvp(primals: Any, tangents: Any) -> Any:
    """The JVP of `_waves`, by Bessel's recurrence. j_NODES counts as 0, like its coefficient."""
    (d_x, d_phase), waves = tangents, _waves(*primals)
    j: list[Any] = [*waves[:NODES], 0.0]
    sine, cosine = waves[NODES:]
    slopes = ((n * j[n - 1] - (n + 1) * j[n + 1]) * (1 / (2 * n + 1)) for n in range(NODES))
    return waves, [*(slope * d_x for slope in slopes), cosine * d_phase, -sine * d_phase]


_waves = with_fixed_jvp(in_one_loop(_bessel_and_phase), _waves_jvp, outputs=NODES + 2)


def probes() -> np.ndarray:
    """The frequencies at which `panel_edges` must know the exponent."""
    return 2 ** np.arange(-2.0, jnp.finfo(jnp.result_type(float)).nmant * 0.85, 2.0)


def _log_cutoff(logs: jax.Array) -> jax.Array:
    """log2 of the frequency at which exp(logs) has fallen below rounding for good."""
    target, octaves = math.log(-math.log(jnp.finfo(logs.dtype).eps)), np.log2(probes()[:-1])
    low, high = (jnp.log(jnp.maximum(-x, 1e-6)) for x in (logs[..., :-1], logs[..., 1:]))
    share = jnp.where(high > target, (target - low) / jnp.maximum(high - low, 1e-3), 1.0)
    crossings = octaves + 2 * jnp.clip(share, 0.0, 1.0)
    return jnp.where((low < target) | (high < target), crossings, octaves[0]).max(-1, keepdims=True)


def panel_edges(logs: jax.Array, panels: int = PANELS, clearance: Real = 0.5) -> jax.Array:
    """0, then a geometric sequence up to where f has died out. `logs` is log |f| at the `probes`.

    f must be smooth on the scale of max(u, clearance). Early panels span at most an octave. Any
    excess goes to the late ones, where f is small.
    """
    cutoff = _log_cutoff(jax.lax.stop_gradient(logs))
    octaves = jnp.maximum(cutoff - jnp.log2(clearance), 4.0)
    position = np.arange(-1, panels) / (panels - 1)
    even = jnp.minimum(octaves, panels - 1)
    left = even * (1 - position) + (octaves - even) * (1 - position**3)
    return jnp.exp2(jnp.where(position < 0, -jnp.inf, cutoff - left))


def slice_panels(
    edges: jax.Array, which: Real = 0, slices: Real = 1
) -> tuple[jax.Array, jax.Array]:
    """The centre and half width of slice `which`, with each panel cut into equal `slices`."""
    width = jnp.diff(edges) / slices
    return edges[..., :-1] + (which + 0.5) * width, width / 2


def slices_needed(edges: jax.Array, speed: Array, reach: Array) -> jax.Array:
    """How many slices a panel needs to resolve exp(i speed u), which dies out at u = `reach`."""
    widest = jnp.minimum(jnp.diff(edges).max(-1), reach / 2)
    return jnp.clip(jnp.ceil(jnp.nan_to_num(speed * widest).max() / _WIDEST_PHASE), 1, MOST_SLICES)
