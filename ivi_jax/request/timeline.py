"""A calendar's dates together with the model's breaks: the legs that the engines cross."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, magnitude, namespace, without_derivatives
from ivi_jax.checks.errors import InputError
from ivi_jax.models.base import Process
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.loops import RUN
from ivi_jax.request.calendar import Spacing, same_time
from ivi_jax.schemes.stepping import Stepping, front_clock, front_time

_MOMENT = 2.0**-13  # Of a date's time: an hour in a year.


class Timeline(NamedTuple):
    """On each leg the dynamics are constant. A break after a grid's last date is an empty leg."""

    ends: Annotated[Array, "grid leg"]
    dynamics: Dynamics
    places: Annotated[Array, "#grid date"]  # The leg that ends on each of the calendar's dates.
    stops: Annotated[Any, "1 dividend"] = None  # The leg after which each cash dividend is paid.

    def lengths(self) -> Annotated[Array, "grid leg"]:
        return namespace(self.ends).diff(self.ends, axis=-1, prepend=0.0)

    def owners(self) -> Annotated[Array, "#grid leg"]:
        """The date that each leg leads to."""
        passed = self.places[:, None, :-1] < np.arange(self.ends.shape[1])[:, None]
        return passed.sum(-1)

    def legs_of(self, rows: Array, columns: Array) -> Array:
        """`places`, for a product with these rows and columns in the calendar."""
        places = jnp.asarray(self.places)
        return places[0, columns] if len(places) == 1 else places[rows[..., None], columns]

    def step_by_step(self, stepping: Stepping) -> "Timeline":
        """The same grid with every step as a leg."""
        ends = self.ends[..., None] - self.lengths()[..., None] * stepping.remaining()
        legs = jnp.repeat(jnp.arange(self.ends.shape[1]), stepping.steps)
        places = jax.tree.map(lambda x: (x + 1) * stepping.steps - 1, (self.places, self.stops))
        return Timeline(ends.reshape(len(ends), -1), self.dynamics.at(slice(None), legs), *places)

    def cut(self, spacing: Spacing) -> "Timeline":
        """One grid with every step as a leg. The legs up to a date share its steps."""
        xp, (ends,), (lengths,) = namespace(self, spacing), self.ends, self.lengths()
        ends, lengths, places = xp.asarray(ends), xp.asarray(lengths), xp.asarray(self.places[0])
        date = xp.searchsorted(places[:-1], np.arange(len(ends)))
        # The layout carries no derivative: as time passes, each step keeps its share of its leg.
        times = xp.append(0.0, without_derivatives(ends))
        front, origin = (xp.asarray(x)[date] for x in (spacing.fronts, spacing.origins))
        first, last = (front_clock(x - origin, front) for x in (times[:-1], times[1:]))
        on_dates = times[xp.append(0, places + 1)]
        spans = xp.subtract(*(front_clock(on_dates[date + k] - origin, front) for k in (1, 0)))
        wanted = xp.asarray(spacing.counts)[date] * (last - first) / xp.where(spans > 0, spans, 1.0)
        needed = (lengths > 0) | (np.arange(len(ends)) == 0)
        counts = xp.maximum(xp.ceil(xp.nan_to_num(wanted) - 1e-3), needed).astype(np.int32)
        size = legs_when_cut(len(spacing.slots), len(ends) - len(places))
        totals, slots = xp.cumsum(counts), np.arange(size)
        leg = xp.searchsorted(totals[:-1], slots, side="right")
        left = xp.maximum(totals[leg] - 1 - slots, 0) / xp.maximum(counts[leg], 1)
        left = xp.where(xp.asarray(spacing.graded)[date[leg]], left**2, left)
        time = origin[leg] + front_time(last[leg] - (last - first)[leg] * left, front[leg])
        is_warped = (front[leg] > 0) & (left > 0)
        length = xp.where(is_warped, xp.diff(times)[leg], 1.0)
        left = xp.where(is_warped, (times[leg + 1] - time) / length, left)
        placed = jax.tree.map(lambda x: totals[x] - 1, (self.places, self.stops))
        dynamics = jax.tree.map(xp.asarray, self.dynamics)
        return Timeline(
            (ends[leg] - lengths[leg] * left)[None], dynamics.at(slice(None), leg), *placed
        )


