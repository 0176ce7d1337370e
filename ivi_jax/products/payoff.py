"""A user's own function of the path."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from ivi_jax.products.base import Paths, Point, Product, Resolution
from ivi_jax.support.data import Numeric, as_array, static
from ivi_jax.support.errors import InputError
from ivi_jax.support.rules import Rule, require_choice, schedule
from ivi_jax.support.smoothness import JUMP, KINK, SMOOTH, smoothness_of

_SMOOTHNESS = {"jump": JUMP, "kink": KINK, "smooth": SMOOTH}


class Payoff(Product):
    """Pays `function(path)` at the last of `times`; `path` is a `Paths` for a single path.

    With `parameters`, a pytree of numbers, it pays `function(path, parameters)`: they can be
    differentiated, and changed without compiling again. With `cashflows`, the function returns one
    amount for each of `times`, and each is discounted from its own.

    Autodiff cannot see a jump, so the Greeks of a function that compares, rounds or takes a sign
    are NaN, and so is gamma if it has a kink. `smoothness` overrules that judgement: "jump",
    "kink" or "smooth".
    """

    _conditioned = False
    _keeps_path = True
    _feels_heavy_tails = True
    _roughness_advice = (
        "autodiff cannot see it. Smooth it (jax.nn.sigmoid for a jump, jax.nn.softplus for a "
        "kink), or pass smoothness= if it is smoother than it looks"
    )
    function: Callable[..., Numeric] = static()
    times: Numeric
    parameters: Any = None
    cashflows: bool = static(False, kw_only=True)
    smoothness: str | None = static(None, kw_only=True)

    def _as_arrays(self) -> Self:
        parameters = jax.tree.map(lambda leaf: as_array(leaf, "parameters"), self.parameters)
        return self.replace(times=as_array(self.times, "times"), parameters=parameters)

    def _rules(self) -> list[Rule]:
        if not callable(self.function):
            raise InputError(f"function must be a function of a path, got {self.function!r}")
        require_choice("cashflows", self.cashflows, (False, True))
        require_choice("smoothness", self.smoothness, (None, *_SMOOTHNESS))
        return [schedule("times", self.times)]

    def _dates(self) -> Numeric:
        return self.times

    def _resolution(self) -> Resolution:
        return Resolution(512, graded=True)

    def _amounts(self, path: Paths) -> jax.Array:
        extra = () if self.parameters is None else (self.parameters,)
        return jnp.asarray(self.function(path, *extra)).astype(float)

    def _smoothness(self) -> int:
        if self.smoothness is not None:
            return _SMOOTHNESS[self.smoothness]
        ones = jnp.ones(len(self.times))
        return smoothness_of(lambda fields: self._amounts(Paths(ones, *fields)), [ones] * 4)

    def _settle(self, state: tuple[Paths, jax.Array], before: Point, now: Point) -> jax.Array:
        paths, discounts = state
        axes = Paths(None, -1, -1, -1, -1)  # type: ignore[arg-type]
        amounts = jax.vmap(self._amounts, (axes,), -1)(paths._replace(times=paths.times[:, 0]))
        if not self.cashflows:
            return amounts
        if amounts.shape[-2:-1] != self.times.shape:
            raise InputError(
                f"with cashflows, function must return one amount for each of the "
                f"{len(self.times)} times, got shape {amounts.shape[:-1]}"
            )
        return (amounts * (discounts / discounts[-1])).sum(-2)
