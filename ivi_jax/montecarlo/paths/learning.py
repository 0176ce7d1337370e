"""The pass before the pricing one, for products that learn from paths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.paths.replay import legs_of_stack
from ivi_jax.montecarlo.random.noise import PseudoRandom, seed_of
from ivi_jax.products.abilities import LearnsFromPaths
from ivi_jax.products.base import Product, contract_of
from ivi_jax.products.point import Snapshot
from ivi_jax.products.portfolio import Book
from ivi_jax.request.checked import Request
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.stepper import Stepper
from ivi_jax.schemes.stepping import Stepping

_FEWEST_PATHS, _MOST_PATHS = 2**13, 2**15
_MOST_POINTS = 2**24  # Of paths times legs, which are all kept.
_OWN_STREAM = np.uint32(0x9E3779B9)


def learnt_products(
    key: jax.Array, request: Request, stepper: Stepper, stepping: Stepping
) -> tuple[Product, ...]:
    """The request's products, each with what it learns on this grid."""
    if not any(isinstance(member, LearnsFromPaths) for member in request.members()):
        return request.products
    return _learnt_products(seed_of(key), request, stepper, stepping)


@program("stepper", "stepping")
def _learnt_products(
    seed: Array, request: Request, stepper: Stepper, stepping: Stepping
) -> tuple[Product, ...]:
    walk = plan_walk(jax.lax.stop_gradient(request), stepper, stepping, weighted=False)
    paths = int(np.clip(_MOST_POINTS // walk.legs.time.size, _FEWEST_PATHS, _MOST_PATHS))
    source = PseudoRandom(seed ^ _OWN_STREAM, jnp.arange(paths, dtype=jnp.uint32))
    later = walk.run(source, paths, lambda *_: (), (), None, Snapshot.of)[1].points
    today = Snapshot.of(walk.start(paths))

    def learnt(product: Product, rows: Any, legs: jax.Array) -> Any:
        contract = contract_of(jax.lax.stop_gradient(product))
        assert isinstance(contract, LearnsFromPaths)
        return contract.learn(today, later, rows, legs)

    def taught(product: Product, rows: Any, columns: Any) -> Product:
        if isinstance(product, Book):
            stacks = list(product.stacks)
            for index, (stack, own) in enumerate(zip(stacks, columns, strict=True)):
                if isinstance(contract := contract_of(stack.products), LearnsFromPaths):
                    trades = stack.products, legs_of_stack(stack, walk, own)
                    lessons = jax.lax.map(lambda x: learnt(x[0], rows, x[1]), trades)
                    stacks[index] = stack._replace(products=contract.knowing(lessons))
            return product.replace(stacks=tuple(stacks))
        if not isinstance(contract := contract_of(product), LearnsFromPaths):
            return product
        legs = jnp.asarray(walk.timeline.legs_of(rows, columns))
        return contract.knowing(learnt(product, rows, legs))

    return tuple(map(taught, request.products, request.calendar.rows, request.calendar.columns))
