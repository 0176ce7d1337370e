"""Warnings that a simulated price is worse than its error bar. They need concrete inputs."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.law import model_transform
from ivi_jax.kernels import integrated
from ivi_jax.models import Dynamics
from ivi_jax.request import Request
from ivi_jax.schemes import resolve
from ivi_jax.schemes.base import Scheme
from ivi_jax.schemes.stepping import Stepping
from ivi_jax.support.data import is_traced
from ivi_jax.support.errors import warn
from ivi_jax.support.stable import exprel

_LARGE_BIAS = 0.03
_LONG_WAIT = 0.1  # A wait's mean step over the time left after it. Below this the bias is small.
_LONG_LEAP = 0.4  # As a share of the range that pays. On real fits it goes with a bias near 4%.


def warn_of_heavy_tails(request: Request, scheme: Scheme, stepping: Stepping) -> None:
    exposed = [product._label() for product in request.products if product._feels_heavy_tails]
    inputs = request.dynamics(), request.calendar.intervals()
    if not exposed or is_traced(inputs) or inputs[0].rho * inputs[0].c <= 0:
        return
    with jax.ensure_compile_time_eval():
        heavy = bool(_heavy_tailed(scheme, *inputs, stepping).any())
    if heavy:
        warn(
            f"with this positive rho the spot has a very heavy tail: if the {exposed[0]} grows "
            "with the spot, both its price and its error bar are likely too low"
        )


@functools.partial(jax.jit, static_argnums=(0, 3))
def _heavy_tailed(
    scheme: Scheme, model: Dynamics, intervals: jax.Array, stepping: Stepping
) -> jax.Array:
    return scheme._heavy_tailed(model, intervals, stepping)


def warn_of_coarse_grid(request: Request, stepping: Stepping) -> None:
    """For a grid that the library chose, by the kinds of product alone."""
    if is_traced((request.model, request.products)):
        return
    for index, product in enumerate(request.products):
        wish = product._resolution()
        if wish.graded and abs(bias := _bias_after_wait(request, index, stepping)) > _LARGE_BIAS:
            excess = abs(bias) / _LARGE_BIAS
            symptom = f"an option that starts after its longest wait is off by {bias:+.0%}"
        elif (excess := _leap_over_range(request, index, stepping) / _LONG_LEAP) > 1:
            symptom = "one step can cross much of the range in which it pays"
        else:
            continue
        enough = 2 ** math.ceil(math.log2(2 * excess * stepping.steps))
        grid = ', grid="graded"' if wish.graded else ""
        warn(
            f"the default grid of {stepping.steps} steps is too coarse for this {product._label()} "
            f"under this model, and the error bar does not show it: {symptom}. Give "
            f"steps={enough}{grid}, or use price_to_tolerance"
        )


def _bias_after_wait(request: Request, index: int, stepping: Stepping) -> float:
    """Of an at-the-money option from the product's worst placed date to its last, relatively."""
    calendar = request.calendar
    times = calendar.times(index)
    rows = np.broadcast_to(calendar.rows[index], times.shape[:-1]).ravel()
    times = times.reshape(len(rows), -1)
    left = times[:, -1:] - times
    waits = np.diff(times, prepend=0.0) / np.where(left > 0, left, np.inf) / stepping.steps
    element, date = np.unravel_index(waits.argmax(), waits.shape)
    if waits.max() < _LONG_WAIT or not request.model.has_spot:
        return 0.0
    dates, dynamics = calendar.dates[rows[element]], request.dynamics()
    inside = (dates > times[element, date]) & (dates <= times[element, -1])
    with jax.ensure_compile_time_eval():
        intervals = calendar.intervals()[rows[element], None]
        return float(_window_bias(resolve("ivi", dynamics), dynamics, intervals, inside, stepping))


@functools.partial(jax.jit, static_argnums=(0, 4))
def _window_bias(
    scheme: Scheme, model: Dynamics, intervals: jax.Array, inside: jax.Array, stepping: Stepping
) -> jax.Array:
    """By Lewis's formula and trapezoids in the log frequency: rough, and quick to compile."""
    frequency = jnp.exp(jnp.arange(-3.0, 12.0, 0.5))
    powers = inside[:, None, None] * (0.5 + 1j * frequency)
    ours, true = (
        (-jnp.expm1(exponent).real * frequency / (frequency**2 + 0.25)).sum()
        for exponent in (
            scheme._log_transform(model, intervals, powers, 0.0, stepping),
            model_transform(model, intervals, powers, 0.0),
        )
    )
    return jnp.where(true > 0, ours / true - 1, 0.0)


def _leap_over_range(request: Request, index: int, stepping: Stepping) -> float:
    """A step's tail in log S, over the range that pays. A large |rho| makes it worse."""
    width = request.products[index]._resolution().paying_range
    if np.isinf(width).all():
        return 0.0
    _, _, b, c, rho, kernel = request.dynamics()
    dt = (
        request.calendar.intervals().max(-1)[request.calendar.rows[index]]
        * stepping.longest_share()
    )
    with jax.ensure_compile_time_eval():
        reach = dt * exprel(b * dt) if kernel is None else np.asarray(integrated(kernel, dt))
    return float(np.max(c * reach / width) / math.sqrt(max(1 - rho**2, 0.04)))
