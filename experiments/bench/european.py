"""The European call against other simulators, and against its own random numbers."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numba
import QuantLib as ql

import ivi_jax as ivi
from experiments import quantlib
from experiments.bench import peers
from experiments.bench.timing import (
    CALL,
    CASE2,
    PATHS,
    STEPS,
    Row,
    at_most,
    best,
    once,
    require_agreement,
    speedup,
)


@jax.jit
def _bits_alone(key: jax.Array) -> jax.Array:
    def block(key: jax.Array) -> jax.Array:
        return jax.random.bits(key, (2**16,), jnp.uint64).sum()

    return jax.lax.map(block, jax.random.split(key, PATHS * STEPS // 2**16))


def rows() -> Iterator[Row]:
    key = jax.random.key(0)

    def call(model: ivi.Heston = CASE2) -> ivi.Estimate:
        return ivi.price(key, model, CALL, paths=PATHS, steps=STEPS)

    ours = best(call)
    with jax.enable_x64(False):
        single = best(call)
    process = quantlib.process(CASE2, ivi.Market())
    engine = ql.MCEuropeanHestonEngine(
        process, "pr", timeSteps=STEPS, requiredSamples=PATHS, seed=1
    )
    theirs = once(quantlib.european(1.0, 1.0, engine).NPV)
    name = "QuantLib `MCEuropeanHestonEngine`, 1 thread"
    pyfeng = best(lambda: peers.pyfeng_call("HestonMcAndersen2008", PATHS, STEPS), 1)
    loop = best(lambda: peers.numba_call(*vars(CASE2).values(), PATHS, STEPS), 3)
    for work, own, peer, timing, target in (
        ("European", ours, name, theirs, 35),
        ("European, float32", single, name, theirs, None),
        ("European", ours, "PyFENG `HestonMcAndersen2008`, 1 thread", pyfeng, 18),
        ("European", ours, f"Numba loop of iVi, {numba.get_num_threads()} threads", loop, 5),
    ):
        require_agreement(peer, own.result.value, timing.result, 1e-3)
        yield speedup(work, own, peer, timing.seconds, target)
    bits = best(lambda: _bits_alone(key), 3)
    wide, narrow, drawn = (
        f"{x.seconds / PATHS / STEPS * 1e9:.1f} ns" for x in (ours, single, bits)
    )
    yield Row(
        "One path-step", f"{wide}; float32 {narrow}", "", f"`jax.random.bits`, 64 bits: {drawn}", ""
    )
    compiled = jax.jit(call)
    yield at_most(
        "`price` without `jit`",
        best(call),
        "under `jit`",
        best(lambda: compiled(CASE2)).seconds,
        1.1,
    )
