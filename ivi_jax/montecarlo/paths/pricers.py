"""Path pricers: which points of a walk one contract sees, and how much of their shock is drawn.

Each is a form of conditional Monte Carlo (Willard, 1997). Given the variance's path, the spot's
shock is Gaussian, and the contract replaces its payoff by its mean over that shock. That lessens
the noise, and smooths a payoff's jumps and kinks, so that pathwise Greeks are unbiased.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ivi_jax.checks.data import Array, Tree, select
from ivi_jax.models.diffusion import SpotStep
from ivi_jax.montecarlo.paths.leg import Arrival, History, Leg, Walker
from ivi_jax.numerics.likelihood_ratio import tilted, weighted
from ivi_jax.numerics.stable import safe_sqrt
from ivi_jax.products.abilities import ConditionsOnSurvival
from ivi_jax.products.base import Contract, Position, Role
from ivi_jax.products.machinery.options import per_path
from ivi_jax.products.point import Point
from ivi_jax.request.request import Asset


class Memory(NamedTuple):
    """What a pricer carries along the legs for one contract."""

    state: Any  # The contract's running sums.
    before: Point  # The paths at its latest observation, or today.
    last: Point  # The paths on its last date, once that is reached.
    early_end: jax.Array  # The first time at which it had more likely ended than not.


class Outcome(NamedTuple):
    """A position's result on each path. Both fields are shaped like the price, then paths."""

    value: jax.Array  # The discounted payoff.
    end: jax.Array  # When the trade ends, early or not.


