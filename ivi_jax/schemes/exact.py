"""A step with no bias of its own: Choi and Kwok's Poisson conditioning (arXiv:2301.02800).

Over a step of length h, the next variance V' is a gamma variate of shape 2a / c^2 + n, where n is
a Poisson count. Given both, the integrated variance is a series of independent terms:

    U = sum over k of (2 c^2 h^2 / q) Gamma(2a / c^2 + 2n + Poisson(m)),   q = (b h)^2 + (2 pi k)^2,
    m = (V + V') (4 pi k)^2 / (c^2 h q).

The paper draws the first few terms, and one Inverse Gaussian variate for the rest, which leaves a
bias at long steps. Here ten draws stand for the first 128 terms: the log transform of a term is
smooth in k, so their sum is taken by Gauss's quadrature.
"""

import dataclasses
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ivi_jax.checks.data import Array, Real, Tree, magnitude
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.stable import exprel
from ivi_jax.numerics.variates import gamma, poisson
from ivi_jax.schemes.affine import log_transform
from ivi_jax.schemes.base import Noise, Scheme, Step
from ivi_jax.schemes.inverse_gaussian import first_passage
from ivi_jax.schemes.riccati import heston_riccati
from ivi_jax.schemes.stepper import Crossing, Draw, HasExactLaw, Stepper
from ivi_jax.schemes.stepping import Stepping

_NODES, _TERMS = 10, 128
# The terms past `_TERMS` must stay a small part of U. That bounds -b h, and c^2 h / (v0 + a h):
# where that is large, most paths have a U far under its mean, and as small as those terms.
_MOST_DECAY, _MOST_NOISE = 300.0, 100.0
_MOST_GROWTH = 10.0  # b h. Beyond it, Z loses its digits.
_QUIETEST = 1e-6  # A smaller c is taken as this, since the law divides by it.


def _first_terms() -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights for a sum over k = 1 to `_TERMS`, in the variable k^-1/4."""
    x = np.arange(1.0, _TERMS + 1) ** -0.25
    basis = np.linalg.qr(np.vander(x - x.mean(), _NODES, increasing=True))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (x[:, None] * basis))
    return nodes[::-1] ** -4, _TERMS * vectors[0, ::-1] ** 2


def _later_terms() -> tuple[np.ndarray, np.ndarray]:
    """The same for the rest of the sum, which is all but an integral, in the variable 1 / k."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    k = 2 * (_TERMS + 0.5) / (1 + nodes)
    return k, k * weights / (1 + nodes)


class _Terms(NamedTuple):
    """Each is `scale` Gamma(`weight` (2a / c^2 + 2n) + Poisson(`rate` (V + V')))."""

    scale: Annotated[Array, "term row 1"]
    weight: Array
    rate: Array

    @classmethod
    def at(cls, k: np.ndarray, weight: np.ndarray, b: Array, c: Array, dt: Array) -> "_Terms":
        squares, weight = (x.reshape(-1, *[1] * dt.ndim) for x in ((2 * np.pi * k) ** 2, weight))
        q = (b * dt) ** 2 + squares
        return cls(2 * (c * dt) ** 2 / q, weight + 0 * q, weight * 4 * (squares / q) / (c * c * dt))

    def sums(self, factor: Real = 1.0) -> tuple[Array, Array]:
        """Their mean, times `factor`: for each unit of V + V', and of 2a / c^2 + 2n."""
        scale = self.scale * factor
        return (self.rate * scale).sum(0), (self.weight * scale).sum(0)


class Constants(NamedTuple):
    b: Array
    c: Array
    shape: Array  # 2a / c^2
    rate: Array  # The mean of n, for each unit of V.
    scale: Array  # V' over its gamma variate.
    terms: _Terms
    rest: tuple[Array, Array]  # The `sums` of the later terms,
    rest_variance: tuple[Array, Array]  # and of their variances, over `reach`^2.
    reach: Array  # |c| h


