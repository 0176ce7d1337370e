"""Products on the worst, the best or a weighted sum of several assets."""

import abc
import functools
import operator
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Field,
    Mask,
    Real,
    as_array,
    is_traced,
    leading,
    namespace,
    or_zero,
    select,
)
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, finite, positive, require_type
from ivi_jax.market import Market
from ivi_jax.numerics.elementary import log
from ivi_jax.numerics.smoothness.judge import Flaw
from ivi_jax.products.asian import Asian
from ivi_jax.products.autocallable import Autocallable
from ivi_jax.products.base import MANY_DATES, Contract, Leeway, Product, Traits, contract_of
from ivi_jax.products.european import TerminalOption
from ivi_jax.products.machinery.knock import Knock
from ivi_jax.products.machinery.note_terms import with_triggers_settled
from ivi_jax.products.point import Point

_FEWEST_STEPS = 128  # The coupling's bias falls slowly: see `montecarlo.paths.joint_step`.
_FAR = 5  # Warn of a spot this factor from its reference.


class OnSeveral(Product):
    """A product of one asset, written instead on a level that several assets make."""

    product: Product


class OnPerformances(OnSeveral):
    references: Field


class WorstOf(OnPerformances):
    """`product`, written on the least of spot / reference, so that its levels are near 1.

    Args:
        product: A `European`, `Digital`, `Asian` or `Autocallable`, or a `Barrier` or
            `DoubleBarrier` with `monitoring` dates.
        references: A level for each asset of a `MultiAsset`, usually its spot on the trade's first
            day. They stay as they are when the spots move.

    Example:
        >>> pair, markets = ivi.MultiAsset([model, model], 0.7), ivi.MultiMarket([market, market])
        >>> note = ivi.WorstOf(ivi.Autocallable([0.5, 1.0], 1.0, 0.04, 0.7), [100.0, 100.0])
        >>> print(round(float(ivi.price(key, pair, note, markets, paths=2**14).value), 2))
        0.97
    """


class BestOf(OnPerformances):
    """`product`, written on the greatest of spot / reference.

    Args:
        product, references: As in `WorstOf`.

    Example:
        >>> pair, markets = ivi.MultiAsset([model, model], 0.7), ivi.MultiMarket([market, market])
        >>> call = ivi.BestOf(ivi.European(1.0, 1.0), references=[100.0, 100.0])
        >>> print(round(float(ivi.price(key, pair, call, markets, paths=2**14).value), 1))
        0.1
    """


class Basket(OnSeveral):
    """`product`, written on the sum of weight x spot.

    Args:
        product: As in `WorstOf`.
        weights: One for each asset. A lone 1 picks an asset. A negative one makes a spread, on
            which a `European`, a `Digital` or an arithmetic `Asian` may be written.

    Example:
        >>> pair, markets = ivi.MultiAsset([model, model], 0.7), ivi.MultiMarket([market, market])
        >>> exchange = ivi.Basket(ivi.European(0.0, 1.0), weights=[1.0, -1.0])
        >>> print(round(float(ivi.price(key, pair, exchange, markets, paths=2**14).value)))
        6
    """

    weights: Field


SomeOnSeveral = TypeVar("SomeOnSeveral", bound=OnSeveral)


