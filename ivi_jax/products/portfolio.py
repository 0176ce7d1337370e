"""Sums of products. The engines hold one as a `Book`, in which like trades are stacked."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import (
    Array,
    Field,
    Mask,
    as_array,
    field,
    input_fields,
    is_given,
    is_traced,
    known_values,
    namespace,
    static,
)
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import Rule, all_hold, enforce, finite, require_broadcastable
from ivi_jax.products.base import Contract, Product, Traits, contract_of, product_as_arrays
from ivi_jax.products.point import Point

MOST_TRADES, MOST_DATES = 10_000, 5_000
_FEW_DATES = 32  # Schedules up to this long are padded to one length, and longer ones to another.


class Portfolio(Product):
    """The sum of `products`, each times its number in `quantities`, on one set of paths.

    Its error bar is the sum's own. The prices of its products broadcast together. Without `steps`,
    its grid is at each time as fine as any live trade's own. It holds at most 10,000 products,
    with 5,000 different dates.

    Args:
        products: A list of products of any kinds.
        quantities: A number for each, negative if it is sold.

    Example:
        >>> calls = [ivi.European(100.0, 1.0), ivi.European(110.0, 1.0)]
        >>> spread = ivi.Portfolio(calls, quantities=[1, -1])
        >>> print(round(float(ivi.fourier_price(model, spread, market)), 2))
        4.92
    """

    products: Sequence[Product] = dataclasses.field(metadata={"tree": True})
    quantities: Field = field(default=dataclasses.MISSING)


class Stack(NamedTuple):
    """Trades of one kind. Every array has a first axis of them."""

    products: Any
    dates: Annotated[Array, "trade *element date"]  # Short schedules repeat their last.
    counts: Array  # Of each one's own dates.
    quantities: Array
    positions: Array  # In the portfolio.


class Book(Product):
    """If `itemised`, its price lists each trade times its quantity, and then their total."""

    stacks: tuple[Stack, ...] = field(default=(), tree=True)
    valid: Any = field(default=np.True_, tree=True)
    shape: tuple[int, ...] = static(default=())
    itemised: bool = static(default=False)


def positions_of(portfolio: Portfolio) -> tuple[list[Product], Array]:
    """Its checked products and their quantities, with inner portfolios opened up."""
    listed = portfolio.products
    if not isinstance(listed, list | tuple) or not listed:
        raise InputError(f"products must be a non-empty list of products, got {listed!r:.60}")
    require_few_trades(len(listed))
    quantities = as_array(portfolio.quantities, "quantities")
    if quantities.shape != (len(listed),):
        raise InputError(
            f"quantities must hold one number for each of the {len(listed)} products, got shape "
            f"{quantities.shape}"
        )
    enforce([finite("quantities", known_values(quantities))])
    trades: list[Product] = []
    owners: list[int] = []
    shares: list[Array] = []
    for index, item in enumerate(listed):
        try:
            is_nested = isinstance(item, Portfolio)
            own, inner = (
                positions_of(item) if is_nested else ([product_as_arrays(item)], np.ones(1))
            )
        except InputError as error:
            raise InputError(f"products[{index}]: {error}") from None
        trades += own
        owners += [index] * len(own)
        shares.append(inner)
    require_few_trades(len(trades))
    return trades, quantities[np.array(owners)] * namespace(shares).concatenate(shares)


def require_few_trades(count: int) -> None:
    if count > MOST_TRADES:
        raise InputError(f"{count:,} trades are over the limit of {MOST_TRADES:,}: split the book")


def _book(portfolio: Portfolio) -> Book:
    trades, quantities = positions_of(portfolio)
    contracts = [contract_of(trade) for trade in trades]
    shapes = {each.shape(): f"products[{i}]" for i, each in reversed(list(enumerate(contracts)))}
    shape = require_broadcastable(**{name: own for own, name in shapes.items()})
    traced = [
        rule.as_a_whole() for x in contracts if is_traced(x.product) for rule in x.all_rules()
    ]
    groups: dict[Any, list[tuple[int, Contract[Any]]]] = {}
    for position, contract in enumerate(contracts):
        own = contract.shape()
        terms = {name: x + np.zeros(own) for name, x in contract.terms().items()}
        general = contract_of(contract_of(contract.product.replace(**terms)).general())
        groups.setdefault(_kind(general, position), []).append((position, general))
    stacks = tuple(_stack(group, quantities) for group in sorted(groups.values(), key=_in_order))
    if not is_traced(dates := [stack.dates for stack in stacks]):
        count = len(np.unique(np.concatenate([own.ravel() for own in dates])))
        if count > MOST_DATES:
            raise InputError(
                f"{count:,} different dates are over the limit of {MOST_DATES:,}: split the book"
            )
    valid: Mask = all_hold([*traced, finite("quantities", quantities).as_a_whole()])
    return Book(stacks, valid, shape)


def _kind(contract: Contract[Any], position: int) -> Any:
    """What trades of one stack have in common. A user's function is judged, and so kept, alone."""
    product = contract.product
    statics = [x for name, x in vars(product).items() if name not in input_fields(product)]
    present = [is_given(getattr(product, name)) for name in contract.distinct]
    is_long = contract.dates().shape[-1] > _FEW_DATES
    alone = position if contract.traits().keeps_path else None
    return type(product), *statics, *present, contract.shape(), is_long, alone


