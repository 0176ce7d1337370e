"""`jax.jit` for the library's entry points, with what only an outermost program can have.

That is the compiler's options, and a place in the cache that is found without tracing.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import os
import pickle
import platform
import threading
import types
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_default_device, register_backend_cache
from jax.extend.core import find_top_trace

from ivi_jax.checks.data import is_traced
from ivi_jax.runtime import cache
from ivi_jax.runtime.collection import with_rare_collection
from ivi_jax.runtime.jax_settings import usual_promotion
from ivi_jax.runtime.mappings import MappingBudget
from ivi_jax.runtime.sharding import without_sharding_types
from ivi_jax.runtime.threads import map_on_cores
from ivi_jax.runtime.versions import running_code

Result = TypeVar("Result")

# XLA keeps to 256 bits unless told. Its third level of optimisation only costs time here.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 2}
SMALL_KERNELS = {"xla_cpu_use_fusion_emitters": False}
"""The older emitter compiles a program of many small kernels in half the time."""
_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""For a program that already runs on a thread for each core. Splitting its loops only slows it."""


def is_outermost(*arguments: Any) -> bool:
    """Whether a computation on these would run at once, outside every transformation and mesh."""
    is_eager = type(find_top_trace(())).__name__ == "EvalTrace"
    is_eager &= jax.sharding.get_abstract_mesh().empty
    return is_eager and not is_traced(arguments) and not jax.config.values["jax_disable_jit"]


class Program(Generic[Result]):
    """A compiled entry point, with XLA options and a cache. Under a transformation, a `jit`."""

    def __init__(
        self, function: Callable[..., Result], static: tuple[str, ...], options: dict[str, Any]
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.static, self.options = function, static, options
        self.signature = inspect.signature(function)
        self.inputs = [name for name in self.signature.parameters if name not in static]
        self.jitted = jax.jit(function, static_argnames=static)

    def __call__(self, *args: Any, **kwargs: Any) -> Result:
        if is_outermost(args, kwargs):
            run, leaves = self._compiled(*args, **kwargs)
            return run(*leaves)
        static, inputs = self._split(args, kwargs)

        def inner(*inputs: Any) -> Result:
            return self.jitted(**dict(zip(self.inputs, inputs, strict=True)), **dict(static))

        _budget.make_room()
        with with_rare_collection(), usual_promotion():
            return without_sharding_types(inner, *inputs)

    def map(self, parts: Sequence[Any], *args: Any, threads: int | None = None) -> Iterator[Any]:
        """`self(part, *args)` in NumPy for each concrete part, in order, on a thread for each core.

        The parts must have one shape. With one thread, XLA shares each part between the cores.
        """
        program = self if threads == 1 else self._on_one_core
        run, leaves = program._compiled(parts[0], *args)
        fixed = leaves[len(jax.tree.leaves(parts[0])) :]
        fixed = jax.device_put(fixed) if len(parts) > 1 else fixed

        def on_part(part: Any) -> Any:
            return jax.tree.map(np.asarray, run(*jax.tree.leaves(part), *fixed))

        return map_on_cores(on_part, parts, threads)

    @functools.cached_property
    def _on_one_core(self) -> "Program[Result]":
        return Program(self.function, self.static, self.options | _ONE_CORE)

    def _split(self, args: Any, kwargs: Any) -> tuple[tuple[tuple[str, Any], ...], list[Any]]:
        bound = self.signature.bind(*args, **kwargs)
        bound.apply_defaults()
        static = tuple((name, bound.arguments[name]) for name in self.static)
        return static, [bound.arguments[name] for name in self.inputs]

    def _compiled(self, *args: Any, **kwargs: Any) -> tuple[Callable[..., Result], list[Any]]:
        """A function of the arguments' leaves, which any thread may call, and those leaves."""
        static, inputs = self._split(args, kwargs)
        leaves, structure = jax.tree.flatten(inputs)
        kinds = tuple((jax.typeof(x), x.sharding if is_placed(x) else None) for x in leaves)
        _budget.make_room()
        call = _Call(self, static, structure, kinds, _configuration())
        with _compiling.setdefault(call, threading.RLock()):  # A second thread waits for the first.
            return _executable(call), leaves


def program(
    *static: str, options: dict[str, Any] | None = None
) -> Callable[[Callable[..., Result]], Program[Result]]:
    """Decorate a function, naming its static arguments and any options for XLA on a CPU."""
    return lambda function: Program(function, static, options or {})


def is_placed(leaf: Any) -> bool:
    """Whether an array is committed to its devices, so that work on it belongs there."""
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed


def _configuration() -> str:
    values = jax.config.values.items()
    own = [value for name, value in values if "cache" not in name and "log" not in name]
    return repr((own, get_default_device()))


@dataclasses.dataclass(frozen=True)
class _Call:
    """All that a compiled program depends on."""

    program: Program[Any]
    static: tuple[tuple[str, Any], ...]
    structure: Any
    kinds: tuple[tuple[Any, Any], ...]
    configuration: str

    def compile(self, suffix: str = "") -> Any:
        def flat(*leaves: Any) -> Any:
            inputs = zip(
                self.program.inputs, jax.tree.unflatten(self.structure, leaves), strict=True
            )
            return self.program.function(**dict(inputs), **dict(self.static))

        flat.__name__ = self.program.function.__name__ + suffix
        shapes = [
            jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type)
            for kind, place in self.kinds
        ]
        with with_rare_collection(), usual_promotion():
            lowered, options = jax.jit(flat).lower(*shapes), _options(self.program.options)
            try:
                return lowered.compile(options)
            except Exception:
                known = {name: x for name, x in options.items() if _is_known_option(name, x)}
                if known == options:
                    raise
            return lowered.compile(known)

    def identity(self) -> bytes | None:
        """The disk cache's key. None for a user's code, chosen devices or mixed versions."""
        if any(place for _, place in self.kinds) or (code := running_code()) is None:
            return None
        kinds = [repr(kind) for kind, _ in self.kinds]
        function = self.program.function
        name = code, function.__module__, function.__qualname__, self.program.options
        pickler = _OwnCodeOnly(buffer := io.BytesIO())
        pickler.fast = True  # Or the bytes would depend on which equal objects are the same one.
        with contextlib.suppress(pickle.PicklingError, TypeError, AttributeError):
            pickler.dump((_machine(), name, self.static, self.structure, kinds, self.configuration))
            return buffer.getvalue()
        return None