class SeveralContract(Contract[SomeOnSeveral]):
    """Shows the contract that it wraps one spot, the `log_level` of the assets' spots."""

    by_asset: ClassVar[str]  # The field with a number for each asset.

    @classmethod
    def converted(cls, product: SomeOnSeveral, assets: int) -> Product:
        name, inner = type(product).__name__, product.product
        if assets == 1:
            raise InputError(f"a {name} needs a model of several assets: use MultiAsset")
        require_type(f"the product of a {name}", inner, Product, "a product, such as European")
        if not isinstance(inner, TerminalOption | Asian | Autocallable | Knock):
            raise InputError(
                f"{name} cannot take the product {type(inner).__name__}: it takes a European, a "
                "Digital, an Asian, an Autocallable, or a barrier with monitoring dates. Several "
                "assets have no early exercise; for any other claim on them, write a Payoff"
            )
        numbers = as_array(getattr(product, cls.by_asset), cls.by_asset)
        if numbers.shape != (assets,):
            raise InputError(
                f"{cls.by_asset} must hold one number for each of the {assets} assets, got shape "
                f"{numbers.shape}"
            )
        if isinstance(inner, Autocallable):
            inner = with_triggers_settled(inner, on_several=True)
        inner = type(contract_of(inner)).converted(inner, 1)
        if contract_of(inner).traits().watches_every_step:
            raise InputError(
                f"{name} cannot watch a barrier continuously: list its dates, as in "
                "np.arange(1, 253) / 252 for each day of a year"
            )
        return product.replace(product=inner, **{cls.by_asset: numbers})

    @abc.abstractmethod
    def log_level(self, log_spots: Annotated[Array, "asset ..."]) -> Array:
        """The log of what the product is written on. Raising all `log_spots` raises it alike."""

    def _along(self, log_spots: Array) -> Array:
        """The field `by_asset`, with the assets on a first axis, to broadcast with `log_spots`."""
        return leading(getattr(self.product, self.by_asset).T, log_spots.ndim)

    def level_at(self, spots: Array) -> Array:
        """The level at these spots: for stacked trades, each one's."""
        xp, axes = namespace(self.product, spots), getattr(self.product, self.by_asset).ndim
        level = xp.exp(self.log_level(leading(xp.log(spots), axes)))
        return leading(level, len(self.shape())) if axes > 1 else level

    def unwrapped(self) -> Any:
        return contract_of(self.product.product)

    def as_one_spot(self, point: Point) -> Point:
        """The level of the assets' forwards stands in for a forward.

        Its `carry` is the whole log of that level, since contracts read only the changes in it.
        """
        one = jax.tree.map(lambda x: x[:1], point._replace(drops=None))
        carry = self.log_level(log(point.date.forward))[None]
        date = one.date._replace(forward=jnp.exp(carry), carry=carry)
        drift = self.log_level(point.log_mean)[None] - carry
        return one._replace(date=date, spot=one.spot._replace(drift=drift))

    def rules(self) -> list[Rule]:
        return self.unwrapped().rules()

    def terms(self) -> dict[str, Array]:
        return self.unwrapped().terms()

    def with_terms(self, terms: dict[str, Array]) -> Product:
        return self.product.replace(product=self.unwrapped().with_terms(terms))

    def general(self) -> Product:
        return self.product.replace(product=self.unwrapped().general())

    def dates(self) -> Array:
        return self.unwrapped().dates()

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        return self.unwrapped().settle(state, before, now)

    def flaws(self) -> list[Flaw]:
        return self.unwrapped().flaws()

    def label(self) -> str:
        return f"{type(self.product).__name__} {self.unwrapped().label()}"

    def traits(self) -> Traits:
        own = self.unwrapped().traits()
        return own._replace(
            steps=max(own.steps, _FEWEST_STEPS),
            steps_by_time=self.dates().shape[-1] > MANY_DATES,
            priced_by_smile=False,
            feels_heavy_tails=True,
        )

    def smooth_range(self, spot: Array) -> Real:
        return self.unwrapped().smooth_range(self.level_at(spot))

    def leeway(self, market: Any, vol: float) -> Leeway:
        return self.unwrapped().leeway(Market(self.level_at(market.spot)), vol)

    def warnings(self, market: Any) -> Iterator[str]:
        return self.unwrapped().warnings(Market(self.level_at(market.spot)))


