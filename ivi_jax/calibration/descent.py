"""The optax loops."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from ivi_jax.calibration.objective import Evaluation, Objective
from ivi_jax.calibration.space import Space
from ivi_jax.calibration.steps import LONGEST_MOVE, step_axes, trusted_axes
from ivi_jax.support.rules import require_type

_STALE = 3.0  # The change of curvature at which L-BFGS starts afresh.
_NOISE = 1e-9  # An RMSE at which a fit is exact.

_LBFGS = optax.lbfgs(learning_rate=1.0, scale_init_precond=False, linesearch=None)
_lbfgs_init, _lbfgs_update = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


class Outcome(NamedTuple):
    best: Evaluation
    converged: bool
    message: str
    iterations: int


def _least_damping(here: Evaluation) -> float:
    return float(1e-14 * np.trace(here.curvature) + 1e-8 * here.loss + 1e-300)


def binding(space: Space, here: Evaluation) -> np.ndarray:
    """The constraints that stop the fit from improving."""
    touching = space.touching(here.point)
    return (
        step_axes(space, here.quadratic(), _least_damping(here))[1] if len(touching) else touching
    )


def _is_settled(space: Space, here: Evaluation, tolerance: float) -> bool:
    """Whether the best legal step promises less than `tolerance` of the loss."""
    # The damping discounts gains that would take a move of more than about 1 to collect.
    axes, _ = step_axes(space, here.quadratic(), _least_damping(here) + 1e-3 * here.loss)
    promised = ((axes.T @ here.gradient) ** 2).sum() / 2
    return bool(promised <= tolerance * here.loss + _NOISE**2)


def _outcome(
    space: Space, best: Evaluation, iterations: int, tolerance: float, why: str
) -> Outcome:
    if np.isfinite(best.loss) and _is_settled(space, best, tolerance):
        return Outcome(best, True, "converged: no allowed step would improve the fit", iterations)
    return Outcome(best, False, f"not converged: {why}", iterations)


def descend(objective: Objective, start: np.ndarray, most: int, tolerance: float) -> Outcome:
    """`optax.lbfgs`, in coordinates whitened by the Gauss-Newton curvature.

    Heston's parameters nearly trade off against each other, which costs plain L-BFGS many
    iterations. Here its first step is already Gauss-Newton's. It starts afresh when the curvature
    has changed, a step has failed, or a constraint is met or left.
    """
    space, here = objective.space, objective(start)
    damping, fresh = 0.0, True
    for iteration in range(most):
        if not np.isfinite(here.loss) or _is_settled(space, here, tolerance):
            return _outcome(space, here, iteration, tolerance, "the loss is not finite")
        if fresh:
            damping = max(damping, _least_damping(here))
            axes, held, damping = trusted_axes(space, here.quadratic(), damping)
            whitened = np.zeros(len(start))
            state = _lbfgs_init(whitened)
        update, state = _lbfgs_update(axes.T @ here.gradient, state, whitened)
        move = axes @ np.asarray(update)
        share = _allowed_share(space, here.point, move, held)
        trial = objective(space.project(here.point + share * move))
        if not trial.loss < here.loss:
            if fresh and np.abs(move).max() < 1e-9:
                why = "rounding hides any further progress"
                return _outcome(space, here, iteration, max(tolerance, 1e-5), why)
            if fresh:
                damping = max(4 * damping, move @ here.curvature @ move / (move @ move))
            fresh = True
            continue
        achieved = (here.loss - trial.loss) / -(share * here.gradient @ move)
        here, whitened = trial, whitened + share * np.asarray(update)
        damping /= 10 if achieved > 0.25 else 1
        sizes = np.linalg.eigvalsh(axes.T @ (here.curvature + damping * np.eye(len(start))) @ axes)
        sizes = sizes[len(start) - space.directions(held).shape[1] :]
        stale = not ((sizes > 1 / _STALE) & (sizes < _STALE)).all()
        fresh = stale or share < 1 or not np.array_equal(held, binding(space, here))
    return _outcome(space, here, most, tolerance, f"stopped at max_iterations={most}")


def _allowed_share(space: Space, point: np.ndarray, move: np.ndarray, held: np.ndarray) -> float:
    """How much of `move` can be made before it meets a constraint or grows too long."""
    approach, room = space.normals @ move, np.maximum(space.limits - space.normals @ point, 0.0)
    approach[held] = 0.0
    closing = approach > 1e-12
    longest = LONGEST_MOVE / max(np.abs(move).max(), LONGEST_MOVE)
    return float((room[closing] / approach[closing]).min(initial=longest))


def require_optimizer(optimizer: Any) -> optax.GradientTransformation:
    wanted = "an optax optimiser, such as optax.adam(0.05)"
    require_type("optimizer", optimizer, optax.GradientTransformation, wanted)
    return optimizer


def descend_with(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    start: np.ndarray,
    most: int,
    tolerance: float,
) -> Outcome:
    """Any optax optimiser, projected onto the constraints. The loss is scaled to start at 1."""
    space, optimizer = objective.space, optax.with_extra_args_support(optimizer)
    here = best = objective(start)
    scale, state = 1 / max(here.loss, _NOISE**2), optimizer.init(jax.numpy.asarray(start))

    @jax.jit
    def update(point: jax.Array, loss: jax.Array, gradient: jax.Array, state: Any) -> Any:
        def value_fn(trial: jax.Array) -> Any:
            return scale * objective.traced_loss(trial)

        return optimizer.update(
            gradient, state, point, value=loss, grad=gradient, value_fn=value_fn
        )

    for iteration in range(most):
        if not np.isfinite(here.loss) or _is_settled(space, best, tolerance):
            return _outcome(space, best, iteration, tolerance, "the optimiser diverged")
        move, state = update(here.point, scale * here.loss, scale * here.gradient, state)
        here = objective(space.project(here.point + np.asarray(move)))
        best = here if here.loss < best.loss else best
    return _outcome(space, best, most, tolerance, f"stopped at max_iterations={most}")
