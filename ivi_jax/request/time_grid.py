"""The one time grid of a simulation: the legs that the engines cross, and the steps in each."""

from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Data,
    field,
    is_traced,
    magnitude,
    namespace,
    static,
    without_derivatives,
)
from ivi_jax.checks.errors import InputError
from ivi_jax.models.base import Model, Process, process_of
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.numerics.loops import RUN
from ivi_jax.request.schedule import same_time
from ivi_jax.runtime.programs import program
from ivi_jax.schemes.stepping import FRONT, FRONT_LOADED, GRADED, Stepping, front_clock, front_time

_MOMENT = 2.0**-13  # Of a date's time: an hour in a year.


class StepCounts(NamedTuple):
    """How many steps lead to each date of a schedule's one row, and how they are spaced."""

    counts: Annotated[Array, "date"]
    graded: Annotated[Array, "date"]
    fronts: Annotated[Array, "date"]  # Those steps are even in the `front_clock` with this front,
    origins: Annotated[Array, "date"]  # which runs from this time.


class TimeGrid(Data):
    """A leg ends at each date, each break of the model and each cash dividend.

    `stepping` cuts each leg into steps. If `is_fine`, the legs are themselves the steps that a
    model or a portfolio asks for. Spare legs, which keep a shape fixed, are empty.
    """

    ends: Annotated[Array, "row leg"]
    places: Annotated[Array, "#row date"]  # The leg that ends on each of the schedule's dates.
    ex_dividend: tuple[Any, ...] = field(default=())
    """For each factor: the leg after which each of its cash dividends is paid, or None."""
    by_trade: StepCounts | None = field(default=None)
    stepping: Stepping = static(default=Stepping(1))
    is_fine: bool = static(default=False)

    @property
    def leg_count(self) -> int:
        return self.ends.shape[1]

    @property
    def step_count(self) -> int:
        return self.leg_count * self.stepping.steps

    def lengths(self) -> Annotated[Array, "row leg"]:
        return namespace(self.ends).diff(self.ends, axis=-1, prepend=0.0)

    def legs_of(self, rows: Array, columns: Any) -> Any:
        """The legs that end on the dates of a product with these rows and columns."""
        places = namespace(self.places, rows, columns).asarray(self.places)
        row = rows[..., None] if len(places) > 1 else 0
        return jax.tree.map(lambda own: places[row, own], columns)

    def dynamics(self, process: Process[Any]) -> Dynamics:
        """The variance's coefficients on each leg."""
        dynamics, breaks = process.dynamics(), process.breaks()
        if not len(breaks):
            return dynamics.at(0)
        if dynamics.kernel is not None:
            raise InputError("a model with a memory kernel cannot have breaks")
        # The margin is for rounding, and for a break that was moved just past a date.
        pieces = (breaks * (1 + 5 * same_time()) < self.ends[..., None]).sum(-1)
        return dynamics.varied(lambda x: namespace(x, pieces).asarray(x)[pieces])

    def with_steps(self, steps: int) -> "TimeGrid":
        return self.replace(stepping=self.stepping.with_steps(steps))

    def step_by_step(self) -> "TimeGrid":
        """With every step as a leg. Dividends add none: the legs up to a date share its steps."""
        steps, kind = self.stepping.steps, self.stepping.grid
        if self.is_fine or not jax.tree.leaves(self.ex_dividend):
            ends = self.ends[..., None] - self.lengths()[..., None] * self.stepping.remaining()
            return self._subdivided(ends.reshape(len(ends), -1), lambda leg: (leg + 1) * steps - 1)
        dates = without_derivatives(self.ends)[0, self.places[0]]
        waits = namespace(dates).diff(dates, prepend=0.0)
        counts, graded = (np.full(len(dates), x) for x in (steps, kind == GRADED))
        spacing = StepCounts(counts, graded, waits * FRONT * (kind == FRONT_LOADED), dates - waits)
        return self.cut(spacing, room_for(steps * len(dates) + self.leg_count - len(dates)))

    def padded(self, steps: int) -> "TimeGrid":
        """`step_by_step`, with spare legs as if each leg had this many steps."""
        grid = self.step_by_step()
        spare = steps * self.leg_count - grid.leg_count
        return grid.replace(ends=np.pad(grid.ends, ((0, 0), (0, max(spare, 0))), "edge"))

    def cut(self, spacing: StepCounts, size: int) -> "TimeGrid":
        """One row of `size` legs, each a step. The legs up to a date share that date's steps."""
        xp = namespace(self.ends, self.places, spacing)
        ends, lengths, places = (xp.asarray(x[0]) for x in (self.ends, self.lengths(), self.places))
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

        # For each new leg: the old one that it lies in, and the share of that which is `left`.
        totals, slots = xp.cumsum(counts), np.arange(size)
        leg = xp.searchsorted(totals[:-1], slots, side="right")
        left = xp.maximum(totals[leg] - 1 - slots, 0) / xp.maximum(counts[leg], 1)
        left = xp.where(xp.asarray(spacing.graded)[date[leg]], left**2, left)
        time = origin[leg] + front_time(last[leg] - (last - first)[leg] * left, front[leg])
        is_warped = (front[leg] > 0) & (left > 0)
        length = xp.where(is_warped, xp.diff(times)[leg], 1.0)
        left = xp.where(is_warped, (times[leg + 1] - time) / length, left)
        return self._subdivided((ends[leg] - lengths[leg] * left)[None], lambda x: totals[x] - 1)

    def _subdivided(self, ends: Array, last_part: Any) -> "TimeGrid":
        """`last_part` maps each old leg to the new one that ends with it."""
        places, ex_dividend = jax.tree.map(last_part, (self.places, self.ex_dividend))
        return TimeGrid(ends, places, ex_dividend, is_fine=True)