@contract_of.register(WorstOf)
@contract_of.register(BestOf)
class PerformanceContract(SeveralContract[OnPerformances]):
    by_asset = "references"

    def rules(self) -> list[Rule]:
        return [*super().rules(), positive("references", self.product.references).as_a_whole()]

    def log_level(self, log_spots: Array) -> Array:
        """It compares pairs, since the derivative of `min` looks for a number equal to the least.

        XLA may compute that number twice, rounded differently, and the derivative is then lost.
        """
        xp = namespace(self.product, log_spots)
        beats = operator.lt if isinstance(self.product, WorstOf) else operator.gt
        logs: Any = log_spots - xp.log(self._along(log_spots))
        return functools.reduce(lambda best, x: xp.where(beats(x, best), x, best), logs)

    def warnings(self, market: Any) -> Iterator[str]:
        """References in the wrong order, or a level in a spot's units, give a plausible price."""
        yield from super().warnings(market)
        slips = [
            *self._odd_levels(),
            *([] if is_traced(market.spot) else self._odd_spots(market.spot)),
        ]
        yield from (f"in this {self.label()}, {slip}" for slip in slips)

    def _odd_levels(self) -> Iterator[str]:
        terms = self.terms()
        for name in {"strike", "barrier", "upper"} & terms.keys():
            for level in terms[name][terms[name] > _FAR][:1]:
                yield f"{name} {level:g} is far from the references' 1"
        if isinstance(note := self.product.product, Autocallable):
            strikes, triggers = np.broadcast_arrays(
                or_zero(note.strike), self.unwrapped().least_trigger()
            )
            for level in triggers[(strikes == 0) & (triggers != 1)][:1]:
                yield f"with no strike given, the note loses from its trigger, {level:g}"

    def _odd_spots(self, spots: Array) -> Iterator[str]:
        spots, references = np.broadcast_arrays(spots, self.product.references)
        is_far = abs(np.log(spots / references)) > np.log(_FAR)
        for spot, reference in zip(spots[is_far][:1], references[is_far], strict=False):
            yield (
                f"a spot of {spot:g} has the reference {reference:g}: give the references in the "
                "spots' units, and in the models' order"
            )
        inner, is_tied = self.product.product, np.diff(np.sort(spots / references)).min(-1) < 1e-9
        if isinstance(inner, Asian) and (is_tied & (inner.fixings[..., 0] == 0)).any():
            yield "today's fixing has two assets level, where deltas jump: put it in past_fixings"


@contract_of.register(Basket)
class BasketContract(SeveralContract[Basket]):
    """The level is the sum of the long legs. A spread's short legs are added to the strike."""

    by_asset = "weights"

    def _takes_spreads(self) -> bool:
        inner = self.product.product
        return isinstance(inner, TerminalOption) or getattr(inner, "average", "") == "arithmetic"

    def rules(self) -> list[Rule]:
        weights = self.product.weights
        rules = [*super().rules(), finite("weights", weights).as_a_whole()]
        rules.append(Rule("weights", weights, (weights > 0).any(), "above 0 for some asset"))
        if self._takes_spreads():  # A spread may be struck below 0.
            return [self._for_a_spread(x) if x.name == "strike" else x for x in rules]
        allowed = ">= 0, unless the product is a European, a Digital or an arithmetic Asian"
        return [*rules, Rule("weights", weights, (weights >= 0).all(), allowed)]

    def warnings(self, market: Any) -> Iterator[str]:
        yield from super().warnings(market)
        is_a_note = isinstance(self.product.product, Autocallable)  # It has warnings of its own.
        if is_a_note or is_traced(market.spot) or self.is_spread():
            return
        strikes, levels = np.broadcast_arrays(self.terms()["strike"], self.level_at(market.spot))
        is_far = (strikes > 0) & ((strikes > _FAR**2 * levels) | (levels > _FAR**2 * strikes))
        for strike, level in zip(strikes[is_far][:1], levels[is_far], strict=False):
            yield f"in this {self.label()}, strike {strike:g} is far from the basket's {level:g}"

    def _for_a_spread(self, rule: Rule) -> Rule:
        return rule._replace(holds=rule.holds | (self.is_spread() & finite("", rule.value).holds))

    def _sum(self, log_spots: Array, long: bool) -> Array:
        xp, weights = namespace(self.product, log_spots), self._along(log_spots)
        return (xp.where((weights >= 0) == long, weights, 0.0) * xp.exp(log_spots)).sum(0)

    def log_level(self, log_spots: Array) -> Array:
        return namespace(self.product, log_spots).log(self._sum(log_spots, long=True))

    def is_spread(self) -> Mask:
        return (self.product.weights < 0).any()

    def as_one_spot(self, point: Point) -> Point:
        if not self._takes_spreads():
            return super().as_one_spot(point)
        # The common shock moves the short legs too, so a spread cannot integrate it out.
        point = select(self.is_spread(), point.drawn(), point)
        short = -self._sum(point.log_mean, long=False)
        return super().as_one_spot(point)._replace(short_legs=short[None])
