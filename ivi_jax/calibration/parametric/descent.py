"""Minimising an `Objective` within its constraints, and telling whether that converged."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from ivi_jax.calibration.parametric.objective import Evaluation, Objective
from ivi_jax.calibration.parametric.space import Space
from ivi_jax.calibration.parametric.steps import LONGEST_MOVE, Quadratic, step_axes, trusted_axes
from ivi_jax.checks.rules import require_type
from ivi_jax.runtime.programs import SMALL_KERNELS, program

_STALE = 3.0  # L-BFGS starts afresh when the curvature has changed by this factor.
_BACKTRACKS = 8  # The most steps that `_off_plateau` tries, each a quarter of the one before.
MOST_ITERATIONS = 200
EXACT = 1e-9  # An RMSE at which a fit is exact.

_LBFGS = optax.lbfgs(learning_rate=1.0, scale_init_precond=False, linesearch=None)


@functools.cache
def _no_memory(size: int) -> Any:
    """The state that `_LBFGS.init` gives, without compiling it."""
    shapes = jax.eval_shape(_LBFGS.init, np.zeros(size))
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


@program(options=SMALL_KERNELS)
def _lbfgs_update(gradient: jax.Array, memory: list[jax.Array], point: jax.Array) -> Any:
    """One L-BFGS update. Its state passes as leaves, since the disk cache takes only our types."""
    state = jax.tree.unflatten(jax.tree.structure(_no_memory(len(point))), memory)
    update, state = _LBFGS.update(gradient, state, point)
    return update, jax.tree.leaves(state)


class Outcome(NamedTuple):
    best: Evaluation
    converged: bool
    message: str
    iterations: int


def _least_damping(here: Evaluation) -> float:
    return float(1e-14 * np.trace(here.curvature) + 1e-8 * here.loss + 1e-300)


def binding(space: Space, here: Evaluation) -> np.ndarray:
    """The active set: the constraints that stop the fit from improving."""
    if not len(touching := space.touching(here.point)):
        return touching
    return step_axes(space, here.quadratic(), _least_damping(here))[1]


def _is_settled(space: Space, here: Evaluation, tolerance: float) -> bool:
    """Whether the best legal step promises less than `tolerance` of the loss."""
    # The damping discounts gains that would take a move of more than about 1 to collect.
    axes, _ = step_axes(space, here.quadratic(), _least_damping(here) + 1e-3 * here.loss)
    promised = ((axes.T @ here.gradient) ** 2).sum() / 2
    return bool(promised <= tolerance * here.loss + EXACT**2)


def _off_plateau(objective: Objective, here: Evaluation, tolerance: float) -> Evaluation | None:
    """A point that is better by `tolerance` of the loss, found by raising parameters that are tiny.

    Doubling a tiny parameter changes nothing, so the slope in its logarithm is nearly 0 however
    much the fit wants it larger. This step is a Gauss-Newton one in the values themselves.
    """
    space, stretches = objective.space, objective.space.stretches(here.point)
    least_gain = tolerance * here.loss + EXACT**2
    if (stretches == 1).all() or here.loss <= least_gain:
        return None
    # The same damping as for a move of 1, but each tiny parameter may make an ordinary change.
    curvature = here.curvature + np.diag(1e-3 * here.loss / stretches**2)
    least = 1e-15 * np.trace(curvature)
    axes, _ = step_axes(space, Quadratic(here.point, here.gradient, curvature), least)
    step = -axes @ (axes.T @ here.gradient)
    # If that step would take a parameter below 0, one that only raises a single one may still do.
    lone = np.maximum(-here.gradient, 0) / np.diag(curvature) * (stretches > 1)
    for move in (step, lone * (np.arange(len(lone)) == (-here.gradient * lone).argmax())):
        move = move / max((np.abs(move) / stretches).max(), 1.0)
        for _ in range(_BACKTRACKS):
            if -here.gradient @ move / 2 <= least_gain:
                break
            shift = np.where(space.logarithmic, np.log1p(np.maximum(move, -0.9)), move)
            trial = objective(space.project(here.point + shift))
            if trial.is_finite() and trial.loss < here.loss - least_gain:
                return trial
            move = move / 4
    return None


def _settled(objective: Objective, best: Evaluation, iterations: int) -> Outcome:
    """The outcome at a flat loss: converged, unless most of it is from prices at a floor or cap."""
    is_stuck = ~best.slopes.vol.any(1)
    if best.loss > EXACT**2 and (objective.errors(best.smile) ** 2)[is_stuck].sum() > best.loss / 2:
        why = "the model's prices are too extreme to show which way to go"
        return Outcome(best, False, f"not converged: {why}", iterations)
    return Outcome(best, True, "converged: no allowed step would improve the fit", iterations)


def _outcome(
    objective: Objective, best: Evaluation, iterations: int, tolerance: float, why: str
) -> Outcome:
    if best.is_finite() and _is_settled(objective.space, best, tolerance):
        if _off_plateau(objective, best, tolerance) is None:
            return _settled(objective, best, iterations)
        why = "it stalled where a parameter is too small for its logarithm to matter"
    return Outcome(best, False, f"not converged: {why}", iterations)


def descend(objective: Objective, start: np.ndarray, most: int, tolerance: float) -> Outcome:
    """`optax.lbfgs`, in coordinates whitened by the Gauss-Newton curvature.

    Heston's parameters nearly trade off against each other, which costs plain L-BFGS many
    iterations. Here its first step is already Gauss-Newton's. It starts afresh when the curvature
    has changed, a step has failed, or a constraint is met or left. The curvature is damped as in
    Levenberg-Marquardt: more after a step that fails, and less after one that gains as predicted.
    """
    space, here = objective.space, objective(start)
    if not here.is_finite():
        return Outcome(here, False, "not converged: the loss is not finite", 0)
    damping, fresh, stalled = 0.0, True, False
    for iteration in range(most):
        if stalled or _is_settled(space, here, tolerance):
            better = _off_plateau(objective, here, tolerance)
            if better is not None:
                here, damping, fresh, stalled = better, 0.0, True, False
                continue
            if _is_settled(space, here, max(tolerance, 1e-5)):
                return _settled(objective, here, iteration)
            why = "rounding hides any further progress"
            return Outcome(here, False, f"not converged: {why}", iteration)
        if fresh:
            damping = max(damping, _least_damping(here))
            axes, held, damping = trusted_axes(space, here.quadratic(), damping)
            whitened = np.zeros(len(start))
            state = jax.tree.leaves(_no_memory(len(start)))
        update, state = _lbfgs_update(axes.T @ here.gradient, state, whitened)
        move = axes @ np.asarray(update)
        share = _allowed_share(space, here.point, move, held)
        trial = objective(space.project(here.point + share * move))
        if not (trial.loss < here.loss and trial.is_finite()):
            stalled = fresh and np.abs(move).max() < 1e-9
            if fresh and not stalled:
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
    return _outcome(objective, here, most, tolerance, f"stopped at max_iterations={most}")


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
    scale, state = 1 / max(here.loss, EXACT**2), optimizer.init(jax.numpy.asarray(start))

    @jax.jit
    def update(point: jax.Array, loss: jax.Array, gradient: jax.Array, state: Any) -> Any:
        def value_fn(trial: jax.Array) -> Any:
            return scale * objective.traced_loss(trial)

        return optimizer.update(
            gradient, state, point, value=loss, grad=gradient, value_fn=value_fn
        )

    for iteration in range(most):
        if not here.is_finite() or _is_settled(space, best, tolerance):
            return _outcome(objective, best, iteration, tolerance, "the optimiser diverged")
        move, state = update(here.point, scale * here.loss, scale * here.gradient, state)
        here = objective(space.project(here.point + np.asarray(move)))
        best = here if here.loss < best.loss and here.is_finite() else best
    return _outcome(objective, best, most, tolerance, f"stopped at max_iterations={most}")
