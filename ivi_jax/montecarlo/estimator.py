"""How a mean is estimated: the options of `price` and `greeks`, and what they do."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from ivi_jax.montecarlo.blocks import Estimate, average, block_size
from ivi_jax.montecarlo.noise import PseudoRandom, Source, seed_of
from ivi_jax.request import Request, price_shape
from ivi_jax.schemes import resolve
from ivi_jax.schemes.base import Scheme
from ivi_jax.support.rules import require_choice, require_count

DEFAULT_PATHS = 2**18
DEFAULT_STEPS = 32

Sampler = Callable[[Source, int], Any]


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static part of a simulation: each distinct value compiles once."""

    paths: int
    steps: int
    scheme: Scheme
    conditioning: bool = True


def make_settings(paths: int, steps: int, scheme: str | Scheme, **options: Any) -> Settings:
    """Check a user's options."""
    for name, value in options.items():
        require_choice(name, value, (False, True))
    counts = require_count("paths", paths), require_count("steps", steps)
    return Settings(*counts, resolve(scheme), **options)


def estimate(
    key: jax.Array, sampler: Sampler, request: Request, settings: Settings
) -> Estimate[Any]:
    """The mean of what `sampler` gives for each path."""
    grids, dates = request.calendar.dates.shape
    width = max(grids, sum(math.prod(price_shape(product)) for product in request.products))
    block = block_size(settings.paths, width, grids * dates * settings.steps)
    seed = seed_of(key)
    return average(lambda paths: sampler(PseudoRandom(seed, paths), block), settings.paths, block)
