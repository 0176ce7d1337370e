"""`simulate`: whole paths of the variance and the spot."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ivi_jax.checks.data import Array, Numeric, is_traced
from ivi_jax.checks.memory import require_memory
from ivi_jax.checks.rules import all_hold, nan_unless, require_count, schedule
from ivi_jax.market import Market, market_rules
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.estimators.blocks import Work, block_size
from ivi_jax.montecarlo.paths.plan import plan_walk
from ivi_jax.montecarlo.random.noise import PseudoRandom, require_key, seed_of
from ivi_jax.montecarlo.safeguards.derivatives import path_refusals, refusing
from ivi_jax.montecarlo.settings import Settings, make_settings
from ivi_jax.multi_market import AnyMarket
from ivi_jax.products.point import Paths
from ivi_jax.request.checked import request_for_paths
from ivi_jax.request.request import Request
from ivi_jax.request.step_limits import admissible
from ivi_jax.runtime.devices import device_count, on_each_device
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.base import Scheme


def simulate(
    key: jax.Array,
    model: Model,
    times: Numeric,
    market: AnyMarket = Market(),
    *,
    paths: int,
    steps: int = 1,
    grid: str = "even",
    scheme: str | Scheme = "ivi",
    first_path: int = 0,
    mesh: Mesh | None = None,
) -> Paths:
    """Simulate paths at `times`, with `steps` steps between consecutive ones.

    Time 0 may be in `times` or not. A key numbers its paths, so a large run can be made in parts,
    each starting at its `first_path`. With `mesh`, the paths are sharded over its devices.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        model: Such as `Heston`.
        times: Increasing, in years.
        market: The spot and the rates. By default a spot of 1, and no rates.
        paths: How many to simulate.
        steps, grid, scheme, mesh: As in `price`.
        first_path: The number of the first one.

    Returns:
        `Paths`, whose fields have the axes (path, time), and for a `MultiAsset` a last of assets.

    Example:
        >>> ivi.simulate(key, model, [0.5, 1.0], market, paths=1000, steps=16).spot.shape
        (1000, 2)
    """
    require_key(key)
    request = request_for_paths(model, times, market, steps, grid)
    settings, dates = make_settings(request, paths, scheme, mesh=mesh), request.schedule.dates.size
    first = np.uint32(require_count("first_path", first_path, least=0))
    what = f"{settings.paths:,} paths at {dates:,} times"
    # `Paths` has four large fields, and each is copied once as it is put in order.
    numbers = 8 * settings.paths * dates * request.process.asset_count
    require_memory(numbers, what, "use first_path to run them in parts", settings.mesh)
    result = _simulate(seed_of(key), request, first, settings)
    if not is_traced(request):
        return result
    spot, refusals = result.spot, path_refusals(request, settings.stepper.scheme)
    others = [refusal for refusal in refusals if not refusal.spot_only]
    variances = result._replace(times=None, spot=None)
    variances = refusing(variances, others, request, quiet=spot is not None)
    return variances._replace(times=result.times, spot=refusing(spot, refusals, request))


@program("settings")
def _simulate(seed: Array, request: Request, first: jax.Array, settings: Settings) -> Paths:
    times, devices, grid = request.schedule.dates[0], device_count(settings.mesh), request.grid
    kept = settings.stepper.kept_numbers(grid.leg_count, grid.stepping.steps)
    assets = request.process.asset_count
    work = Work(settings.paths, 1, grid.step_count, grid.leg_count * assets, kept * assets, assets)
    block = block_size(work, devices)
    share = -(-settings.paths // (block * devices)) * block

    def run_share(device: Any, seed: Array, request: Request, first: jax.Array) -> Paths:
        walk = plan_walk(request, settings.stepper)

        def run(numbers: jax.Array) -> Paths:
            point = walk.on_dates(PseudoRandom(seed, numbers), block)
            paths = point.as_paths(request.model.has_spot)
            by_path: Paths = jax.tree.map(
                lambda x: jnp.moveaxis(x, -1, 0), paths._replace(times=None)
            )
            return by_path

        numbers = first + device * np.uint32(share) + jnp.arange(share, dtype=jnp.uint32)
        blocks = jax.lax.map(jax.checkpoint(run, prevent_cse=False), numbers.reshape(-1, block))
        own: Paths = jax.tree.map(lambda x: x.reshape(share, *x.shape[2:]), blocks)
        return own

    padded = on_each_device(run_share, settings.mesh, seed, request, first, stack=True)
    rules = [*request.process.rules(), *market_rules(request.market), schedule("times", times)]
    valid = all_hold(rules) & admissible(request, settings.stepper)[0]
    paths: Paths = jax.tree.map(lambda x: x[: settings.paths], padded)
    return nan_unless(valid, paths)._replace(times=times)
