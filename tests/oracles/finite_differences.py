"""Heston prices and Greeks by finite differences, sharing no code with ivi_jax.

The scheme is the modified Craig-Sneyd splitting, of second order in spot, variance and time. Two
grids are extrapolated, and a third, coarser one estimates the error that is left. Early exercise is
by the operator splitting of Ikonen and Toivanen (2009).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tests.oracles.contracts import Contract, Rates
from tests.oracles.meshes import differences, slope_at_first, stretched

LEVELS = (2, 3, 4)
_IMPLICIT = 1 / 3  # The least that is stable; more gives a larger error from splitting.
_REACH = 6.0  # Of the mesh, in log spot.
_BUMP = 1e-3


class Model(NamedTuple):
    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float


class Solution(NamedTuple):
    """Numbers by name, and an estimate of each one's absolute error."""

    value: dict[str, float]
    error: dict[str, float]


class _Grid(NamedTuple):
    spots: np.ndarray
    variances: np.ndarray
    today: tuple[int, int]  # The node of (v0, spot).
    level: int


def solve(
    model: Sequence[float],
    contract: Contract,
    spot: float,
    rate: float = 0.0,
    dividend: float = 0.0,
    *,
    bumps: bool = False,
    levels: tuple[int, int, int] = LEVELS,
) -> Solution:
    """The price, delta, gamma, vega (per sqrt(v0)), theta and d_v0.

    `model` is (v0, kappa, theta, sigma, rho). With `bumps`, at 11 times the cost, also rho (of the
    rate), d_kappa, d_theta, d_sigma and d_rho. A grid's cost grows as the cube of its level.
    """
    heston, rates = Model(*model), Rates(rate, dividend)
    runs = []
    for level in levels:
        grid = _make_grid(heston, contract, spot, level)
        run = _on_grid(heston, rates, contract, grid)
        runs.append(run | _bumped(heston, rates, contract, grid) if bumps else run)
    table = np.array([list(run.values()) for run in runs])
    squares = np.square(levels)[:, None]
    rough, best = np.diff(squares * table, axis=0) / np.diff(squares, axis=0)
    # To be safe, what extrapolation leaves is taken to be of first order only.
    error = abs(best - rough) * (levels[0] + levels[1]) / (levels[2] - levels[0])
    return Solution(*(dict(zip(runs[0], x.tolist(), strict=True)) for x in (best, error)))


def solve_once(
    model: Sequence[float], contract: Contract, spot: float, rate: float, dividend: float = 0.0
) -> dict[str, float]:
    """The price, delta, gamma, vega, theta and rho, on one grid.

    For early exercise, whose errors change too irregularly with the grid to be extrapolated.
    """
    heston = Model(*model)
    grid = _make_grid(heston, contract, spot, LEVELS[-1])
    down, found, up = (
        _on_grid(heston, Rates(rate + shift, dividend), contract, grid)
        for shift in (-_BUMP / 2, 0.0, _BUMP / 2)
    )
    del found["d_v0"]
    return found | {"rho": (up["price"] - down["price"]) / _BUMP}


def _make_grid(model: Model, contract: Contract, spot: float, level: int) -> _Grid:
    layout = contract.layout()
    low, high = layout.floor or spot * np.exp(-_REACH), layout.ceiling or spot * np.exp(_REACH)
    if not low < spot < high:
        raise ValueError(f"the spot {spot} is already at or beyond the barrier")
    anchors = np.unique(np.clip([low, high, spot, *layout.kinks, *layout.jumps], low, high))
    centres = [(np.log(spot), 0.05), *((np.log(jump), 0.01) for jump in layout.jumps)]
    logs = stretched(np.log(anchors), centres, 4.0 if layout.jumps else 8.0, level)
    spots = np.exp(logs)
    spots[np.searchsorted(logs, np.log(anchors))] = anchors  # Contracts compare with them exactly.

    # The variance has an exponential tail of this scale.
    tail = model.sigma**2 * -np.expm1(-model.kappa * contract.dates[-1]) / (2 * model.kappa)
    top = 5 * max(model.v0, model.theta) + 15 * tail
    variances = stretched([0, model.v0, top], [(0, 0.01)], 2.5, level)
    today = int(np.searchsorted(variances, model.v0)), int(np.searchsorted(spots, spot))
    return _Grid(spots, variances, today, level)


