"""Traced programs, kept beside JAX's compiled ones: its cache spares compiling, but not tracing."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from ivi_jax.checks.files import replacing


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def run_cached(function: Callable[..., Any], inputs: tuple[Any, ...], *static: Any) -> list[Any]:
    """The leaves of `function(*inputs, *static)`. The repr of `static` must tell all about it."""
    leaves, structure = jax.tree.flatten(inputs)
    traced = jax.jit(
        lambda *x: jax.tree.leaves(function(*jax.tree.unflatten(structure, x), *static))
    )
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or not jax.config.values["jax_enable_compilation_cache"]:
        return traced(*leaves)
    platform = jax.__version__, jax.default_backend(), _source_digest()
    identity = platform, function.__name__, structure, list(map(jax.typeof, leaves)), static
    path = Path(folder, f"ivi-jax-{hashlib.sha256(repr(identity).encode()).hexdigest()}")
    with contextlib.suppress(OSError):
        digest, program = (content := path.read_bytes())[:32], content[32:]
        if hashlib.sha256(program).digest() == digest:
            return jax.export.deserialize(bytearray(program)).call(*leaves)
    program = bytes(jax.export.export(traced)(*leaves).serialize())
    with contextlib.suppress(OSError, ValueError), replacing(path) as file:
        file.write(hashlib.sha256(program).digest() + program)
    return jax.export.deserialize(bytearray(program)).call(*leaves)
