"""The one time grid of a simulation: the legs that the engines cross, and the steps in each."""

from collections.abc import Callable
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

_MOMENT = 2.0**-13  # A dividend on a date is paid this share of its time early: an hour in a year.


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
    # For each asset, or None: the legs that end on its cash dividends, and on its breaks.
    ex_dividend: tuple[Any, ...] = field(default=(None,))
    breaks: tuple[Any, ...] = field(default=(None,))
    # The choices made in laying the grid out, kept to lay it out alike on a later day:
    by_trade: StepCounts | None = field(default=None)
    replaced: Any = field(default=None)  # The nodes of a model's own grid that gave way to a date.
    stepping: Stepping = static(default=Stepping(1))
    is_fine: bool = static(default=False)

    @classmethod
    def through(cls, dates: Annotated[Array, "row date"]) -> "TimeGrid":
        return cls(dates, np.arange(dates.shape[1])[None])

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

    def dynamics(self, process: Process[Any], asset: int = 0) -> Dynamics:
        """The coefficients of that asset's variance on each leg."""
        dynamics, breaks = process.dynamics(), self.breaks[asset]
        if breaks is None:
            return dynamics.at(0)
        if dynamics.kernel is not None:
            raise InputError("a model with a memory kernel cannot have breaks")
        pieces = (breaks[:, None] < np.arange(self.leg_count)[:, None]).sum(-1)
        return dynamics.varied(lambda x: namespace(x, pieces).asarray(x)[pieces])

    def with_steps(self, steps: int) -> "TimeGrid":
        return self.replace(stepping=self.stepping.with_steps(steps))

    def with_dividends(self, times: list[Array | None]) -> "TimeGrid":
        """The grid, which must have one row, with a leg ending at each cash dividend.

        A dividend is paid as the next leg begins, so that the leg's shock smooths its effect. One
        that falls on a date is therefore paid a moment before.
        """

        def paid_at(times: Array) -> Array:
            xp = namespace(self.ends, times)
            dates = xp.asarray(self.ends[0])
            later = xp.searchsorted(dates, times * (1 - same_time()))
            following = dates[xp.minimum(later, len(dates) - 1)]
            halfway = (following + xp.where(later > 0, dates[later - 1], 0.0)) / 2
            latest = xp.maximum(following * (1 - _MOMENT), halfway)
            return xp.where(times < latest, times, latest)[None]

        grid, legs = self._with_ends(jax.tree.map(paid_at, times))
        return grid.replace(ex_dividend=legs)

    def with_breaks(self, times: list[Array]) -> "TimeGrid":
        """The grid, with a leg ending at each of the model's breaks.

        An empty leg has no derivative, so a break on a date is put just after it.
        """
        dates, gap = self.ends, same_time()

        def placed(breaks: Array) -> Array:
            xp = namespace(breaks, dates)
            on_a_date = (magnitude(breaks[:, None] - dates[:, None]) <= gap * dates[:, None]).any(
                -1
            )
            breaks, last = breaks * xp.where(on_a_date, 1 + 3 * gap, 1.0), dates[:, -1:]
            return xp.where(breaks < last, breaks, last)

        grid, legs = self._with_ends([placed(own) if len(own) else None for own in times])
        return grid.replace(breaks=legs)

    def with_nodes(self, nodes: Array, replaced: Array | None) -> "TimeGrid":
        """The grid, with the `nodes` of a model's own. A node gives way to a leg's end near it.

        A very short step before a date would leave nothing to smooth a payoff with.
        """
        xp = namespace(nodes, self.ends, replaced)
        dates, gaps = xp.asarray(self.ends[0]), xp.diff(nodes, prepend=0.0, append=nodes[-1:]) / 2
        if replaced is None:
            following = xp.searchsorted(dates, nodes)
            after = dates[xp.minimum(following, len(dates) - 1)] - nodes
            before = nodes - dates[xp.maximum(following - 1, 0)]
            replaced = (after <= gaps[1:]) | ((before > 0) & (before < gaps[:-1]))
        spare = xp.full(-(len(nodes) + len(dates)) % RUN, dates[-1])
        grid, _ = self._with_ends([xp.append(xp.where(replaced, dates[-1], nodes), spare)[None]])
        return grid.replace(replaced=replaced, is_fine=True)

    def step_by_step(self) -> "TimeGrid":
        """The grid with each step as a leg. Legs split by dividends share their date's steps."""
        steps, kind = self.stepping.steps, self.stepping.grid
        if self.is_fine or not jax.tree.leaves(self.ex_dividend):
            return self.subdivided()
        dates = without_derivatives(self.ends)[0, self.places[0]]
        waits = namespace(dates).diff(dates, prepend=0.0)
        counts, graded = (np.full(len(dates), x) for x in (steps, kind == GRADED))
        spacing = StepCounts(counts, graded, waits * FRONT * (kind == FRONT_LOADED), dates - waits)
        return self.cut(spacing, room_for(steps * len(dates) + self.leg_count - len(dates)))

    def subdivided(self, room: int = 0) -> "TimeGrid":
        """The grid with each step as a leg, padded as if each old leg had `room` steps."""
        steps, xp = self.stepping.steps, namespace(self.ends)
        ends = self.ends[..., None] - self.lengths()[..., None] * self.stepping.remaining()
        ends, spare = ends.reshape(len(ends), -1), max(room - steps, 0) * self.leg_count
        ends = xp.pad(ends, ((0, 0), (0, spare)), "edge") if spare else ends
        grid = self._renumbered(ends, lambda leg: (leg + 1) * steps - 1)
        return grid.replace(stepping=Stepping(1), is_fine=True)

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
        grid = self._renumbered((ends[leg] - lengths[leg] * left)[None], lambda x: totals[x] - 1)
        return grid.replace(stepping=Stepping(1), is_fine=True)

    def _with_ends(self, times: list[Any]) -> tuple["TimeGrid", tuple[Any, ...]]:
        """The grid with legs ending at `times` too, and for each array (or None) those legs."""
        parts, layout = jax.tree.flatten(tuple(times))
        if not parts:
            return self, tuple(times)
        xp, parts = namespace(self, parts), [self.ends, *parts]
        order = xp.argsort(ends := xp.concatenate(parts, 1), 1, stable=True)
        old, *new = xp.split(xp.argsort(order, 1), np.cumsum([x.shape[1] for x in parts[:-1]]), 1)
        ends = xp.take_along_axis(ends, order, 1)
        grid = self._renumbered(ends, lambda legs: xp.take_along_axis(old, legs, 1))
        return grid, jax.tree.unflatten(layout, new)

    def _renumbered(self, ends: Array, new_leg: Callable[[Array], Array]) -> "TimeGrid":
        """The grid with these `ends`. `new_leg` maps each old leg to the one that ends with it."""
        marks = {name: getattr(self, name) for name in ("places", "ex_dividend", "breaks")}
        return self.replace(ends=ends, **jax.tree.map(new_leg, marks))


