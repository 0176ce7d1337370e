"""The jumps and kinks that a function of a path may have, judged without running it."""

from collections.abc import Callable, Collection
from typing import Any

import jax

from ivi_jax.checks.data import namespace
from ivi_jax.numerics.smoothness.judge import Facts, Flaw, judge
from ivi_jax.numerics.smoothness.operations import SMOOTH, Fault
from ivi_jax.numerics.smoothness.ranges import POSITIVE, Range
from ivi_jax.numerics.smoothness.series import Series
from ivi_jax.products.point import Paths


def flaws_of(
    function: Callable[[Paths, Any], jax.Array], example: Paths, parameters: Any
) -> list[Flaw]:
    """The flaws of `function(path, parameters)` in the spot, and any worse ones in the variance."""
    program = jax.make_jaxpr(function)(example, parameters)
    leaves = jax.tree.leaves(parameters)
    in_spot, anywhere = (_flaws(program, example, leaves, only_spot) for only_spot in (True, False))
    known = [flaw.order for flaw in in_spot if flaw.when is True]
    return in_spot + [flaw for flaw in anywhere if flaw.order < min(known, default=SMOOTH)]


def _flaws(program: Any, example: Paths, parameters: list[Any], only_spot: bool) -> list[Flaw]:
    """Parameters may be traced, so a verdict that needs some to be positive is conditional."""

    def verdict(positive: Collection[int]) -> Fault:
        signs = [POSITIVE if i in positive else Range(steady=True) for i in range(len(parameters))]
        return judge(program, [*_path_facts(example, only_spot), *map(Facts, signs)])

    needed = set(range(len(parameters)))
    best = verdict(needed)
    worst = verdict(()) if needed else best
    flaws = [Flaw(*best, only_spot)] if best.order < SMOOTH else []
    if worst.order < best.order:
        for index in range(len(parameters)):
            if verdict(needed - {index}).order == best.order:
                needed.remove(index)
        xp = namespace(parameters)
        when = xp.stack([(parameters[index] <= 0).any() for index in needed]).any()
        flaws.append(Flaw(*worst, only_spot, when))
    return flaws


def _path_facts(example: Paths, only_spot: bool) -> list[Facts]:
    from_zero, dates = Range(0.0, steady=True), range(len(example.times))
    increasing, is_one = Series("increasing", dates), example.spot.ndim == 1
    return [
        Facts(from_zero, False, increasing),  # times
        Facts(POSITIVE, not only_spot),  # variance
        Facts(from_zero, not only_spot, increasing if is_one else None),  # integrated_variance
        Facts(Range(steady=only_spot), not only_spot),  # martingale
        Facts(POSITIVE, True, Series("prices", dates) if is_one else None),  # spot
    ]
