"""A portfolio as the engines hold it: a `Book`, in which like trades are stacked.

Each stack is valued by one compiled loop, so compiling does not grow with the number of trades.
"""

import math
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Mask,
    Word,
    field,
    input_fields,
    is_given,
    is_traced,
    namespace,
    static,
)
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, all_hold, finite, require_broadcastable
from ivi_jax.market import Market
from ivi_jax.products.base import (
    MANY_DATES,
    Contract,
    OnTrade,
    Position,
    Product,
    Traits,
    contract_of,
    position_of,
)

MOST_DATES = 5_000


class Stack(NamedTuple):
    """Trades of one kind. Every array has a first axis of trades."""

    products: Any
    dates: Annotated[Array, "trade *element date"]  # Short schedules repeat their last.
    counts: Array  # Each trade's number of dates, before padding.
    quantities: Array
    places: Array  # Each trade's index in the portfolio.
    scales: Any = None
    """If the trades share one path: each one's multiple of the spot. At 0 it is skipped."""

    def trade(self, row: int) -> Contract[Any]:
        return contract_of(jax.tree.map(lambda x: x[row], self.products))


class Book(Product):
    """Stacked trades. An `itemised` price lists each trade times its quantity, then their sum."""

    stacks: tuple[Stack, ...] = field(default=(), tree=True)
    valid: Any = field(default=np.True_, tree=True)
    shape: tuple[int, ...] = static(default=())
    itemised: bool = static(default=False)


def book_of(trades: list[Product], quantities: Array) -> Book:
    """Stack products that are already checked."""
    contracts = [contract_of(trade) for trade in trades]
    shapes = {each.shape(): f"products[{i}]" for i, each in reversed(list(enumerate(contracts)))}
    shape = require_broadcastable(**{name: own for own, name in shapes.items()})
    traced = [
        rule.as_a_whole() for x in contracts if is_traced(x.product) for rule in x.all_rules()
    ]
    groups: dict[Any, list[tuple[int, Contract[Any]]]] = {}
    for place, contract in enumerate(contracts):
        own = contract.shape()
        terms = {name: x + np.zeros(own) for name, x in contract.terms().items()}
        general = contract_of(contract_of(contract.with_terms(terms)).general())
        groups.setdefault(_kind(general, place), []).append((place, general))
    stacks = tuple(_stack(group, quantities) for group in sorted(groups.values(), key=_in_order))
    if not is_traced(dates := [stack.dates for stack in stacks]):
        count = len(np.unique(np.concatenate([own.ravel() for own in dates])))
        if count > MOST_DATES:
            raise InputError(
                f"{count:,} different dates are over the limit of {MOST_DATES:,}: split the book"
            )
    valid: Mask = all_hold([*traced, finite("quantities", quantities).as_a_whole()])
    return Book(stacks, valid, shape)


def _kind(contract: Contract[Any], place: int) -> Any:
    """The key that a stack's trades share. Each `Payoff` is judged alone, so stacked alone."""
    product, inner = contract.product, contract.unwrapped()
    if inner is not contract:
        return type(product), _kind(inner, place)
    statics = [x for name, x in vars(product).items() if name not in input_fields(product)]
    present = [is_given(getattr(product, name)) for name in contract.distinct]
    statics += [x for x in input_fields(product).values() if isinstance(x, Word)]
    is_long = contract.dates().shape[-1] > MANY_DATES  # Short ones are not padded that far.
    alone = place if contract.traits().keeps_path else None
    return type(product), *statics, *present, contract.shape(), is_long, alone


def _in_order(group: list[tuple[int, Contract[Any]]]) -> str:
    """A sort key for stacks, so that the same kinds in another order do not compile again."""
    return repr(_kind(group[0][1], group[0][0]))


def _stack(group: list[tuple[int, Contract[Any]]], quantities: Array) -> Stack:
    places, contracts = np.array([x[0] for x in group]), [x[1] for x in group]
    first, dates = contracts[0], [contract.dates() for contract in contracts]
    if first.traits().keeps_path:
        products = jax.tree.map(lambda x: x[None], first.product)
    else:
        products = _stacked([contract.product for contract in contracts])
    counts = np.array([own.shape[-1] for own in dates])
    return Stack(products, _padded(dates, True), counts, quantities[places], places)


def _stacked(products: list[Product]) -> Product:
    def field_of_all(name: str, column: list[Any]) -> Any:
        if isinstance(column[0], Product):
            return _stacked(column)
        if isinstance(column[0], Word):
            return column[0]
        return _padded(column, name in contract_of(products[0]).by_date())

    columns = {name: [getattr(x, name) for x in products] for name in input_fields(products[0])}
    given = {name: column for name, column in columns.items() if any(map(is_given, column))}
    return products[0].replace(**{name: field_of_all(name, x) for name, x in given.items()})