def room_for(steps: int) -> int:
    """The legs to allot for `steps`, rounded up so that a similar book reuses the program."""
    return -(-(steps + 1) // RUN) * RUN


class Landmarks(NamedTuple):
    """The times that a grid must pass through, besides the dates. Lists are by asset."""

    dividends: list[Array | None]
    breaks: list[Array]
    model: Model | None  # If it has a grid of its own.


def lay_out(
    dates: Annotated[Array, "row date"],
    landmarks: Landmarks,
    by_trade: StepCounts | None = None,
    size: int = 0,
    replaced: Array | None = None,
) -> TimeGrid:
    """The grid through `dates` and `landmarks`: in NumPy, if the inputs are concrete.

    A book's grid is cut `by_trade` into `size` legs.
    """
    inputs = dates, landmarks, by_trade, replaced
    return (_lay_out if is_traced(inputs) else _lay_out.function)(*inputs, size)


@program("size")
def _lay_out(
    dates: Array, landmarks: Landmarks, by_trade: Any, replaced: Any, size: int
) -> TimeGrid:
    grid = TimeGrid.through(dates).with_dividends(landmarks.dividends).with_breaks(landmarks.breaks)
    if landmarks.model is not None:
        return grid.with_nodes(process_of(landmarks.model).own_grid(dates[0, -1]), replaced)
    return grid if by_trade is None else grid.cut(by_trade, size).replace(by_trade=by_trade)
