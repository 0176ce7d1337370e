"""What derivatives cost, in prices."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import ivi_jax as ivi
from experiments.bench.rows import Row, at_most, benchmark
from experiments.bench.timing import BARRIER, CALL, CASE2, PATHS, STEPS, race, require_agreement


def _in_prices(work: str, target: float, *terms: Any, **options: Any) -> Row:
    runs = (
        functools.partial(f, jax.random.key(0), *terms, **options) for f in (ivi.greeks, ivi.price)
    )
    greeks, price = race(*runs)
    require_agreement(work, greeks.result.value.price, price.result.value, 1e-12)
    return at_most(work, greeks, "one price", price, target)


@benchmark
def european() -> Iterator[Row]:
    yield _in_prices(
        "All Greeks of a European, with errors", 4, CASE2, CALL, paths=PATHS, steps=STEPS
    )


@benchmark
def barrier() -> Iterator[Row]:
    yield _in_prices("The same of a continuous barrier, 2^18 paths", 6, CASE2, BARRIER, steps=STEPS)


@benchmark
def piecewise() -> Iterator[Row]:
    v0, *others = vars(CASE2).values()
    model = ivi.PiecewiseHeston(v0, *(np.full(25, x) for x in others), np.arange(1, 25) / 25)
    work = "The same in 100 piecewise parameters, 2^18 paths of 100 steps"
    yield _in_prices(work, 8, model, CALL, steps=4)

    def value(model: ivi.PiecewiseHeston) -> jax.Array:
        return ivi.price(jax.random.key(0), model, CALL, steps=4).value

    runs = (functools.partial(jax.jit(f), model) for f in (jax.grad(value), value))
    gradient, price = race(*runs)
    yield at_most(
        "`jax.grad` of that price, under `jit`", gradient, "the price under `jit`", price, 8
    )
