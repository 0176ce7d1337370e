"""A pricing request: a user's model, products and market, converted and checked once."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ivi_jax.market import Market, market_as_arrays
from ivi_jax.models import Dynamics, Model, model_as_arrays
from ivi_jax.products.base import Product
from ivi_jax.support.data import Numeric, is_traced, namespace, peek
from ivi_jax.support.errors import InputError
from ivi_jax.support.memory import require_memory
from ivi_jax.support.rules import all_hold, enforce, require_broadcastable, require_type

Products = Product | Sequence[Product]

_WORKSPACE = 128  # The fewest numbers that an engine holds for each price.


class Calendar(NamedTuple):
    """The dates to simulate. Each row of `dates` is a grid of its own, starting from time 0.

    For each product, `rows` says which grid each of its elements uses, and `columns` where in that
    grid its own dates are.
    """

    dates: Numeric
    rows: tuple[Numeric, ...] = ()
    columns: tuple[Numeric, ...] = ()

    def intervals(self) -> Numeric:
        """The time from each date's predecessor."""
        return namespace(self.dates).diff(self.dates, axis=-1, prepend=0.0)

    def times(self, index: int) -> Numeric:
        """The dates of the product at `index`, along the last axis."""
        return self.dates[self.rows[index][..., None], self.columns[index]]


class Request(NamedTuple):
    model: Model
    market: Market
    products: tuple[Product, ...]
    calendar: Calendar

    def needs_spot(self) -> bool:
        wanted = [product._needs_spot for product in self.products]
        return self.model.has_spot and (any(wanted) or not wanted)

    def dynamics(self) -> Dynamics:
        """The model's dynamics. Without a spot to simulate, its correlation plays no part."""
        dynamics = self.model._dynamics()
        return dynamics if self.needs_spot() else dynamics._replace(rho=0 * dynamics.rho)

    def alone(self, index: int, product: Product) -> "Request":
        """A request for `product` only, on the grid and dates of the product at `index`."""
        dates, rows, columns = self.calendar
        calendar = Calendar(dates, (rows[index],), (columns[index],))
        return self._replace(products=(product,), calendar=calendar)

    def watches_every_step(self) -> bool:
        return any(product._watches_every_step() for product in self.products)

    def valid(self) -> list[Numeric]:
        """For each product, the lanes whose inputs are all allowed."""
        shared = all_hold([*self.model._rules(), *self.market._rules()])
        if len(self.products) > 1:  # One bad date would shift the common grid.
            shared &= ((self.calendar.dates >= 0) & jnp.isfinite(self.calendar.dates)).all()
        return [shared & all_hold(product._rules()) for product in self.products]


def make_request(model: Model, product: Products, market: Market) -> Request:
    """Convert a user's arguments, raise on any bad concrete value, and lay out the dates."""
    model, market = model_as_arrays(model), market_as_arrays(market)
    enforce([*peek(model)._rules(), *peek(market)._rules()])
    listed = product if isinstance(product, list | tuple) else [product]
    if not listed:
        raise InputError("product must not be an empty list")
    products = tuple(product_as_arrays(item) for item in listed)
    for item in products:
        if item._needs_spot and not item._keeps_path and not model.has_spot:
            raise InputError(f"{item._label()} needs a spot: use Heston, not SquareRoot")
    prices = sum(math.prod(price_shape(item)) for item in products)
    require_memory(_WORKSPACE * prices, f"{prices:,} prices", "ask for fewer at a time")
    dates = [item._dates() for item in products]
    calendar = _own_grids(dates[0]) if len(dates) == 1 else _common_grid(dates)
    return Request(model, market, products, calendar)


def product_as_arrays(product: Any) -> Product:
    """Convert a user's product, and raise on any bad concrete value."""
    require_type("product", product, Product, "a product, such as European, or a list of them")
    converted: Product = product._as_arrays()
    price_shape(converted)
    enforce(peek(converted)._rules())
    return converted


def price_shape(product: Product) -> tuple[int, ...]:
    """The shape that a product's fields broadcast to."""
    return require_broadcastable(**{rule.name: rule.holds.shape for rule in product._rules()})


def like(product: Products, results: Sequence[Any]) -> Any:
    """Return a list of results for a list of products, and the one result otherwise."""
    return list(results) if isinstance(product, list | tuple) else results[0]


def _own_grids(dates: Numeric) -> Calendar:
    """One grid for each maturity of a single product."""
    batch, count = dates.shape[:-1], dates.shape[-1]
    grids = dates.reshape(-1, count)
    rows = np.arange(len(grids))
    if len(grids) > 1 and not is_traced(grids):
        distinct, inverse = np.unique(grids, axis=0, return_inverse=True)
        # The number of grids is a shape. Rounding it up spares most new maturities a compilation.
        size = -(-len(distinct) // 4) * 4 if len(distinct) > 1 else 1
        if size < len(grids):
            grids, rows = np.resize(distinct, (size, count)), inverse
    return Calendar(grids, (rows.reshape(batch),), (np.arange(count),))


def _common_grid(dates: list[Numeric]) -> Calendar:
    """One grid through the dates of all products."""
    xp = namespace(dates)
    flat = xp.concatenate([own.ravel() for own in dates])
    # Traced dates cannot be merged, so equal ones stay, an empty interval apart.
    grid = jnp.sort(flat) if is_traced(flat) else np.unique(flat)
    columns = tuple(xp.searchsorted(grid, own) for own in dates)
    return Calendar(grid[None], tuple(np.zeros((), int) for _ in dates), columns)