class _Equation:
    """The generator in three parts: along the spot, along the variance, and mixed."""

    def __init__(self, model: Model, rates: Rates, contract: Contract, grid: _Grid) -> None:
        spots, v, layout = grid.spots, grid.variances[:, None], contract.layout()
        alive = (spots != layout.floor) & (spots != layout.ceiling)
        first, second = differences(spots)
        slope = sparse.diags_array(alive * spots) @ first
        curvature = sparse.diags_array(alive * spots**2 / 2) @ second
        carry = (rates.rate - rates.dividend) * slope - rates.rate * sparse.eye_array(len(spots))
        self.along_spot = sparse.dia_array(
            sparse.kron(sparse.diags_array(grid.variances), curvature, "csr")
            + sparse.kron(sparse.eye_array(len(v)), carry, "csr")
        )
        self.bands = [self.along_spot.diagonal(offset) for offset in (-1, 0, 1)]

        first, second = (matrix.toarray() for matrix in differences(grid.variances))
        # At v = 0 the equation itself is the boundary condition, whatever the Feller ratio.
        first[0, :3] = slope_at_first(grid.variances)
        self.along_variance = (
            model.kappa * (model.theta - v) * first + model.sigma**2 / 2 * v * second
        )
        self.sparse_along_variance = sparse.csr_array(self.along_variance)
        coupling = model.rho * model.sigma * v * first
        coupling[-1] = 0  # With no diffusion in v to balance it, it would be unstable.
        self.mixed = sparse.dia_array(sparse.kron(sparse.csr_array(coupling), slope, "csr"))

    def parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mixed part, and the whole."""
        mixed = (self.mixed @ values.ravel()).reshape(values.shape)
        along_spot = (self.along_spot @ values.ravel()).reshape(values.shape)
        return mixed, mixed + along_spot + self.sparse_along_variance @ values

    def step(self, values: np.ndarray, dt: float, source: np.ndarray) -> np.ndarray:
        weight = _IMPLICIT * dt
        below, middle, above = (-weight * band for band in self.bands)
        *factors, _ = lapack.dgttrf(below, 1 + middle, above)
        inverse = np.linalg.inv(np.eye(len(values)) - weight * self.along_variance)

        def implicit(change: np.ndarray) -> np.ndarray:
            return inverse @ lapack.dgttrs(*factors, change.ravel())[0].reshape(change.shape)

        explicit = dt * (self.parts(values)[1] + source)
        mixed, whole = self.parts(implicit(explicit))
        return values + implicit(explicit + weight * mixed + (dt / 2 - weight) * whole)


def _on_grid(model: Model, rates: Rates, contract: Contract, grid: _Grid) -> dict[str, float]:
    equation = _Equation(model, rates, contract, grid)
    values = np.zeros((len(grid.variances), len(grid.spots)))
    exercise = contract.layout().exercise
    periods = np.diff(contract.dates, prepend=0.0)
    steps = grid.level * max(20, 120 // len(periods))
    for index in reversed(range(len(periods))):
        values = contract.before(index, values, grid.spots, rates)
        # The first steps are tiny, to smooth the kinks and jumps that each date leaves.
        times = periods[index] * np.linspace(0, 1, steps + 1) ** 2
        history, support = [], np.zeros_like(values)  # The rate at which exercise holds it up.
        for start, end in itertools.pairwise(times):
            values = equation.step(values, end - start, support)
            if exercise:
                held = values - (end - start) * support
                values = np.maximum(held, exercise(grid.spots))
                support = (values - held) / (end - start)
            history.append(values[grid.today])
    row, column = grid.today
    delta, gamma = ((matrix @ values[row])[column] for matrix in differences(grid.spots))
    d_v0 = (differences(grid.variances)[0] @ values[:, column])[row]
    return {
        "price": values[grid.today],
        "delta": delta,
        "gamma": gamma,
        "vega": 2 * np.sqrt(model.v0) * d_v0,
        "theta": -slope_at_first(times[::-1]) @ history[:-4:-1],
        "d_v0": d_v0,
    }


def _bumped(model: Model, rates: Rates, contract: Contract, grid: _Grid) -> dict[str, float]:
    """Central differences on one fixed grid, so that its error moves smoothly."""

    def slope(name: str, size: float) -> float:
        def price(shift: float) -> float:
            moved = (
                x._replace(**{name: getattr(x, name) + shift}) if name in x._fields else x
                for x in (model, rates)
            )
            return _on_grid(*moved, contract, grid)["price"]

        return (price(size) - price(-size)) / (2 * size)

    sizes = {name: _BUMP * getattr(model, name) for name in ("kappa", "theta", "sigma")}
    return {"rho": slope("rate", _BUMP)} | {
        f"d_{name}": slope(name, size) for name, size in (sizes | {"rho": _BUMP}).items()
    }