def legs_when_cut(steps: int, breaks: int) -> int:
    """Rounded up, which spares a slightly different book a compilation."""
    return -(-(steps + breaks + 1) // RUN) * RUN


def timeline_with_stops(
    process: Process[Any], dates: Annotated[Array, "1 date"], times: Annotated[Array, "dividend"]
) -> Timeline:
    """With a leg that ends at each ex-dividend time.

    A dividend is paid as a leg begins, so that the leg's noise smooths its effect. One that falls
    on a date is therefore paid a moment before.
    """
    xp = namespace(dates, times)
    dates = xp.asarray(dates[0])
    later = xp.searchsorted(dates, times * (1 - same_time()))
    following = dates[xp.minimum(later, len(dates) - 1)]
    halfway = (following + xp.where(later > 0, dates[later - 1], 0.0)) / 2
    latest = xp.maximum(following * (1 - _MOMENT), halfway)
    stops = xp.where(times < latest, times, latest)
    both = xp.concatenate([dates, stops])
    order = xp.argsort(both, stable=True)
    timeline = timeline_of(process, both[order][None])
    places = namespace(timeline, order).asarray(timeline.places)[:, xp.argsort(order)]
    return timeline._replace(places=places[:, : len(dates)], stops=places[:, len(dates) :])


def timeline_of(process: Process[Any], dates: Annotated[Array, "grid date"]) -> Timeline:
    """In NumPy, if the model and the dates are concrete."""
    dynamics, breaks, count = process.dynamics(), process.breaks(), dates.shape[1]
    if process.own_steps():
        return _on_own_grid(process.own_grid(dates[0, -1]), dates[0], dynamics.at(0))
    if not len(breaks):
        return Timeline(dates, dynamics.at(0), np.arange(count)[None])
    if dynamics.kernel is not None:
        raise InputError("a model with a memory kernel cannot have breaks")
    xp, gap = namespace(dynamics, breaks, dates), same_time()
    # An empty leg has no derivative, so a break on a date is put just after it.
    on_a_date = (magnitude(breaks[:, None] - dates[:, None]) <= gap * dates[:, None]).any(-1)
    breaks, last = breaks * xp.where(on_a_date, 1 + 3 * gap, 1.0), dates[:, -1:]
    breaks = xp.where(breaks < last, breaks, last)
    is_earlier = breaks[:, None] < dates[..., None]
    positions = np.arange(breaks.shape[1]) + (~is_earlier).sum(1)
    pieces = (positions[:, None] < np.arange(count + breaks.shape[1])[:, None]).sum(-1)
    varying = Dynamics(*map(xp.asarray, dynamics[:5])).at(pieces)
    ends = xp.sort(xp.concatenate([dates, breaks], -1), -1, stable=True)
    return Timeline(ends, varying, np.arange(count) + is_earlier.sum(-1))


def _on_own_grid(own: Array, dates: Annotated[Array, "date"], dynamics: Dynamics) -> Timeline:
    """Each date takes the place of the step's end nearest it. Spare legs are empty, and come last.

    A very short step before a date would leave nothing to smooth a payoff with.
    """
    xp = namespace(own, dates)
    dates, gaps = xp.asarray(dates), xp.diff(own, prepend=0.0, append=own[-1:]) / 2
    following = xp.searchsorted(dates, own)
    after, before = (
        dates[xp.minimum(following, len(dates) - 1)],
        dates[xp.maximum(following - 1, 0)],
    )
    is_spare = (after - own <= gaps[1:]) | ((before < own) & (own - before < gaps[:-1]))
    kept = xp.sort(xp.where(is_spare, dates[-1], own))
    filling = xp.full(-(len(own) + len(dates)) % RUN, dates[-1])
    ends = xp.sort(xp.concatenate([dates, kept, filling]), stable=True)
    places = np.arange(len(dates)) + xp.searchsorted(kept, dates)
    return Timeline(ends[None], dynamics, places[None])
