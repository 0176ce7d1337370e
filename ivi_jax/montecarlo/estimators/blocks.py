"""The mean of many samples, in memory that depends on one block of them alone.

Under a transformation, one compiled loop runs all the blocks. On concrete inputs, Python hands
spans of them to a thread for each core. That takes about 0.6 of the time (see the benchmark of
`price` inside your own `jit`), and the program then serves any number of samples.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ivi_jax.montecarlo.estimators.moments import Estimate, Moments
from ivi_jax.runtime.devices import device_count, on_each_device, sum_over_devices
from ivi_jax.runtime.programs import is_outermost, program
from ivi_jax.runtime.pruning import pruned

Sampler = Callable[[Any, jax.Array], Any]
"""Maps inputs and the samples' numbers to a pytree of arrays with the last axes (replica, sample).

It is a static argument of a program, so equal samplers must compare equal.
"""

MOST_VALUES = 2**22  # The most numbers in one block's array of payoffs.
_MOST_STATES = 2**25  # The most numbers that one block's reverse pass keeps.
_SHARED_BLOCK = 2**16  # Paths: enough for XLA to split each loop between cores, yet cached.
_CORE_BLOCK = 2**11  # Paths that, with their derivatives, stay in one core's own cache.
_FEWEST_BATCHES, _MOST_BATCHES = 32, 128
_BATCHES_A_CALL = 8  # Each call gets fresh memory for its stored paths, which is slow to touch.
_FEWEST_PATHS = 64
_FEWEST_SIDE_BY_SIDE = 2**9  # Paths of several assets: with fewer, each loop is mostly overhead.
_FEWEST_THREADS = 4  # Unless this many blocks fit in memory at once, one thread runs them all.
_LEAST_WORK = 2**17  # The fewest path-steps in a call from Python, so that its overhead is small.
_SPANS = 8  # Beyond this many spans, their number and their length both grow as sqrt(work).


class Work(NamedTuple):
    """A run's size. A sample is a mean of paths: an antithetic pair, all scrambles, or a bundle."""

    samples: int
    paths_each: int
    steps: int  # On one path. A step that draws many noises counts as that many.
    width: int = 1  # How many numbers one path gives or stores.
    kept: int = 1  # How many numbers one path's reverse pass keeps.
    assets: int = 1


class _Span(NamedTuple):
    """A run of `blocks` on each device, from sample `first`. Samples from `end` on are ignored."""

    first: Any
    blocks: Any
    end: Any