def room_for(steps: int) -> int:
    """Legs enough. Rounding up spares a slightly different book a compilation."""
    return -(-(steps + 1) // RUN) * RUN


def lay_out(
    model: Model,
    dates: Annotated[Array, "row date"],
    dividend_times: list[Array | None],
    stepping: Stepping,
    by_trade: StepCounts | None = None,
    size: int = 0,
) -> TimeGrid:
    """In NumPy, if the inputs are concrete. A book's grid is cut `by_trade` into `size` legs."""
    inputs = model, dates, dividend_times, by_trade
    grid = (_lay_out if is_traced(inputs) else _lay_out.function)(*inputs, size)
    return grid.replace(stepping=stepping, by_trade=by_trade)


@program("size")
def _lay_out(
    model: Model, dates: Array, dividend_times: list[Any], by_trade: StepCounts | None, size: int
) -> TimeGrid:
    process, paid = process_of(model), jax.tree.leaves(dividend_times)
    if not paid:
        grid = _through(process, dates).replace(ex_dividend=tuple(dividend_times))
    else:
        xp = namespace(dates, paid)
        parts = [dates[0], *(_ex_dividend(xp.asarray(dates[0]), times) for times in paid)]
        order = xp.argsort(times := xp.concatenate(parts), stable=True)
        grid = _through(process, times[order][None])
        legs = namespace(grid, order).asarray(grid.places)[0, xp.argsort(order)]
        places, *stops = xp.split(legs, np.cumsum([len(part) for part in parts[:-1]]))
        stops = jax.tree.unflatten(jax.tree.structure(dividend_times), stops)
        grid = grid.replace(places=places[None], ex_dividend=tuple(stops))
    return grid if by_trade is None else grid.cut(by_trade, size)


def _ex_dividend(dates: Annotated[Array, "date"], times: Annotated[Array, "dividend"]) -> Array:
    """A dividend is paid as a leg begins, so that the leg's noise smooths its effect.

    One that falls on a date is therefore paid a moment before.
    """
    xp = namespace(dates, times)
    later = xp.searchsorted(dates, times * (1 - same_time()))
    following = dates[xp.minimum(later, len(dates) - 1)]
    halfway = (following + xp.where(later > 0, dates[later - 1], 0.0)) / 2
    latest = xp.maximum(following * (1 - _MOMENT), halfway)
    return xp.where(times < latest, times, latest)


def _through(process: Process[Any], dates: Annotated[Array, "row date"]) -> TimeGrid:
    if process.has_own_grid:
        return _on_own_grid(process.own_grid(dates[0, -1]), dates[0])
    return with_breaks(dates, process.breaks())


def with_breaks(dates: Annotated[Array, "row date"], breaks: Annotated[Array, "break"]) -> TimeGrid:
    """The fewest legs on which a model's coefficients are constant."""
    if not len(breaks):
        return TimeGrid(dates, np.arange(dates.shape[1])[None])
    xp, gap = namespace(breaks, dates), same_time()
    # An empty leg has no derivative, so a break on a date is put just after it.
    on_a_date = (magnitude(breaks[:, None] - dates[:, None]) <= gap * dates[:, None]).any(-1)
    breaks, last = breaks * xp.where(on_a_date, 1 + 3 * gap, 1.0), dates[:, -1:]
    breaks = xp.where(breaks < last, breaks, last)
    ends = xp.sort(xp.concatenate([dates, breaks], -1), -1, stable=True)
    return TimeGrid(ends, np.arange(dates.shape[1]) + (breaks[:, None] < dates[..., None]).sum(-1))


def _on_own_grid(own: Array, dates: Annotated[Array, "date"]) -> TimeGrid:
    """Each date takes the place of the step's end nearest it. Spare legs come last.

    A very short step before a date would leave nothing to smooth a payoff with.
    """
    xp = namespace(own, dates)
    dates, gaps = xp.asarray(dates), xp.diff(own, prepend=0.0, append=own[-1:]) / 2
    following = xp.searchsorted(dates, own)
    after = dates[xp.minimum(following, len(dates) - 1)]
    before = dates[xp.maximum(following - 1, 0)]
    is_spare = (after - own <= gaps[1:]) | ((before < own) & (own - before < gaps[:-1]))
    kept = xp.sort(xp.where(is_spare, dates[-1], own))
    filling = xp.full(-(len(own) + len(dates)) % RUN, dates[-1])
    ends = xp.sort(xp.concatenate([dates, kept, filling]), stable=True)
    places = np.arange(len(dates)) + xp.searchsorted(kept, dates)
    return TimeGrid(ends[None], places[None], is_fine=True)