def _in_order(group: list[tuple[int, Contract[Any]]]) -> str:
    """The same kinds in another order then compile no second time."""
    return repr(_kind(group[0][1], group[0][0]))


def _stack(group: list[tuple[int, Contract[Any]]], quantities: Array) -> Stack:
    positions, contracts = np.array([x[0] for x in group]), [x[1] for x in group]
    first, dates = contracts[0], [contract.dates() for contract in contracts]
    if first.traits().keeps_path:
        products = jax.tree.map(lambda x: x[None], first.product)
    else:
        columns = {
            n: [getattr(x.product, n) for x in contracts] for n in input_fields(first.product)
        }
        given = {name: column for name, column in columns.items() if any(map(is_given, column))}
        products = first.product.replace(
            **{n: _padded(x, n == first.schedule) for n, x in given.items()}
        )
    counts = np.array([own.shape[-1] for own in dates])
    return Stack(products, _padded(dates, True), counts, quantities[positions], positions)


def _padded(values: list[Any], repeats: bool) -> Array:
    """Stacked. Short ones end in zeros or in `repeats` of their last, and missing ones are 0."""
    xp, shape = namespace(values), max(x.shape for x in values if is_given(x))

    def full(x: Any) -> Any:
        if not is_given(x) or x.shape == shape:
            return x if is_given(x) else np.zeros(shape)
        extra = [(0, size - own) for size, own in zip(shape, x.shape, strict=True)]
        return xp.pad(x, extra, "edge" if repeats else "constant")

    return xp.stack(list(map(full, values)))


@contract_of.register(Portfolio)
@contract_of.register(Book)
class BookContract(Contract[Book]):
    """The engines value its members, and it adds them up."""

    elementwise = ()

    @classmethod
    def converted(cls, product: Any) -> Book:
        return product if isinstance(product, Book) else _book(product)

    def label(self) -> str:
        return "Portfolio"

    def rules(self) -> list[Rule]:
        valid = self.product.valid
        return [Rule("products", valid, valid, "valid")]

    def count(self) -> int:
        return sum(len(stack.counts) for stack in self.product.stacks)

    def shape(self) -> tuple[int, ...]:
        return (self.count() + 1,) if self.product.itemised else self.product.shape

    def width(self) -> int:
        return self.count() * math.prod(self.product.shape)

    def dates(self) -> Array:
        raise TypeError("each stack of a book has its own dates")

    def all_dates(self) -> tuple[Array, ...]:
        return tuple(stack.dates for stack in self.product.stacks)

    def members(self) -> list[Contract[Any]]:
        firsts = jax.tree.map(lambda x: x[0], [stack.products for stack in self.product.stacks])
        return list(map(contract_of, firsts))

    def stacked_members(self) -> list[Contract[Any]]:
        return [contract_of(stack.products) for stack in self.product.stacks]

    def traits(self) -> Traits:
        each = [member.traits() for member in self.members()]
        flags = "graded", "needs_spot", "watches_every_step", "feels_heavy_tails"
        merged: dict[str, Any] = {name: any(getattr(own, name) for own in each) for name in flags}
        return Traits(steps=max(own.steps for own in each), **merged)

    def room(self, spot: Array) -> Array:
        least = jax.vmap(lambda product: jnp.min(contract_of(product).room(spot)))
        return jnp.concatenate([least(stack.products) for stack in self.product.stacks]).min()

    def settle(self, state: Any, before: Point, now: Point) -> jax.Array:
        raise TypeError("each trade of a book settles for itself")

    def total(self, values: list[Annotated[jax.Array, "trade *element path"]]) -> jax.Array:
        book, paths = self.product, values[0].shape[-1]
        pairs = zip(book.stacks, values, strict=True)
        parts = [x * stack.quantities.reshape(-1, *[1] * (x.ndim - 1)) for stack, x in pairs]
        total = sum((part.sum(0) for part in parts), jnp.zeros((*book.shape, paths)))
        if not book.itemised:
            return total
        order = jnp.argsort(jnp.concatenate([stack.positions for stack in book.stacks]))
        return jnp.concatenate([jnp.concatenate(parts)[order], total[None]])