class PathPricer:
    """Folds a contract over its dates. All of the shock since time 0 is left to integrate out.

    `rows` gives the time grid's row for each of the contract's elements. `legs[..., i]` is the
    index of the leg that ends on its date i, or -1 where a portfolio has padded its schedule.
    """

    contract: Contract[Any]

    def __init__(
        self, contract: Any, walk: Walker, rows: Array, legs: Any, conditioning: bool
    ) -> None:
        self.whole, self.contract = contract, contract.unwrapped()
        self.walk, self.rows, self.legs, self.conditioning = walk, rows, legs, conditioning

    @classmethod
    def stored_numbers(cls, position: Position[Any]) -> int:
        """About how many numbers a path must store for each leg, for `settle` to read."""
        return 0

    def roles(self) -> Any:
        """The `Role` of every leg for this contract, stacked on a first axis."""
        own, legs = self.legs, jnp.arange(len(self.walk.legs.length))
        if self.contract.traits().watches_every_step:
            legs = legs.reshape(-1, *[1] * own.ndim)
            on_date = (legs == own[..., :-1]).any(-1, keepdims=True)
            return Role(legs < own[..., -1:], legs == own[..., -1:], on_date)
        # A barrier may be watched at its maturity. It ends on that date, as on the last.
        times = self.walk.legs.date.time[own, jnp.asarray(self.rows)[..., None], 0]
        legs = legs.reshape(-1, *[1] * times.ndim)  # Rows may share their legs, but not times.
        on_date, is_last = legs == own, times == times[..., -1:]
        observes, ends = (x.any(-1, keepdims=True) for x in (on_date[..., :-1], on_date & is_last))
        return Role(observes, ends, observes)

    def start(self, today: Point) -> Any:
        today = self._view(today)
        return Memory(self.contract.start(today), today, today, jnp.full((), jnp.inf))

    def observe(self, memory: Any, arrival: Arrival, leg: Leg, role: Role) -> Any:
        now = self._view(arrival.point)
        return self._remember(memory, now, now, role)

    def settle(self, memory: Any, history: Arrival) -> jax.Array:
        """The discounted payoff, shaped like the price with a last axis of paths."""
        state, before, last, _ = memory
        if self.contract.traits().keeps_path:
            paths = self.walk.on_legs(history.point, self.legs)
            discounts = history.point.date.discount[self.legs, 0]
            state = paths.as_paths(self.walk.asset.process.model.has_spot), discounts
        last = self.at_payment(last)
        return self._paid(self.contract.settle(state, before, last), last)

    def outcome(self, memory: Any, history: History) -> Outcome:
        value = self.settle(memory, history.arrivals)
        last = self.walk.legs.date.time[self.legs[..., -1], self.rows]
        end = jnp.minimum(self._early_end(memory), last)[..., : value.shape[-1]]
        return Outcome(value, jnp.broadcast_to(end, value.shape))

    def _early_end(self, memory: Any) -> jax.Array:
        return memory.early_end

    def widened(self, today: Arrival, role: Any) -> Any:
        """The first memory, broadcast to its final shapes, since a scan's carry cannot grow."""
        memory, leg = self.start(today.point), jax.tree.map(lambda x: x[0], self.walk.legs)
        shapes = jax.eval_shape(lambda: self._grown(memory, today, leg, role))
        return jax.tree.map(
            lambda x, wide: jnp.broadcast_to(x, wide.shape).astype(wide.dtype), memory, shapes
        )

    def _grown(self, memory: Any, *given: Any) -> Any:
        """The memory in its final shapes: after one leg, or after two for one-step survival."""
        once = self.observe(memory, *given)
        return (
            self.observe(once, *given) if isinstance(self.contract, ConditionsOnSurvival) else once
        )

    def _view(self, point: Point) -> Point:
        return self._own(point if self.conditioning else point.drawn())

    def _own(self, point: Point) -> Point:
        """The one spot that the contract is written on, on the row of each of its elements."""
        return self._on_own_rows(self.whole.as_one_spot(point))

    def _on_own_rows(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: x[0] if len(x) == 1 else x[self.rows], tree)

    def _remember(self, memory: Memory, observed: Point, last: Point, role: Role) -> Memory:
        state = self.contract.advance(memory.state, memory.before, observed, role)
        before = select(role.observes, observed, memory.before)
        was, now = (jnp.asarray(self.contract.alive(x)) for x in (memory.state, state))
        has_ended = (was >= 0.5) & (now < 0.5)
        end = jnp.minimum(memory.early_end, jnp.where(has_ended, observed.date.time, jnp.inf))
        return Memory(state, before, select(role.ends, last, memory.last), end)

    def at_payment(self, last: Point) -> Point:
        """`last`, with the discount from that date to the payment, if the payment comes later."""
        if "payment" not in self.contract.terms():
            return last
        time = last.date.time + per_path(self.contract.delay())
        deferral = self.walk.asset.market.discount(time) / last.date.discount
        return last._replace(date=last.date._replace(deferral=deferral))

    def _paid(self, value: jax.Array, last: Point) -> jax.Array:
        """`value` discounted, weighted by any likelihood ratio, summed over branches and strata."""
        traits, strata, date = self.contract.traits(), self.walk.asset.jumps.strata, last.date
        if traits.discounted:
            value = value * date.payment_discount()
        shape = jnp.broadcast_shapes(value.shape, (*self.contract.shape(), last.weight.shape[-1]))
        value = jnp.broadcast_to(value, shape)
        if last.likelihood is not None:
            value = weighted(value, last.likelihood.ratio)
        if traits.branches:
            value, shape = value.sum(0), shape[1:]
        if strata == 1 or not traits.needs_spot:
            return value[..., : shape[-1] // strata]
        return (value * last.weight).reshape(*shape[:-1], strata, -1).sum(-2)


class LastStepPricer(PathPricer):
    """Where each leg starts from a drawn spot, only the last one's shock can be integrated out."""

    @classmethod
    def stored_numbers(cls, position: Position[Any]) -> int:
        return int(position.traits().keeps_path)

    def observe(self, memory: Any, arrival: Arrival, leg: Leg, role: Role) -> Any:
        now = self._own(arrival.point)
        return self._remember(memory, now.drawn(), now, role._replace(is_drawn=True))

    def settle(self, memory: Any, history: Arrival) -> jax.Array:
        _, before, last, _ = memory
        may_integrate = self.conditioning and not self.contract.traits().keeps_path
        last = select((last.date.time > before.date.time) & may_integrate, last, last.drawn())
        return super().settle(memory._replace(last=last), history)


class LookUpPricer(LastStepPricer):
    """For many maturities and no running sums: it reads each from stored paths, which is faster."""

    @classmethod
    def stored_numbers(cls, position: Position[Any]) -> int:
        return 1

    def observe(self, memory: Any, arrival: Arrival, leg: Leg, role: Role) -> Any:
        return memory

    def settle(self, memory: Any, history: Arrival) -> jax.Array:
        def on_date(date: int) -> Point:
            point: Point = jax.tree.map(lambda x: x[self.legs[..., date], 0], history.point)
            return point

        before = on_date(-2).drawn() if self.legs.shape[-1] > 1 else memory.before
        return super().settle(memory._replace(before=before, last=on_date(-1)), history)


class _Survival(NamedTuple):
    """Two paths: the contract's own, which survives, and the walk's, which is free of it."""

    contract: Memory  # The contract's memory, along the surviving path.
    point: Point  # The surviving path at the end of the latest leg.
    of_step: Any  # What `_step` remembers along the surviving path.
    free: Point  # The free path on the contract's last date.


class SurvivalPricer(PathPricer):
    """One-step survival, where each leg depends on the spot that it starts from.

    The contract draws its own shocks, so its spot parts from the walk's. Each leg is therefore
    crossed again from its own spot, with the walk's variance, jumps and normal.
    """

    def start(self, today: Point) -> _Survival:
        memory = super().start(today)
        return _Survival(memory, memory.last, self._first_memory(today), memory.last)

    def _first_memory(self, today: Point) -> Any:
        return self._on_own_rows(self.walk.asset.diffusion.start((1, today.weight.shape[1])))

    def _step(
        self, leg: Leg, memory: Any, log_spot: Array, carry: Array, arrival: Arrival
    ) -> tuple[SpotStep, Any]:
        """The move from the contract's own `log_spot`, less the leg's `carry`; and the memory."""
        free, increments = self._on_own_rows(arrival)
        step, memory = self.walk.spot_step(leg, memory, log_spot, increments)
        return step._replace(normal=free.spot.normal), memory

    def observe(self, memory: _Survival, arrival: Arrival, leg: Leg, role: Role) -> _Survival:
        assert isinstance(self.contract, ConditionsOnSurvival)
        free, old = self._own(arrival.point), memory.point
        log_spot = self.contract.log_spot(memory.contract.state, old)
        carry = free.date.carry - old.date.carry
        step, of_step = self._step(leg, memory.of_step, log_spot, carry, arrival)
        shock = drawn = safe_sqrt(step.shock_variance) * step.normal
        # Between its dates the shock is drawn and tilted here. On them the contract draws it, so
        # `tilted` below gets a rate of 0 and does nothing. For a continuous barrier that is every
        # leg: its real tilt is `_tilted_draw` in products/machinery/knock.py, which reads the
        # `tilt_rate` passed on here and keeps the likelihood ratio in the contract's own weight.
        contract_draws, likelihood = (role.observes | role.ends) & self.conditioning, None
        if old.likelihood is not None:
            mean = log_spot + carry + step.drift
            mean -= self.walk.asset.diffusion.log_centre()
            rate = jnp.zeros_like(shock) + step.tilt_rate
            drawn, ratio = tilted(
                mean, shock, step.shock_variance, jnp.where(contract_draws, 0.0, rate)
            )
            likelihood = old.likelihood._replace(ratio=old.likelihood.ratio * ratio, tilt_rate=rate)
        spot = free.spot._replace(
            drift=old.spot.drift + step.drift + jnp.where(contract_draws, 0.0, drawn),
            shock_variance=old.spot.shock_variance
            + jnp.where(contract_draws, step.shock_variance, 0.0),
            shock=old.spot.shock + jnp.where(contract_draws, shock, 0.0),
            normal=step.normal,
        )
        bridge = free.bridge._replace(
            quadratic_variation=old.bridge.quadratic_variation + step.quadratic_variation,
            inverse_distance=jnp.asarray(step.inverse_distance),
        )
        drops = old.drops_after(step.drop, log_spot)
        surviving = free._replace(spot=spot, bridge=bridge, likelihood=likelihood, drops=drops)
        remembered = self._remember(memory.contract, surviving, surviving, role)
        return _Survival(remembered, surviving, of_step, select(role.ends, free, memory.free))

    def settle(self, memory: _Survival, history: Arrival) -> jax.Array:
        assert isinstance(self.contract, ConditionsOnSurvival)
        (state, _, surviving, _), free = memory.contract, memory.free
        lasts = list(map(self.at_payment, (surviving, free if self.conditioning else free.drawn())))
        parts = zip(self.contract.settle_apart(state, *lasts), lasts, strict=False)
        first, *others = (self._paid(part, last) for part, last in parts)
        return sum(others, first)

    def _early_end(self, memory: _Survival) -> jax.Array:
        return memory.contract.early_end


class _Spots(NamedTuple):
    """The assets on a contract's surviving path."""

    of_diffusion: Any
    above_level: Array  # Each log S, less the log of the level that the contract is written on.
    carry: Array  # Each asset's, on the latest date.


class JointSurvivalPricer(SurvivalPricer):
    """`SurvivalPricer` for several assets. What the contract draws moves all their spots alike."""

    def _first_memory(self, today: Point) -> _Spots:
        log_spots = today.log_spot
        of_diffusion = self.walk.asset.diffusion.start((len(log_spots), log_spots.shape[1]))
        return _Spots(of_diffusion, log_spots - self.whole.log_level(log_spots), today.date.carry)

    def _step(
        self, leg: Leg, memory: _Spots, log_spot: Array, carry: Array, arrival: Arrival
    ) -> tuple[SpotStep, _Spots]:
        log_spots, increments = log_spot[..., None, :] + memory.above_level, arrival.increments
        step, of_diffusion = self.walk.spot_step(leg, memory.of_diffusion, log_spots, increments)
        means = log_spots + (leg.date.carry - memory.carry) + step.drift
        level = self.whole.log_level(jnp.moveaxis(means, -2, 0))
        drift, variance = level - log_spot - carry, step.shock_variance[..., 0, :]
        unread = jnp.zeros_like(level)  # Only a continuous barrier would read a step's bridge.
        own = SpotStep(drift, variance, unread, unread, 1.0, normal=step.normal)
        return own, _Spots(of_diffusion, means - level[..., None, :], leg.date.carry)


def pricer_for(
    contract: Contract[Any], asset: Asset, conditioning: bool, has_many: bool = False
) -> type[PathPricer]:
    """The contract's kind of pricer. `has_many` says its elements differ in dates or maturity."""
    if asset.scales_with_spot:
        return PathPricer
    if asset.process.asset_count > 1:
        survives = conditioning and isinstance(contract.unwrapped(), ConditionsOnSurvival)
        return JointSurvivalPricer if survives else LastStepPricer
    if isinstance(contract, ConditionsOnSurvival):
        return SurvivalPricer
    has_sums = type(contract).observe is not Contract.observe
    return LookUpPricer if has_many and not has_sums else LastStepPricer