class _OwnCodeOnly(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        module = str(getattr(value, "__module__", "")).split(".")[0]
        if is_code and module not in ("ivi_jax", "jaxlib", "builtins", "copyreg"):
            raise pickle.PicklingError(module)
        return NotImplemented


@functools.lru_cache(maxsize=512)
def _executable(call: _Call) -> Any:
    _budget.has_grown = True
    identity = call.identity() if cache.is_enabled() else None
    if identity is None:
        return call.compile()
    if stored := cache.fetch(identity):
        with contextlib.suppress(Exception):  # If the entry cannot be loaded, compile again.
            code, inputs, outputs = pickle.loads(stored)
            if b"lapack" in code:
                _link_lapack()
            devices = [get_default_device()]
            return serialize_executable.deserialize_and_load(code, inputs, outputs, None, devices)
    # A program from JAX's own cache loses its code when serialised. A new name misses that cache.
    with cache.jaxs_left_alone():
        compiled = call.compile(f"_{uuid.uuid4().hex}")
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        if call.identity() == identity:  # Tracing may have loaded a module, after an upgrade.
            cache.store(identity, pickle.dumps(serialize_executable.serialize(compiled)))
    return compiled


@functools.cache
def _link_lapack() -> None:
    """Make JAX link LAPACK, which it does only on lowering a call. Else a stored call crashes."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


register_backend_cache(_executable, "ivi-jax's programs")  # So that `jax.clear_caches` frees them.
_compiling: weakref.WeakValueDictionary[_Call, Any] = weakref.WeakValueDictionary()
_budget = MappingBudget(_executable.cache_clear)


def _options(own: dict[str, Any]) -> dict[str, Any]:
    """The usual XLA options and a program's `own`, less those in XLA_FLAGS. Empty off a CPU."""
    flags, is_cpu = os.environ.get("XLA_FLAGS", ""), get_default_device().platform == "cpu"
    return {name: x for name, x in (_CPU_OPTIONS | own).items() if is_cpu and name not in flags}


@functools.cache
def _is_known_option(name: str, value: Any) -> bool:
    """Whether this XLA accepts the option. Options only save time, so an unknown one is dropped."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except Exception:
        return False
    return True


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


def _machine() -> tuple[Any, ...]:
    """The hardware and XLA flags, for the cache's key: machines may share a home folder."""
    device, flags = get_default_device(), os.environ.get("XLA_FLAGS")
    return _processor(), os.cpu_count(), device.device_kind, device.client.platform_version, flags