def _padded(values: list[Any], repeats: bool) -> Array:
    """Stack `values`. Short ones end in zeros or `repeats` of their last; missing ones are 0."""
    xp, shape = namespace(values), max(x.shape for x in values if is_given(x))

    def full(x: Any) -> Any:
        if not is_given(x) or x.shape == shape:
            return x if is_given(x) else np.zeros(shape)
        extra = [(0, size - own) for size, own in zip(shape, x.shape, strict=True)]
        return xp.pad(x, extra, "edge" if repeats else "constant")

    return xp.stack(list(map(full, values)))


@position_of.register(Book)
class BookPosition(Position[Book]):
    @classmethod
    def converted(cls, product: Book, assets: int) -> Book:
        return product

    def label(self) -> str:
        return "Portfolio"

    def all_rules(self) -> list[Rule]:
        valid = self.product.valid
        return [Rule("products", valid, valid, "valid")]

    def all_dates(self) -> tuple[Array, ...]:
        return tuple(stack.dates for stack in self.product.stacks)

    def _count(self) -> int:
        return sum(len(stack.counts) for stack in self.product.stacks)

    def shape(self) -> tuple[int, ...]:
        return (self._count() + 1,) if self.product.itemised else self.product.shape

    def width(self) -> int:
        return self._count() * math.prod(self.product.shape)

    def members(self) -> list[Contract[Any]]:
        return [stack.trade(0) for stack in self.product.stacks]

    def stacked_members(self) -> list[Contract[Any]]:
        return [contract_of(stack.products) for stack in self.product.stacks]

    def trades(self, legs: Any) -> Iterator[tuple[str, Contract[Any], Array]]:
        for stack, stacked_legs in zip(self.product.stacks, legs, strict=True):
            for row, (place, count) in enumerate(zip(stack.places, stack.counts, strict=True)):
                name = f"trade {place + 1} of the Portfolio"
                yield name, stack.trade(row), stacked_legs[row, ..., :count]

    def map_trades(self, function: OnTrade, legs: Any) -> list[Any]:
        """`function` gets -1 as the leg of a date that only pads a schedule."""

        def on_trade(given: Any) -> Any:
            product, legs, scale = given
            if scale is None:
                return function(contract_of(product), legs, 1.0)
            work = jax.jit(lambda: function(contract_of(product), legs, scale))  # Traced once.
            zeros = jax.tree.map(jnp.zeros_like, work.eval_shape())
            return jax.lax.cond(scale > 0, work, lambda: zeros)

        def on_stack(stack: Stack, legs: Array) -> Any:
            date = jnp.arange(legs.shape[-1])
            counts = stack.counts.reshape(-1, *[1] * (legs.ndim - 1))
            legs = jnp.where((date < counts - 1) | (date == date[-1]), legs, -1)
            each = stack.products, legs, stack.scales
            return jax.lax.map(jax.checkpoint(on_trade, prevent_cse=False), each)

        return list(map(on_stack, self.product.stacks, legs))

    def with_members(self, products: list[Product]) -> Book:
        pairs = zip(self.product.stacks, products, strict=True)
        return self.product.replace(stacks=tuple(stack._replace(products=x) for stack, x in pairs))

    def traits(self) -> Traits:
        each = [member.traits() for member in self.members()]
        flags = "graded", "needs_spot", "watches_every_step", "feels_heavy_tails"
        merged: dict[str, Any] = {name: any(getattr(own, name) for own in each) for name in flags}
        merged["shares_path"] = self.product.stacks[0].scales is not None
        return Traits(steps=max(own.steps for own in each), by_trade=True, **merged)

    def smooth_range(self, spot: Array) -> Array:
        least = jax.vmap(lambda product: jnp.min(contract_of(product).smooth_range(spot)))
        return jnp.concatenate([least(stack.products) for stack in self.product.stacks]).min()

    def floored(self, price: Array, market: Market) -> Array | None:
        """A concrete, itemised `price` with each trade floored. None if it is not itemised."""
        if not self.product.itemised:
            return None
        rows = np.array(price)
        for stack, member in zip(self.product.stacks, self.stacked_members(), strict=True):
            each = rows[stack.places] / np.where(stack.quantities == 0, 1.0, stack.quantities)
            if (lifted := member.floored(each, market)) is not None:
                lifts = stack.quantities * (lifted - each)
                rows[stack.places] += lifts
                rows[-1] += lifts.sum()
        return rows

    def total(self, values: list[Annotated[jax.Array, "trade *element path"]]) -> jax.Array:
        """The book's value on each path, from the values of each stack's trades."""
        book, paths = self.product, values[0].shape[-1]
        pairs = zip(book.stacks, values, strict=True)
        parts = [x * stack.quantities.reshape(-1, *[1] * (x.ndim - 1)) for stack, x in pairs]
        total = sum((part.sum(0) for part in parts), jnp.zeros((*book.shape, paths)))
        return self.listed(parts, total)

    def listed(self, parts: list[jax.Array], total: jax.Array) -> jax.Array:
        """`total`, after the trades' `parts` in the portfolio's order if the book is itemised."""
        if not self.product.itemised:
            return total
        order = jnp.argsort(jnp.concatenate([stack.places for stack in self.product.stacks]))
        return jnp.concatenate([jnp.concatenate(parts)[order], total[None]])
