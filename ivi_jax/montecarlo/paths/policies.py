"""The pass before the pricing one, which fits the exercise policy of each product that has one."""

from typing import Any

import jax
import numpy as np

from ivi_jax.checks.data import Array, Real
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.random.noise import PseudoRandom
from ivi_jax.products.abilities import HasExercisePolicy
from ivi_jax.products.base import Contract, Product
from ivi_jax.request.request import Request
from ivi_jax.runtime.programs import program
from ivi_jax.runtime.threads import with_one_blas_thread
from ivi_jax.schemes.stepper import Stepper

_FEWEST_PATHS, _MOST_PATHS = 2**13, 2**15
_MOST_POINTS = 2**24  # The budget of paths times legs, since the fit stores them all.
_OWN_SEED = np.uint32(0x9E3779B9)  # A policy fitted on the pricing paths would foresee them.


def needs_policies(request: Request) -> bool:
    return any(isinstance(x, HasExercisePolicy) and not x.has_policy() for x in request.members())


def with_policies(seed: Array, request: Request, stepper: Stepper) -> tuple[Product, ...]:
    """The request's products, with any exercise policy fitted on the request's grid."""
    if not needs_policies(request):
        return request.products
    with with_one_blas_thread():
        return jax.block_until_ready(_with_policies(seed, request, stepper))


@program("stepper")
def _with_policies(seed: Array, request: Request, stepper: Stepper) -> tuple[Product, ...]:
    fixed: Request = jax.lax.stop_gradient(request)
    walk = plan_walk(fixed, stepper, weighted=False)
    paths = int(np.clip(_MOST_POINTS // walk.grid.ends.size, _FEWEST_PATHS, _MOST_PATHS))
    source = PseudoRandom.first(seed ^ _OWN_SEED, paths)
    later = walk.run(source, paths, kept=lambda arrival: arrival.point.as_track())[1]
    today = walk.walker.start(paths).arrival.point.as_track()

    def ready(index: int) -> Product:
        rows, position = fixed.schedule.rows[index], request.positions[index]

        def fit(contract: Contract[Any], legs: Array, scale: Real) -> Any:
            if not isinstance(contract, HasExercisePolicy):
                return None
            first, rest = (x._replace(date=x.date.scaled(scale)) for x in (today, later))
            return contract.fit_policy(first, rest, rows, legs)

        legs = walk.grid.legs_of(rows, fixed.schedule.columns[index])
        each = zip(
            position.stacked_members(), fixed.positions[index].map_trades(fit, legs), strict=True
        )
        return position.with_members(
            [
                x.with_policy(own) if isinstance(x, HasExercisePolicy) else x.product
                for x, own in each
            ]
        )

    return tuple(map(ready, range(len(request.products))))
