"""Sums of products."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.checks.data import Array, Field, as_array, field, known_values, namespace
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import enforce, finite, within
from ivi_jax.products.base import Product, contract_of, position_of, product_as_arrays
from ivi_jax.products.machinery.book import Book, BookPosition, book_of

MOST_TRADES = 10_000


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


def trades_of(portfolio: Portfolio, assets: int = 1) -> tuple[list[Product], Array]:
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
        with within(f"products[{index}]"):
            if isinstance(item, Portfolio):
                own, inner = trades_of(item, assets)
            else:
                own, inner = [product_as_arrays(item, assets)], np.ones(1)
        trades += own
        owners += [index] * len(own)
        shares.append(inner)
    require_few_trades(len(trades))
    return trades, quantities[np.array(owners)] * namespace(shares).concatenate(shares)


def require_few_trades(count: int) -> None:
    if count > MOST_TRADES:
        raise InputError(f"{count:,} trades are over the limit of {MOST_TRADES:,}: split the book")


@position_of.register(Portfolio)
class _UnstackedPosition(BookPosition):
    @classmethod
    def converted(cls, product: Any, assets: int) -> Book:
        return book_of(*trades_of(product, assets))


def trade_by_trade(value: Callable[[Product], Any], product: Product) -> Any:
    """`value(product)`, for a pytree of prices that is best found for each trade on its own."""
    if not isinstance(product, Portfolio):
        return value(product)
    trades, quantities = trades_of(product)
    zeros = np.zeros(book_of(trades, quantities).shape)

    def widened(trade: Product) -> Product:
        terms = list(contract_of(trade).terms().items())[:1]
        return trade.replace(**{name: x + zeros for name, x in terms})

    parts = [value(widened(trade)) for trade in trades]
    return jax.tree.map(lambda *x: jnp.stack(x, -1) @ quantities, *parts)
