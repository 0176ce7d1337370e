"""A user's own function of the path."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Field, Real, as_arrays, field, static
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, require_choice, schedule
from ivi_jax.numerics.smoothness.judge import Flaw
from ivi_jax.numerics.smoothness.operations import JUMP, KINK, SMOOTH
from ivi_jax.products.base import Contract, PaidOnce, Traits, contract_of
from ivi_jax.products.machinery.payoff_flaws import flaws_of
from ivi_jax.products.point import Paths, Point
from ivi_jax.runtime.fingerprint import UserFunction
from ivi_jax.runtime.programs import is_outermost

_SMOOTHNESS = {"jump": JUMP, "kink": KINK, "smooth": SMOOTH}
_ADVICE = (
    "autodiff cannot see it. Smooth it (jax.nn.sigmoid for a jump, jax.nn.softplus for a kink), or "
    "pass smoothness= if it is smoother than it looks"
)


class Payoff(PaidOnce):
    """Pays `function(path)` at the last of `times`; `path` is a `Paths` for a single path.

    With `parameters`, a pytree of numbers, it pays `function(path, parameters)`: they can be
    differentiated, and changed without compiling again. With `cashflows`, the function returns one
    amount for each of `times`, and each is discounted from its own. A change in any other value
    that the function reads is noticed, and compiles it again.

    `path.times` is `times`, and stays so while theta brings the dates nearer. Under a
    `MultiAsset`, the path's other fields have the axes (time, asset).

    Autodiff cannot see a jump, so the Greeks of a function that compares, rounds or uses an
    operation not known to be smooth are NaN, and so is gamma if it has a kink. `smoothness`
    overrules that judgement: "jump", "kink" or "smooth". Whatever it says, a ramp so steep that
    too few paths land on it counts as a jump.

    Args:
        function: Written with `jax.numpy`. It returns an amount of currency.
        times: The increasing dates that it sees, in years.
        parameters: Its second argument, if any.
        cashflows: Whether it pays on every date.
        smoothness: By default it is judged from the function's operations.
        payment: When it is paid, in years, if that is later than its last date.

    Example:
        >>> lookback = ivi.Payoff(lambda path: path.spot.max() - path.spot[-1], [0, 0.5, 1])
        >>> print(round(float(ivi.price(key, model, lookback, market).value), 0))
        7.0
    """

    function: Callable[..., Real] = static()
    times: Field
    parameters: Any = field(default=None, tree=True)
    cashflows: bool = static(default=False, kw_only=True)
    smoothness: str | None = static(default=None, kw_only=True)


class CountedPayoff(Payoff):
    """A `Payoff` that knows how many assets its paths have."""

    assets: int = static(default=1, kw_only=True)


def _assets_of(payoff: Payoff) -> int:
    return payoff.assets if isinstance(payoff, CountedPayoff) else 1


def _example(payoff: Payoff) -> Paths:
    """A path with the shapes that the function sees."""
    times = np.ones(payoff.times.shape[-1:])
    values = np.ones((*times.shape, assets)) if (assets := _assets_of(payoff)) > 1 else times
    return Paths(times, *[values] * 4)  # type: ignore[arg-type]


def _amounts(function: Callable[..., Real], path: Paths, parameters: Any) -> jax.Array:
    extra = () if parameters is None else (parameters,)
    return jnp.asarray(function(path, *extra)).astype(float)


def _on_each_kind_of_path(
    function: Callable[..., Real], path: Paths, parameters: Any
) -> list[jax.Array]:
    """The amounts on a path with a spot and, unless the function then fails, on one without."""
    amounts = [_amounts(function, path, parameters)]
    with contextlib.suppress(Exception):
        amounts.append(_amounts(function, path._replace(spot=None), parameters))
    return amounts


def _with_closure_as_parameters(payoff: Payoff, example: Paths) -> Payoff:
    """The payoff with the traced values that its function closes over moved into `parameters`.

    Otherwise a derivative in one of them would escape the checks for jumps.
    """
    try:
        opened, closure = jax.closure_convert(
            lambda *given: _amounts(payoff.function, *given), example, payoff.parameters
        )
    except Exception:  # If the fault is real, the real call raises it.
        return payoff

    def function(path: Paths, parameters: tuple[Any, list[jax.Array]]) -> jax.Array:
        spot = jnp.nan * path.variance if path.spot is None else path.spot
        return opened(path._replace(spot=spot), parameters[0], *parameters[1])

    if not closure:
        return payoff
    return payoff.replace(function=function, parameters=(payoff.parameters, closure))


@contract_of.register(Payoff)
class PayoffContract(Contract[Payoff]):
    elementwise = ()

    @classmethod
    def converted(cls, product: Payoff, assets: int) -> Payoff:
        if assets > 1:
            product = CountedPayoff(**vars(product)).replace(assets=assets)
        product = as_arrays(product)
        if not callable(product.function):  # `rules` refuses it.
            return product
        path = _example(product)
        if not is_outermost():
            product = _with_closure_as_parameters(product, path)
        current = UserFunction.of(product.function, _on_each_kind_of_path, path, product.parameters)
        return product.replace(function=current)

    def rules(self) -> list[Rule]:
        if not callable(self.product.function):
            raise InputError(
                f"function must be a function of a path, got {self.product.function!r}"
            )
        require_choice("cashflows", self.product.cashflows, (False, True))
        require_choice("smoothness", self.product.smoothness, (None, *_SMOOTHNESS))
        if self.product.cashflows and self.product.payment is not None:
            raise InputError("with cashflows, each amount is paid on its own time: give no payment")
        return [schedule("times", self.product.times)]

    def dates(self) -> Array:
        return self.product.times

    def label(self) -> str:
        return "Payoff"

    def as_one_spot(self, point: Point) -> Point:
        """Of this point, it reads only the date."""
        is_several = _assets_of(self.product) > 1
        return jax.tree.map(lambda x: x[:1], point) if is_several else point

    def traits(self) -> Traits:
        return Traits(
            steps=512, graded=True, keeps_path=True, feels_heavy_tails=True, unsmoothed=_ADVICE
        )

    def _amounts(self, path: Paths, parameters: Any) -> jax.Array:
        return _amounts(self.product.function, path, parameters)

    def flaws(self) -> list[Flaw]:
        if self.product.smoothness is None:
            return flaws_of(self._amounts, _example(self.product), self.product.parameters)
        order = _SMOOTHNESS[self.product.smoothness]
        return [Flaw(order, f"has a {self.product.smoothness}")] if order < SMOOTH else []

    def each_path(self, paths: Paths) -> jax.Array:
        """Each path's amounts. The function sees the contract's times, which theta leaves alone."""
        axes = Paths(None, -1, -1, -1, -1)  # type: ignore[arg-type]
        contract = paths._replace(times=jnp.asarray(self.product.times))
        return jax.vmap(self._amounts, (axes, None), -1)(contract, self.product.parameters)

    def settle(self, state: tuple[Paths, jax.Array], before: Point, now: Point) -> jax.Array:
        paths, discounts = state
        amounts = self.each_path(paths)
        if not self.product.cashflows:
            return amounts
        if amounts.shape[-2:-1] != self.product.times.shape:
            raise InputError(
                f"with cashflows, function must return one amount for each of the "
                f"{len(self.product.times)} times, got shape {amounts.shape[:-1]}"
            )
        return (amounts * (discounts / discounts[-1])).sum(-2)
