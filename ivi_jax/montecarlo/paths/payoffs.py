"""The discounted payoff of each position on each path of a block."""

from typing import Any

import jax

from ivi_jax.montecarlo.paths.leg import Arrival, History, Leg
from ivi_jax.montecarlo.paths.pricers import Outcome, PathPricer, pricer_for
from ivi_jax.montecarlo.paths.replay import BookPricer, SharedPathPricer
from ivi_jax.montecarlo.paths.walk import Walk
from ivi_jax.montecarlo.random.noise import Source
from ivi_jax.products.base import Role, contract_of
from ivi_jax.request.request import Request


def path_outcomes(
    request: Request, walk: Walk, conditioning: bool, source: Source, paths: int
) -> tuple[list[Outcome], History]:
    """Walk one block of paths. Returns each position's `Outcome`, and the paths' `History`."""
    each = enumerate(zip(pricer_kinds(request, conditioning), request.positions, strict=True))
    rows, walker, columns = request.schedule.rows, walk.walker, request.schedule.columns
    pricers = [
        kind(position, walker, rows[i], walk.grid.legs_of(rows[i], columns[i]), conditioning)
        for i, (kind, position) in each
    ]

    def observe(memories: Any, arrival: Arrival, leg: Leg, roles: list[Role]) -> Any:
        each = zip(pricers, memories, roles, strict=True)
        return [pricer.observe(memory, arrival, leg, role) for pricer, memory, role in each]

    roles, today = [pricer.roles() for pricer in pricers], walker.start(paths).arrival
    start = [
        pricer.widened(today, jax.tree.map(lambda x: x[0], role))
        for pricer, role in zip(pricers, roles, strict=True)
    ]
    memories, history = walk.run(source, paths, observe, start, roles, History.of)
    outcomes = [x.outcome(memory, history) for x, memory in zip(pricers, memories, strict=True)]
    return outcomes, history


def pricer_kinds(request: Request, conditioning: bool) -> list[type[PathPricer]]:
    asset, kinds = request.walked_asset(), list[type[PathPricer]]()
    for position, columns in zip(request.positions, request.schedule.columns, strict=True):
        if (traits := position.traits()).by_trade:
            kinds.append(SharedPathPricer if traits.shares_path else BookPricer)
        else:
            has_many = columns.size > columns.shape[-1]
            kinds.append(pricer_for(contract_of(position.product), asset, conditioning, has_many))
    return kinds
