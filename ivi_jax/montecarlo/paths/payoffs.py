"""The discounted payoff of each position on each path of a block."""

from typing import Any

import jax

from ivi_jax.montecarlo.paths.leg import Arrival, History, Leg
from ivi_jax.montecarlo.paths.pricers import Outcome, PathPricer, Role, pricer_for
from ivi_jax.montecarlo.paths.replay import BookPricer, SharedPathPricer
from ivi_jax.montecarlo.paths.walk import Walk
from ivi_jax.montecarlo.random.noise import Source
from ivi_jax.products.base import contract_of
from ivi_jax.request.request import Request


def path_outcomes(
    request: Request, walk: Walk, conditioning: bool, source: Source, paths: int
) -> tuple[list[Outcome], list[History]]:
    """Walk one block of paths. Returns each position's `Outcome`, and each factor's `History`."""
    schedule, positions = request.schedule, request.positions
    factors, pricers = [position.traits().factor for position in positions], []
    for index, kind in enumerate(pricer_kinds(request)):
        rows = schedule.rows[index]
        legs, own = walk.grid.legs_of(rows, schedule.columns[index]), walk.factors[factors[index]]
        pricers.append(kind(positions[index], own, rows, legs, conditioning))

    def observe(memories: Any, arrivals: list[Arrival], legs: list[Leg], roles: list[Role]) -> Any:
        each = zip(pricers, factors, memories, roles, strict=True)
        return [
            pricer.observe(memory, arrivals[i], legs[i], role) for pricer, i, memory, role in each
        ]

    roles = [pricer.roles() for pricer in pricers]
    start = [
        pricer.widened(pricer.walk.start(paths).arrival, jax.tree.map(lambda x: x[0], role))
        for pricer, role in zip(pricers, roles, strict=True)
    ]
    memories, history = walk.run(source, paths, observe, start, roles, History.of)
    each = zip(pricers, factors, memories, strict=True)
    return [pricer.outcome(memory, history[i]) for pricer, i, memory in each], history


def pricer_kinds(request: Request) -> list[type[PathPricer]]:
    factors, kinds = request.factors(), list[type[PathPricer]]()
    for position, columns in zip(request.positions, request.schedule.columns, strict=True):
        if (traits := position.traits()).by_trade:
            kinds.append(SharedPathPricer if traits.shares_path else BookPricer)
        else:
            has_many = columns.size > columns.shape[-1]
            kinds.append(
                pricer_for(contract_of(position.product), factors[traits.factor], has_many)
            )
    return kinds
