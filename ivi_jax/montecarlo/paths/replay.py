"""A portfolio's trades, valued one after another on the stored paths of one walk."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Real
from ivi_jax.checks.errors import InputError
from ivi_jax.montecarlo.paths.leg import Arrival, History, Leg
from ivi_jax.montecarlo.paths.pricers import (
    LastStepPricer,
    Outcome,
    PathPricer,
    SurvivalPricer,
    pricer_for,
)
from ivi_jax.numerics.loops import fold_while_needed
from ivi_jax.products.abilities import FirstPassage
from ivi_jax.products.base import Contract, Position, Role
from ivi_jax.products.machinery.book import BookPosition


class BookPricer(PathPricer):
    """Prices a portfolio after the walk, by replaying the stored paths to each trade's pricer."""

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

    def outcome(self, memory: Any, history: History) -> Outcome:
        book: BookPosition = self.contract
        today = self.walk.start(history.track.level.shape[-1] // self.walk.asset.jumps.strata)

        def of_trade(contract: Contract[Any], legs: jax.Array, scale: Real) -> Outcome:
            result = self._replayed(contract, legs, scale, today.arrival, memory, history)
            if result.value.shape[:-1] != contract.shape():
                raise InputError(f"a {contract.label()} in a Portfolio must pay one number")
            return result

        values, ends = zip(*book.map_trades(of_trade, self.legs), strict=True)
        total, last = book.total(list(values)), self.walk.legs.date.time.max()
        whole_life = jnp.full((*book.product.shape, total.shape[-1]), last)
        return Outcome(total, book.listed(list(ends), whole_life))

    def _replayed(
        self, trade: Contract[Any], legs: Any, scale: Real, today: Arrival, _: Any, history: History
    ) -> Outcome:
        kind = pricer_for(trade, self.walk.asset, self.conditioning)
        pricer = kind(trade, self.walk, self.rows, legs, self.conditioning)
        is_dense = issubclass(kind, SurvivalPricer) or trade.traits().watches_every_step
        replay = _on_every_leg if is_dense else _on_own_dates
        return pricer.outcome(replay(pricer, today, history.arrivals), history)


class SharedPathPricer(BookPricer):
    """For a book whose trades draw no shocks: each only looks up its own dates and levels.

    Whole points are kept on the book's dates alone, and a `Track` on every leg.
    """

    @functools.cached_property
    def _on_dates(self) -> tuple[jax.Array, jax.Array]:
        """The legs that end on the book's dates, and each leg's place among them.

        All other legs share one spare place at the end.
        """
        count, each = len(self.walk.legs.length), [x.ravel() for x in jax.tree.leaves(self.legs)]
        is_date = jnp.zeros(count, bool).at[jnp.concatenate(each)].set(True)
        size = min(count, self.walk.date_count)
        legs = jnp.nonzero(is_date, size=size, fill_value=count - 1)[0]
        return legs, jnp.where(is_date, jnp.cumsum(is_date) - 1, size)

    def roles(self) -> Any:
        return self._on_dates[1]

    def widened(self, today: Arrival, role: Any) -> Any:
        rows = len(self._on_dates[0]) + 1
        return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), today)

    def observe(self, memory: Any, arrival: Arrival, leg: Leg, role: Any) -> Any:
        return jax.tree.map(
            lambda kept, x: jax.lax.dynamic_update_index_in_dim(kept, x, role, 0), memory, arrival
        )

    def _replayed(
        self,
        trade: Contract[Any],
        legs: Any,
        scale: Real,
        today: Arrival,
        kept: Any,
        history: History,
    ) -> Outcome:
        (dates, places), asset = self._on_dates, self.walk.asset
        today, kept = (x._replace(point=x.point.scaled(scale)) for x in (today, kept))
        walk = self.walk._replace(legs=jax.tree.map(lambda x: x[dates], self.walk.legs))
        kind = PathPricer if asset.scales_with_spot else LastStepPricer
        # A trade that watches every step reads the extremes, which are those of the drawn path.
        watches, own = trade.traits().watches_every_step, jnp.where(legs < 0, -1, places[legs])
        pricer = kind(trade, walk, self.rows, own, self.conditioning and not watches)
        if not (watches and isinstance(trade, FirstPassage)):
            memory = _on_own_dates(pricer, today, kept)
            return pricer.outcome(memory, history._replace(arrivals=kept))
        start = jax.tree.map(lambda x: x[0], today.point)
        path = jax.tree.map(lambda x: x[:, 0], history.track)
        last = pricer.at_payment(jax.tree.map(lambda x: x[pricer.legs[-1], 0], kept.point))
        value, end = trade.on_shared_path(start, path, last, legs[-1])
        by_stratum = asset.jumps.strata, -1
        return Outcome((value * last.weight).reshape(by_stratum).sum(0), end.reshape(by_stratum)[0])


def _on_every_leg(pricer: PathPricer, today: Arrival, history: Arrival) -> Any:
    roles = pricer.roles()
    start = pricer.widened(today, jax.tree.map(lambda x: x[0], roles))
    inputs, count = (history, pricer.walk.legs, roles), pricer.legs.max() + 1
    return fold_while_needed(lambda memory, x: pricer.observe(memory, *x), start, inputs, count)


def _on_own_dates(pricer: PathPricer, today: Arrival, history: Arrival) -> Any:
    """The pricer's memory after its own dates alone. It must read only points, not the `Leg`."""
    legs, any_leg = jnp.moveaxis(pricer.legs, -1, 0), jax.tree.map(lambda x: x[0], pricer.walk.legs)
    arrivals = jax.tree.map(lambda x: jnp.moveaxis(x[legs], -2, 1), history)
    earlier, last = (jax.tree.map(lambda x, i=i: x[i], arrivals) for i in (slice(-1), -1))
    yes, no = jnp.ones((), bool), jnp.zeros((), bool)

    def observe(memory: Any, given: tuple[Arrival, jax.Array]) -> Any:
        arrival, is_last_too = given
        return pricer.observe(memory, arrival, any_leg, Role(yes, is_last_too, yes))

    memory = pricer.start(today.point)
    if len(legs) > 1 and not pricer.contract.traits().keeps_path:
        elements = tuple(range(1, legs.ndim))
        wide = jax.tree.map(
            lambda x, y: jnp.broadcast_to(jnp.expand_dims(x, elements), y.shape), today, last
        )
        are_last = (legs[:-1] == legs[-1])[..., None]  # A barrier may be watched at its maturity.
        start, count = (
            pricer.widened(wide, Role(yes, are_last[0], yes)),
            (legs[:-1] >= 0).sum(0).max(),
        )
        memory = fold_while_needed(observe, start, (earlier, are_last), count, exactly=True)
    return pricer.observe(memory, last, any_leg, Role(no, yes, no))
