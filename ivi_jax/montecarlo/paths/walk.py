"""The one scan: it moves a block of paths along the time grid, and shows them to an observer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ivi_jax.montecarlo.paths.leg import Arrival, FactorWalk, Leg, State
from ivi_jax.montecarlo.random.noise import Source, Stream
from ivi_jax.numerics.loops import lean_scan, scan_while_needed
from ivi_jax.products.point import Point
from ivi_jax.request.time_grid import TimeGrid

Observer = Callable[[Any, list[Arrival], list[Leg], Any], Any]
"""Maps its memory, each factor's arrival and leg, and its own input for that leg to a memory."""


class Walk(NamedTuple):
    """Everything about a simulation that all blocks of paths share."""

    factors: list[FactorWalk]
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
    ) -> tuple[Any, list[Any]]:
        """Fold `observe` over the legs. `inputs` holds its input for each, on a first axis.

        Returns the last memory, and for each factor what is `kept` of each leg. JAX drops whatever
        goes unused, so paths are stored, and shocks drawn, only for callers that read them.
        """

        def cross(carry: tuple[list[State], Any], given: tuple[list[Leg], Any]) -> Any:
            (states, memory), (legs, own) = carry, given
            each = zip(self.factors, states, legs, strict=True)
            states = [x.cross(old, leg, Stream(source, x.factor.number)) for x, old, leg in each]
            return states, observe(memory, [state.arrival for state in states], legs, own)

        def shown(carry: tuple[list[State], Any]) -> list[Any]:
            return [kept(state.arrival) for state in carry[0]]

        start = [walk.start(paths) for walk in self.factors], memory
        given = [walk.legs for walk in self.factors], inputs
        if self.may_end_early:
            last, history = scan_while_needed(
                cross, shown, start, given, self.grid.places.max() + 1
            )
        else:
            last, history = lean_scan(lambda *x: ((new := cross(*x)), shown(new)), start, given)
        return last[1], history

    def on_dates(self, source: Source, paths: int) -> list[Point]:
        """Each factor's paths on the dates of the first row, with the axes (date, path)."""
        places = self.grid.places[0]
        legs = slice(None) if len(places) == self.grid.leg_count else places
        history = self.run(source, paths, kept=lambda arrival: arrival.point)[1]
        return jax.tree.map(lambda x: x[legs, 0], history)
