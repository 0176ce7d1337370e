"""The one scan: it moves a block of paths along the time grid, and shows them to an observer."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ivi_jax.montecarlo.paths.leg import Arrival, Leg, State, Walker
from ivi_jax.montecarlo.random.noise import Source, Stream
from ivi_jax.numerics.loops import lean_scan, scan_while_needed
from ivi_jax.products.point import Point
from ivi_jax.request.time_grid import TimeGrid

Observer = Callable[[Any, Arrival, Leg, Any], Any]
"""Maps its memory, the paths' arrival, the leg, and its own input for that leg to a new memory."""


class Walk(NamedTuple):
    """Everything about a simulation that all blocks of paths share."""

    walker: Walker
    grid: TimeGrid
    may_end_early: bool  # The grid may end in spare legs, which the scan can skip.

    def run(
        self,
        source: Source,
        paths: int,
        observe: Observer = lambda *_: (),
        memory: Any = (),
        inputs: Any = None,
        kept: Callable[[Arrival], Any] = lambda arrival: arrival,
    ) -> tuple[Any, Any]:
        """Fold `observe` over the legs. `inputs` holds its input for each, on a first axis.

        Returns the last memory, and what is `kept` of each leg. JAX drops whatever goes unused, so
        paths are stored, and shocks drawn, only for callers that read them.
        """

        def cross(carry: tuple[State, Any], given: tuple[Leg, Any]) -> Any:
            (state, memory), (leg, own) = carry, given
            state = self.walker.cross(state, leg, Stream(source))
            return state, observe(memory, state.arrival, leg, own)

        def shown(carry: tuple[State, Any]) -> Any:
            return kept(carry[0].arrival)

        start, given = (self.walker.start(paths), memory), (self.walker.legs, inputs)
        if self.may_end_early:
            last, history = scan_while_needed(
                cross, shown, start, given, self.grid.places.max() + 1
            )
        else:
            last, history = lean_scan(lambda *x: ((new := cross(*x)), shown(new)), start, given)
        return last[1], history

    def on_dates(self, source: Source, paths: int) -> Point:
        """The paths on the first row's dates, with the axes (date, path) or (date, asset, path)."""
        places = self.grid.places[0]
        legs = slice(None) if len(places) == self.grid.leg_count else places
        history = self.run(source, paths, kept=lambda arrival: arrival.point)[1]
        return self.walker.on_legs(history, legs)
