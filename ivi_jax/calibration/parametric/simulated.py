"""Calibration through the simulator."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ivi_jax.calibration.parametric.descent import require_optimizer
from ivi_jax.calibration.parametric.space import Bounds, Space, as_plain
from ivi_jax.calibration.parametric.steps import Quadratic, trusted_axes
from ivi_jax.checks.data import Array, Numeric, as_array
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import enforce, finite, non_negative, require_count
from ivi_jax.market import Market
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.pricing import price
from ivi_jax.montecarlo.random.noise import require_key
from ivi_jax.montecarlo.settings import Options
from ivi_jax.request.checked import Products, make_request

_DAMPING = 1e-7  # As a share of the curvature's trace.


class SimulatedFit(NamedTuple):
    """What `calibrate_by_simulation` returns.

    Attributes:
        model: The fitted model.
        rmse: The weighted root mean square of the errors, in the spot's currency.
        errors: An `Estimate` of the prices less the targets, flattened, on fresh paths.
        converged: Whether the late iterates had stopped drifting.
        history: A model whose fields hold every iterate.

    Example:
        >>> swaps, held = ivi.VarianceSwap([0.5, 1.0]), {"kappa": 2.0, "sigma": 0.5, "rho": 0.0}
        >>> fit = ivi.calibrate_by_simulation(key, model, swaps, [0.02, 0.04], fixed=held, steps=1)
        >>> fit.history.v0.shape, fit.rmse < 0.001
        ((100,), True)
    """

    model: Any
    rmse: float
    errors: Estimate[np.ndarray]
    converged: bool
    history: Any


def calibrate_by_simulation(
    key: jax.Array,
    start: Model,
    product: Products,
    target: Numeric,
    market: Market = Market(),
    *,
    weights: Numeric | None = None,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 100,
    bounds: Bounds | None = None,
    fixed: Mapping[str, float] | None = None,
    feller: bool = False,
    paths: int = 2**14,
    steps: int | None = None,
    **options: Unpack[Options],
) -> SimulatedFit:
    """Fit simulated prices to `target`, by least squares. For a list of products, give lists.

    Each iteration draws fresh paths, separately for the errors and for their pathwise derivatives,
    so the gradient is unbiased. `optimizer` gets it preconditioned by the Gauss-Newton curvature;
    by default it is `optax.sgd` with a falling rate. The result averages the last quarter of the
    iterates. It fits the scheme's prices: `extrapolate=True` removes most of the grid's bias.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        start: A first guess, of the kind of model to fit.
        product: A product, whose fields may be arrays, or a list of products.
        target: Their prices, in the spot's currency.
        market: The spot and the rates. By default a spot of 1, and no rates.
        weights: A number for each price. By default all are 1.
        optimizer: An optax optimiser that needs only the gradient, so no line search.
        iterations: At least 8.
        bounds, fixed, feller: As in `calibrate`.
        paths, steps: Of each run, as in `price`, whose options it takes too.

    Returns:
        A `SimulatedFit`.

    Example:
        >>> swaps, held = ivi.VarianceSwap([0.5, 1.0]), {"kappa": 2.0, "sigma": 0.5, "rho": 0.0}
        >>> fit = ivi.calibrate_by_simulation(key, model, swaps, [0.02, 0.04], fixed=held, steps=1)
        >>> print(round(fit.model.v0, 2), round(fit.model.theta, 2))
        0.04 0.04
    """
    require_key(key)
    space = Space(make_request(start, product, market).model, fixed, bounds, feller)
    iterations = require_count("iterations", iterations, least=8, most=10**6)
    default = optax.sgd(lambda count: jnp.minimum(0.7, iterations / 8 / (count + 1)))
    optimizer = default if optimizer is None else require_optimizer(optimizer)

    def estimates(point: Array, key: jax.Array) -> list[Any]:
        listed: Any = product if isinstance(product, list | tuple) else [product]
        return price(
            key, space.model_at(point), listed, market, paths=paths, steps=steps, **options
        )

    def prices(point: Array, key: jax.Array) -> Estimate[jax.Array]:
        parts = zip(*estimates(point, key), strict=True)
        return Estimate(*(jnp.concatenate([x.ravel() for x in part]) for part in parts))

    point = space.project(space.point_of(space.template))
    shapes = [value.shape for value, _ in jax.eval_shape(estimates, point, key)]
    goal = _flattened("target", target, product, shapes)
    shares = np.ones_like(goal)
    if weights is not None:
        shares = _flattened("weights", weights, product, shapes)
    enforce([finite("target", goal), non_negative("weights", shares)])
    if np.count_nonzero(shares) < len(space.names):
        raise InputError(f"too few targets with weight to fix {len(space.names)} parameters")
    values, slopes = jax.jit(prices), jax.jit(jax.jacfwd(lambda *inputs: prices(*inputs).value))
    keys, state = jax.random.split(key, (iterations + 1, 2)), optimizer.init(jnp.asarray(point))
    _refuse_line_search(optimizer, state, point)
    points, moves, curvature = [], [], None
    for for_errors, for_slopes in keys[:-1]:
        errors = np.asarray(values(point, for_errors).value) - goal
        jacobian = np.asarray(slopes(point, for_slopes), float)
        if not np.isfinite(errors.sum() + jacobian.sum()):
            place = as_plain(space.model_at(point))
            raise InputError(f"a price or its slope is NaN at {place}: greeks there will say why")
        latest = jacobian.T @ (shares[:, None] * jacobian)
        # Earlier paths give the preconditioner, so that it adds no bias.
        curvature = latest if curvature is None else curvature
        move = _newton_move(space, point, curvature, jacobian.T @ (shares * errors))
        update, state = optimizer.update(jnp.asarray(-move), state, jnp.asarray(point))
        point, curvature = space.project(point + np.asarray(update)), (curvature + latest) / 2
        points.append(point)
        moves.append(move)
    point, late = np.mean(points[-(iterations // 4) :], 0), np.array(moves[-(iterations // 4) :])
    settled = abs(late.mean(0)) <= 3 * late.std(0, ddof=1) / np.sqrt(len(late)) + 1e-3
    value, stderr = map(np.asarray, values(point, keys[-1, 0]))
    return SimulatedFit(
        model=as_plain(space.model_at(point)),
        rmse=float(np.sqrt(np.average((value - goal) ** 2, weights=shares))),
        errors=Estimate(value - goal, stderr),
        converged=bool(settled.all() and abs(late.mean(0)).max() < 0.05),
        history=jax.tree.map(lambda *iterates: np.array(iterates), *map(space.model_at, points)),
    )


def _refuse_line_search(optimizer: Any, state: Any, point: np.ndarray) -> None:
    try:
        jax.eval_shape(optimizer.update, point, state, point)
    except TypeError as error:
        raise InputError(
            "optimizer must need only the gradient. A line search, as in optax.lbfgs(), or any "
            "rule that reads the loss, would be misled by the noise of fresh paths: use optax.sgd "
            f"or optax.adam ({error})"
        ) from None


def _newton_move(
    space: Space, point: np.ndarray, curvature: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    here = Quadratic(point, gradient, curvature)
    axes = trusted_axes(space, here, _DAMPING * np.trace(curvature) + 1e-300)[0]
    return -axes @ (axes.T @ gradient)


def _flattened(name: str, given: Any, product: Products, shapes: list[Any]) -> np.ndarray:
    listed = given if isinstance(product, list | tuple) else [given]
    try:
        pairs = zip(listed, shapes, strict=True)
        return np.concatenate(
            [np.broadcast_to(as_array(x, name), shape).ravel() for x, shape in pairs]
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers in the shape of each price: {shapes}") from None
