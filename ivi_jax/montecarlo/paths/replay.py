"""A portfolio's trades, valued one after another on the stored paths of one walk."""

from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.errors import InputError
from ivi_jax.montecarlo.paths.leg import Arrival, Leg
from ivi_jax.montecarlo.paths.pricers import PathPricer, Role, SurvivalPricer, pricer_for
from ivi_jax.numerics.loops import fold_while_needed
from ivi_jax.products.base import Contract, Position
from ivi_jax.products.machinery.book import BookPosition


class BookPricer(PathPricer):
    """It follows no leg as the walk goes. Afterwards each trade gets a pricer of its own."""

    contract: Any

    @classmethod
    def stored_numbers(cls, position: Position[Any]) -> int:
        return 4

    def roles(self) -> Any:
        return ()

    def widened(self, today: Arrival, role: Any) -> Any:
        return ()

    def observe(self, memory: Any, arrival: Arrival, leg: Leg, role: Role) -> Any:
        return memory

    def settle(self, memory: Any, history: Arrival) -> jax.Array:
        book: BookPosition = self.contract
        factor = self.walk.factor
        today = self.walk.start(history.point.weight.shape[-1] // factor.jumps.strata).arrival

        def value(contract: Contract[Any], legs: jax.Array) -> jax.Array:
            kind = pricer_for(contract, factor)
            pricer = kind(contract, self.walk, self.rows, legs, self.conditioning)
            is_dense = kind is SurvivalPricer or contract.traits().watches_every_step
            replay = _on_every_leg if is_dense else _on_own_dates
            result = pricer.settle(replay(pricer, today, history), history)
            if result.shape[:-1] != contract.shape():
                raise InputError(f"a {contract.label()} in a Portfolio must pay one number")
            return result

        return book.total(book.map_trades(value, self.legs))


def _on_every_leg(pricer: PathPricer, today: Arrival, history: Arrival) -> Any:
    roles = pricer.roles()
    start = pricer.widened(today, jax.tree.map(lambda x: x[0], roles))
    inputs, count = (history, pricer.walk.legs, roles), pricer.legs.max() + 1
    return fold_while_needed(lambda memory, x: pricer.observe(memory, *x), start, inputs, count)


def _on_own_dates(pricer: PathPricer, today: Arrival, history: Arrival) -> Any:
    """Such a pricer reads the points alone, so any leg will do for it."""
    legs, any_leg = jnp.moveaxis(pricer.legs, -1, 0), jax.tree.map(lambda x: x[0], pricer.walk.legs)
    arrivals = jax.tree.map(lambda x: x[legs, 0][:, None], history)
    earlier, last = (jax.tree.map(lambda x, i=i: x[i], arrivals) for i in (slice(-1), -1))
    yes, no = jnp.ones((), bool), jnp.zeros((), bool)

    def observe(memory: Any, arrival: Arrival) -> Any:
        return pricer.observe(memory, arrival, any_leg, Role(yes, no))

    memory = pricer.start(today.point)
    if len(legs) > 1 and not pricer.contract.traits().keeps_path:
        wide = jax.tree.map(lambda x, y: jnp.broadcast_to(x[0], y.shape), today, last)
        start, count = pricer.widened(wide, Role(yes, no)), (legs[:-1] >= 0).sum(0).max()
        memory = fold_while_needed(observe, start, earlier, count, exactly=True)
    return pricer.observe(memory, last, any_leg, Role(no, yes))
