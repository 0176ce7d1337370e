"""The pass before the pricing one, for products that learn from paths."""

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.errors import InputError
from ivi_jax.montecarlo.noise import PseudoRandom, seed_of
from ivi_jax.montecarlo.settings import Settings
from ivi_jax.montecarlo.walk import plan_walk
from ivi_jax.products.abilities import LearnsFromPaths
from ivi_jax.request.checked import Request

_MOST_PATHS = 2**16  # They are all kept, on every date.
_OWN_STREAM = np.uint32(0x9E3779B9)


def after_learning(key: jax.Array, request: Request, settings: Settings) -> Request:
    """The same request, with each product that learns replaced by what it became."""
    learners = {i: x for i, x in enumerate(request.contracts) if isinstance(x, LearnsFromPaths)}
    if not learners:
        return request
    if len(request.calendar.dates) > 1:
        raise InputError("a product that learns from paths takes one schedule: list the others")
    paths = min(settings.paths, _MOST_PATHS)
    source = PseudoRandom(seed_of(key) ^ _OWN_STREAM, jnp.arange(paths, dtype=jnp.uint32))
    plain = jax.lax.stop_gradient(request._replace(products=()))
    history = plan_walk(plain, settings.stepper, settings.stepping).history(source, paths)
    products = list(request.products)
    for index, learner in learners.items():
        columns = request.calendar.columns[index]
        products[index] = learner.learn(jax.tree.map(lambda x, at=columns: x[at], history))
    return request._replace(products=tuple(products))
