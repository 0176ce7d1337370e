"""A user's own function of the path."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from ivi_jax.products.base import Paths, Point, Product, Resolution
from ivi_jax.products.payoff_flaws import flaws_of
from ivi_jax.support.data import Numeric, as_array, static
from ivi_jax.support.errors import InputError
from ivi_jax.support.rules import Rule, require_choice, schedule
from ivi_jax.support.smoothness import JUMP, KINK, SMOOTH, Flaw

_SMOOTHNESS = {"jump": JUMP, "kink": KINK, "smooth": SMOOTH}


class Payoff(Product):
    """Pays `function(path)` at the last of `times`; `path` is a `Paths` for a single path.

    With `parameters`, a pytree of numbers, it pays `function(path, parameters)`: they can be
    differentiated, and changed without compiling again. With `cashflows`, the function returns one
    amount for each of `times`, and each is discounted from its own.

    `path.times` is `times`, and stays so while theta brings the dates nearer.

    Autodiff cannot see a jump, so the Greeks of a function that compares, rounds or uses an
    operation not known to be smooth are NaN, and so is gamma if it has a kink. `smoothness`
    overrules that judgement: "jump", "kink" or "smooth". Whatever it says, a ramp so steep that
    too few paths land on it counts as a jump.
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

    def _amounts(self, path: Paths, parameters: Any) -> jax.Array:
        extra = () if parameters is None else (parameters,)
        return jnp.asarray(self.function(path, *extra)).astype(float)

    def _smoothness(self) -> int:
        return min((flaw.order for flaw in self._flaws() if flaw.when is True), default=SMOOTH)

    def _flaws(self) -> list[Flaw]:
        if self.smoothness is None:
            return flaws_of(self._amounts, len(self.times), self.parameters)
        order = _SMOOTHNESS[self.smoothness]
        return [Flaw(order, f"has a {self.smoothness}")] if order < SMOOTH else []

    def _each_path(self, paths: Paths) -> jax.Array:
        """The function sees the contract's times: theta moves only the simulated dates."""
        axes = Paths(None, -1, -1, -1, -1)  # type: ignore[arg-type]
        contract = paths._replace(times=jnp.asarray(self.times))
        return jax.vmap(self._amounts, (axes, None), -1)(contract, self.parameters)

    def _settle(self, state: tuple[Paths, jax.Array], before: Point, now: Point) -> jax.Array:
        paths, discounts = state
        amounts = self._each_path(paths)
        if not self.cashflows:
            return amounts
        if amounts.shape[-2:-1] != self.times.shape:
            raise InputError(
                f"with cashflows, function must return one amount for each of the "
                f"{len(self.times)} times, got shape {amounts.shape[:-1]}"
            )
        return (amounts * (discounts / discounts[-1])).sum(-2)
