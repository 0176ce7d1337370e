"""A grid's bias, judged from runs on several grids when no exact law is known."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ivi_jax.montecarlo.estimators.blocks import Estimate

_SLOWEST_ORDER = 0.4


def fitted_bias(
    steps: Sequence[int], runs: Sequence[Estimate[Any]], at: int, fastest_order: float
) -> Estimate[np.ndarray]:
    """The bias with `at` steps, from three or more independent runs with these `steps`.

    The runs are fitted by limit + bias (at / steps)^order. On real fits the order is often well
    under the scheme's own, and noise may hide it. So each order up to `fastest_order` counts by its
    likelihood, and the standard error includes their disagreement.
    """
    values, errors = (np.stack(part, -1).astype(float) for part in zip(*runs, strict=True))
    values = values - values[..., -1:]
    # A quantity without noise is still fitted, as if it had a little.
    errors = np.maximum(errors, 1e-3 * abs(values).max(-1, keepdims=True) + 1e-100)
    orders = np.linspace(_SLOWEST_ORDER, fastest_order, 33).reshape(-1, *[1] * values.ndim)
    weights = errors**-2.0

    def centred(x: np.ndarray) -> np.ndarray:
        return x - (weights * x).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)

    sizes, values = centred((at / np.array(steps)) ** orders), centred(values)
    precision = (weights * sizes**2).sum(-1)
    biases = (weights * sizes * values).sum(-1) / precision
    misfits = (weights * (values - biases[..., None] * sizes) ** 2).sum(-1)
    least = misfits.min(0)
    # Runs that no order fits are not yet converging regularly, which widens every error.
    doubt = np.maximum(least / (len(steps) - 2), 1.0)
    likelihoods = np.exp((least - misfits) / (2 * doubt))
    likelihoods /= likelihoods.sum(0)
    bias = (likelihoods * biases).sum(0)
    variance = (likelihoods * (doubt / precision + (biases - bias) ** 2)).sum(0)
    return Estimate(bias, np.sqrt(np.where(variance < 1e-190, 0.0, variance)))
