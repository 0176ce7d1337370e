"""Functions whose derivative rule JAX cannot drop.

Reverse mode through `lax.scan` replaces a `jax.custom_jvp` function by its body in the forward
pass. A second derivative, such as `jax.hessian`'s, then differentiates that body: harmless where
the rule is only faster, silently wrong where it is the point. A primitive keeps its rule.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ivi_jax.runtime.jax_settings import usual_promotion


def with_fixed_jvp(
    function: Callable[..., Sequence[jax.Array]], jvp: Callable[..., Any], outputs: int
) -> Callable[..., Sequence[jax.Array]]:
    """Bind `jvp(primals, tangents, **static)` to `function(*arrays, **static)`.

    The arrays are broadcast together, and each output has their shape and type. Both functions must
    treat leading axes as a batch.
    """
    function, jvp = usual_promotion()(function), usual_promotion()(jvp)
    primitive = Primitive(function.__name__.strip("_"))
    primitive.multiple_results = True
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda first, *_, **__: [first] * outputs)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=True))

    def differentiate(primals: Any, tangents: Any, **static: Any) -> Any:
        return jvp(primals, [ad.instantiate_zeros(tangent) for tangent in tangents], **static)

    def batch(arrays: Any, axes: Any, **static: Any) -> Any:
        pairs = zip(arrays, axes, strict=True)
        leading = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        return call(*leading, **static), [0] * outputs

    def call(*arrays: Any, **static: Any) -> Sequence[jax.Array]:
        arrays = tuple(x.astype(float) for x in jnp.broadcast_arrays(*arrays))
        return primitive.bind(*arrays, **static)

    ad.primitive_jvps[primitive] = differentiate
    batching.primitive_batchers[primitive] = batch
    return call


def linear_primitive(function: Callable[[jax.Array], jax.Array]) -> Callable[[Any], jax.Array]:
    """`function`, which must be the identity, as a primitive that its derivatives pass through."""
    primitive = Primitive(function.__name__.strip("_"))
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    batching.defvectorized(primitive)
    return lambda x: primitive.bind(jnp.asarray(x))


def retyping_primitive(retype: Callable[[Any, Any], Any]) -> Callable[[Any, Any, Any], jax.Array]:
    """An identity that changes only the type: call it (x, old, new) for `retype(x's type, new)`."""
    primitive = Primitive("retyped")
    primitive.def_abstract_eval(lambda x, old, new: retype(x, new))
    mlir.register_lowering(primitive, lambda _, x, **__: [x])
    ad.deflinear2(primitive, lambda x, _, old, new: [primitive.bind(x, old=new, new=old)])
    batching.defvectorized(primitive)
    return lambda x, old, new: primitive.bind(x, old=old, new=new)