def mean_of_samples(
    sample: Sampler, inputs: Any, work: Work, mesh: Mesh | None = None
) -> Estimate[Any]:
    """The mean of the samples and its standard error: in NumPy's float64, for concrete inputs."""
    devices, from_python = device_count(mesh), is_outermost(inputs)
    block = block_size(work, devices, from_python)
    blocks, paths = -(-work.samples // (block * devices)), block * work.paths_each
    if not from_python:
        whole = _Span(0, blocks, work.samples)
        return _moments.function(whole, inputs, sample, block, mesh).estimate(work.samples)
    # The spans are fixed by the work alone and merged in order, so threads do not change a result.
    least = _LEAST_WORK * (1 if _is_cpu() else 2**10) / (paths * work.steps)
    each = math.ceil(max(least, math.sqrt(blocks * least / _SPANS)))
    end = np.uint32(work.samples)
    spans = [
        _Span(np.uint32(done * block * devices), np.int32(min(each, blocks - done)), end)
        for done in range(0, blocks, each)
    ]
    fitting = MOST_VALUES // (paths * work.width)
    threads = fitting if _is_cpu() and devices == 1 and fitting >= _FEWEST_THREADS else 1
    parts = _moments.map(spans, inputs, sample, block, mesh, threads=threads)
    with np.errstate(all="ignore"):
        wide = (jax.tree.map(lambda x: x.astype(float), part) for part in parts)
        return functools.reduce(Moments.merged, wide).estimate(work.samples)


def means_of_batches(sample: Sampler, inputs: Any, work: Work, mesh: Mesh | None = None) -> Any:
    """Independent batch means on a last axis, for concrete inputs. The sample count is rounded up.

    Runs on the same random numbers can then be combined, with the combination's own error.
    """
    devices = device_count(mesh)
    fitting = min(_CORE_BLOCK, max(MOST_VALUES // work.width, _FEWEST_PATHS)) // work.paths_each
    block = 2 ** int(math.log2(max(min(fitting, work.samples / (_FEWEST_BATCHES * devices)), 1)))
    each = -(-work.samples // (block * devices * _MOST_BATCHES))
    firsts = np.arange(0, max(work.samples, 2), block * devices * each, dtype=np.uint32)
    groups = list(firsts.reshape(-1, math.gcd(len(firsts), _BATCHES_A_CALL)))
    threads = None if _is_cpu() and devices == 1 else 1
    parts = list(_batches.map(groups, np.int32(each), inputs, sample, block, mesh, threads=threads))
    means = np.moveaxis(np.concatenate([part.means for part in parts]), 0, -1)
    # Replicas are independent of each other, but their own samples are not.
    return parts[0].layout.unstack(means.mean(-1) if means.shape[1] > 1 else means[:, 0])


@program("sample", "block", "mesh")
def _batches(
    firsts: jax.Array, blocks: Any, inputs: Any, sample: Sampler, block: int, mesh: Mesh | None
) -> Moments:
    def of_batch(first: jax.Array) -> Moments:
        span = _Span(first, blocks, np.uint32(2**32 - 1))
        return _moments.function(span, inputs, sample, block, mesh)

    each: Moments = jax.lax.map(of_batch, firsts)
    return each


def all_samples(sample: Callable[[Any, jax.Array], Any], inputs: Any, work: Work) -> Any:
    """The samples themselves, joined on their last axis. Their number is rounded up."""
    block = min(block_size(work, from_python=True), work.samples)
    firsts = np.arange(0, work.samples, block, dtype=np.uint32)
    if is_outermost(inputs):
        parts = _one_block.map(list(firsts), inputs, sample, block)
        return jax.tree.map(lambda *each: np.concatenate(each, -1), *parts)
    stacked = jax.lax.map(lambda x: _one_block.function(x, inputs, sample, block), firsts)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), stacked)


@program("sample", "block")
def _one_block(first: jax.Array, inputs: Any, sample: Sampler, block: int) -> Any:
    return sample(inputs, first + jnp.arange(block, dtype=jnp.uint32))


def block_size(work: Work, devices: int = 1, from_python: bool = False) -> int:
    """The samples in a block: as many as stay in the cache, and in memory."""
    cached = _CORE_BLOCK if from_python and _is_cpu() else _SHARED_BLOCK
    cached = max(cached // work.assets, _FEWEST_SIDE_BY_SIDE)
    reversible = _MOST_STATES // (1 if from_python else work.kept)
    most = max(min(cached, MOST_VALUES // work.width, reversible), _FEWEST_PATHS)
    if from_python:  # A power of 2, so that other numbers of samples reuse the program.
        paths = work.samples * work.paths_each
        needed = max(2 * paths - 1, MOST_VALUES // (work.steps * work.width), _FEWEST_PATHS)
        return max(2 ** int(math.log2(min(most, needed))) // work.paths_each, 1)
    samples, unit = -(-work.samples // devices), max(_FEWEST_PATHS // work.paths_each, 1)
    blocks = -(-samples * work.paths_each // most)
    return samples if blocks == 1 else -(-samples // (blocks * unit)) * unit


def _is_cpu() -> bool:
    return jax.default_backend() == "cpu"


@program("sample", "block", "mesh")
def _moments(span: _Span, inputs: Any, sample: Sampler, block: int, mesh: Mesh | None) -> Moments:
    """The moments of the span's samples. Each device of `mesh` takes consecutive blocks."""
    is_fixed = isinstance(span.blocks, int)  # A reverse pass needs to know the number of turns.

    def pooled(device: Any, inputs: Any, given: _Span | None) -> Moments:
        first, blocks, end = given or span
        start = jnp.uint32(first) + device * jnp.uint32(blocks * block)
        own = _moments_of_run(functools.partial(sample, inputs), _Span(start, blocks, end), block)
        if mesh is None:
            return own
        size = sum_over_devices(own.size, mesh)
        means = sum_over_devices(own.means * (own.size / size), mesh)
        squares = sum_over_devices(own.squares + own.size * (own.means - means) ** 2, mesh)
        return Moments(size, means, squares, own.layout)

    pool: Moments = on_each_device(pooled, mesh, inputs, None if is_fixed else span)
    return pool


def _moments_of_run(sample: Callable[[jax.Array], Any], span: _Span, block: int) -> Moments:
    first, end = jnp.uint32(span.first), jnp.uint32(span.end)

    @jax.jit  # It is traced once, for its shapes and for the loop.
    def moments(start: jax.Array) -> Moments:
        size = jnp.minimum(block, end - jnp.minimum(start, end))
        return Moments.of(sample(start + jnp.arange(block, dtype=jnp.uint32)), size)

    is_fixed = isinstance(span.blocks, int)
    if is_fixed and span.blocks == 1:
        return moments(first)
    # JAX drops what goes unread from a loop of fixed length, but not from any other.
    of_block = jax.checkpoint(moments, prevent_cse=False) if is_fixed else pruned(moments, first)

    def extend(index: jax.Array, old: Moments) -> Moments:
        return old.merged(of_block(first + block * index.astype(jnp.uint32)))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(moments, first))
    return jax.lax.fori_loop(0, span.blocks, extend, zeros)