@dataclasses.dataclass(frozen=True)
class Exact(Scheme):
    """Its `step` takes `ExactStepper.draws` noises, on a first axis."""

    name = "exact"
    by_inversion: bool = False  # As in `Ivi`.

    def init(self, model: Dynamics, dt: jax.Array) -> Constants:
        a, b, c = (x + 0 * dt for x in (model.a, model.b, model.c))
        c, dt = jnp.where(magnitude(c) < _QUIETEST, _QUIETEST, c), dt + 0 * b
        scale, reach = c * c * dt * exprel(b * dt) / 2, abs(c) * dt
        first, later = (_Terms.at(*rule(), b, c, dt) for rule in (_first_terms, _later_terms))
        by_ends, by_shape = later.sums(later.scale / reach**2)
        of_variance = 2 * a / c**2, jnp.exp(b * dt) / scale, scale
        constants = Constants(
            b, c, *of_variance, first, later.sums(), (2 * by_ends, by_shape), reach
        )
        return _plain(constants)

    def step(self, constants: Constants, variance: jax.Array, noise: Noise) -> Step:
        """Z is (V' - V - a h - b U) / c, which cancels. So it is summed from the excesses."""
        b, c, shape, rate, scale, terms, rest, rest_variance, reach = constants
        start, (normal, uniform) = _plain((variance, noise))
        normal, uniform = normal[:, None], uniform[:, None]
        count = poisson(rate * start, normal[0])
        drawn = gamma(shape + count.value, normal[1], uniform[1])
        end, end_excess = scale * drawn.value, scale * (drawn.excess + count.excess)

        ends, shape = start + end, shape + 2 * count.value
        counts = poisson(terms.rate * ends, normal[2:-1:2])
        series = gamma(terms.weight * shape + counts.value, normal[3::2], uniform[3::2])
        mean, spread = (x * ends + y * shape for x, y in (rest, rest_variance))
        # In units of `reach`, so that no square underflows.
        sigma = jnp.sqrt(reach * spread / jnp.where(mean > 0, mean, 1.0))
        last = first_passage(mean / reach, sigma, Noise(normal[-1], uniform[-1]), self.by_inversion)
        # Python's `sum` adds the terms in one loop, which halves the time of a step.
        u = sum(terms.scale * series.value) + reach * last[0]

        by_ends, by_shape = map(jnp.add, terms.sums(), rest)
        u_excess = sum(terms.scale * (series.excess + counts.excess)) + reach * sigma * last[1]
        u_excess += by_ends * end_excess + by_shape * 2 * count.excess
        z = (end_excess - b * u_excess) / c
        return Step(*(jnp.asarray(x, variance.dtype) for x in (end, u, z)))

    def limits(self, model: Dynamics, dt: Array) -> dict[str, Array]:
        v0, a, b, c, *_ = model
        is_short = magnitude(c * dt) <= 1  # The later terms are then too small to move a price.
        is_calm = is_short | (c * c * dt <= _MOST_NOISE * (v0 + a * dt))
        return {
            f"its limit of {_MOST_DECAY:g} on kappa dt": -b * dt <= _MOST_DECAY,
            f"its limit of {_MOST_GROWTH:g} on b dt": b * dt <= _MOST_GROWTH,
            f"its limit of {_MOST_NOISE:g} on sigma^2 dt / (v0 + kappa theta dt)": is_calm,
        }


@dataclasses.dataclass(frozen=True)
class ExactStepper(Stepper, HasExactLaw):
    draws: ClassVar[int] = 2 * _NODES + 3
    is_exact: ClassVar[bool] = True

    def advance(
        self, constants: Any, variance: jax.Array, memory: Any, draw: Draw, steps: int
    ) -> tuple[Crossing, Any]:
        return super().advance(constants, variance, memory, Partial(_all_draws, draw), steps)

    def log_transform(
        self, model: Dynamics, legs: Array, u: Array, w: Real, stepping: Stepping
    ) -> jax.Array:
        return log_transform(heston_riccati, model, legs, u, w)


def _plain(tree: Tree) -> Tree:
    """In float32, like the random numbers, and with no derivatives, which are refused."""
    return jax.lax.stop_gradient(jax.tree.map(jnp.float32, tree))


def _all_draws(draw: Draw, step: jax.Array) -> Noise:
    return jax.vmap(draw)(
        step * ExactStepper.draws + jnp.arange(ExactStepper.draws, dtype="uint32")
    )
