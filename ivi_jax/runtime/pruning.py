"""Dropping what a function does not need, where JAX would do so too late or not at all."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr


def pruned(function: Callable[..., Any], *arguments: jax.Array) -> Callable[..., Any]:
    """`function` without its dead code, for arguments of these shapes and types.

    A walk works out much that no product reads, and each order of derivatives would double it.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    structure = jax.tree.structure(shapes)
    needed, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    run = jaxpr_as_fun(ClosedJaxpr(needed, traced.consts))
    return lambda *given: jax.tree.unflatten(structure, run(*given))
