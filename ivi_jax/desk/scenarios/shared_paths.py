"""One simulation for all the trades of a book, each at several multiples of the spot."""

import math
import threading
from collections.abc import Iterator
from typing import Annotated, Any, cast

import jax
import numpy as np

from ivi_jax.calibration.refit import Fitted
from ivi_jax.checks.errors import InputError
from ivi_jax.desk.scenarios.controls import Controls, robust_weights
from ivi_jax.desk.scenarios.moves import Move, Smile, with_dividends_like
from ivi_jax.market import DAY, Market
from ivi_jax.models.base import Model
from ivi_jax.montecarlo.estimators.estimator import batches_of_values
from ivi_jax.montecarlo.paths.policies import with_policies
from ivi_jax.montecarlo.random.noise import seed_of
from ivi_jax.montecarlo.settings import set_up
from ivi_jax.products.base import Product, contract_of
from ivi_jax.products.machinery.book import Book, Stack, book_of
from ivi_jax.request.request import Request
from ivi_jax.request.step_limits import require_admissible

Scales = Annotated[np.ndarray, "trade node"]
"""The multiples of the spot at which to value each trade. A node is a column. 0 skips a value."""

Values = Annotated[np.ndarray, "trade node batch"]
"""The value of one unit of each trade. Batches are independent, and all runs share their draws."""

_MOST_ROWS = 512  # The most values in one pass over the paths: each hedge's pilot needs memory.


class SharedPaths:
    """Simulates a book after each move. Its control variates: a learnt hedge, then `Controls`."""

    def __init__(
        self,
        key: jax.Array,
        today: Fitted,
        smile: Smile,
        trades: list[Product],
        options: dict[str, Any],
        elapsed: float,
    ) -> None:
        if options.get("extrapolate") or options.get("control") not in (None, "hedge"):
            raise InputError("sticky strike and moneyness take no extrapolate and no other control")
        # With no trades, the options are still checked.
        last_dates = [contract_of(trade).dates()[-1] for trade in trades] or [elapsed + DAY]
        lives = np.clip(np.array(last_dates) - elapsed, 0, today.priced_until)
        self.controls = Controls.for_lives(lives, smile, today.market)
        rows = [*trades, *self.controls.each(elapsed)]
        book = book_of(rows, np.ones(len(rows))).replace(itemised=True)
        options = options | {"control": "hedge"}
        request, self.settings = set_up(today.model, book, today.market, **options)
        if self.settings.stepper.is_exact:
            raise InputError('the draws of scheme "exact" jump as the market moves: use "ivi"')
        self.key, self.request = key, request.with_dates_nearer(elapsed) if elapsed else request
        self._lock, self._with_todays_policies = threading.Lock(), cast(Book | None, None)

    def values(self, move: Move, fitted: Fitted, scales: Scales, nodes: int) -> Values:
        """Each trade's values at its `scales`, after `move`, under the model `fitted` to that.

        `nodes` is the most columns of `scales` in any call, so that all share one compiled program.
        """
        request, count = self._moved(move, fitted.model, fitted.market), len(scales)
        of_controls = np.outer(self.controls.scales(move), np.eye(1, scales.shape[1]))
        scales = np.vstack([scales, of_controls])
        if move.is_bump:
            request = request._replace(products=(self._with_policies(count, nodes),))
        found = []
        for trades, columns, part in self._in_parts(request, scales, nodes):
            means, noise = batches_of_values(self.key, self._exercisable(part), self.settings)
            found.append([x[: len(trades)][trades >= 0] for x in (trades, columns, means, noise)])
        trades, columns, means, noise = map(np.concatenate, zip(*found, strict=True))
        is_control = trades >= count
        known = self.controls.prices(fitted, move)[trades[is_control] - count]
        misses = means[is_control] - known[:, None]
        means -= robust_weights(noise, is_control) @ misses
        values = np.zeros((*scales.shape, means.shape[1]))
        values[trades, columns] = means
        return values[:count]

    def _moved(self, move: Move, model: Model, market: Market) -> Request:
        """The request after `move`, on today's legs, so that each takes the same random numbers.

        The legs that only pad the grid after its last date are dropped.
        """
        schedule, grid = self.request.schedule, self.request.grid
        grid = grid.replace(ends=move.clock(grid.ends[:, : grid.places.max() + 1]), replaced=None)
        schedule = schedule._replace(dates=move.clock(schedule.dates))
        market = with_dividends_like(market, self.request.market)
        request = Request(model, market, self.request.products, schedule, grid)
        require_admissible(request, self.settings.stepper)
        return request

    def _exercisable(self, request: Request) -> Request:
        products = with_policies(seed_of(self.key), request, self.settings.stepper)
        return request._replace(products=products)

    def _with_policies(self, trades: int, nodes: int) -> Book:
        """The book with today's exercise policies, which the first thread to ask fits."""
        with self._lock:
            if self._with_todays_policies is None:
                today = self._moved(Move(), self.request.model, Move().market(self.request.market))
                every_trade = np.ones((trades + len(self.controls), 1))
                parts = (part for *_, part in self._in_parts(today, every_trade, nodes))
                each = [_book(x).stacks for x in (today, *map(self._exercisable, parts))]
                self._with_todays_policies = _book(today).replace(stacks=tuple(map(_joined, *each)))
            return self._with_todays_policies

    def _in_parts(self, request: Request, scales: Scales, nodes: int) -> Iterator[Any]:
        """Split the wanted values into passes that fit in memory, as `_of_sizes` yields them.

        A pass has a row for each node of a trade, as far as memory allows, and one for a control.
        """
        stacks, trades = _book(request).stacks, len(scales) - len(self.controls)
        share = min(nodes, _MOST_ROWS / trades)
        sizes = [math.ceil(len(x.places) * (share if x.places[0] < trades else 1)) for x in stacks]
        return _of_sizes(request, scales, np.array(sizes))


def _book(request: Request) -> Book:
    return cast(Book, request.products[0])


def _joined(whole: Stack, *parts: Stack) -> Stack:
    def join(*rows: np.ndarray) -> np.ndarray:
        return np.concatenate(rows)[: len(whole.places)]

    return whole._replace(products=jax.tree.map(join, *(part.products for part in parts)))


def _of_sizes(
    request: Request, scales: Scales, sizes: np.ndarray
) -> Iterator[tuple[Any, Any, Request]]:
    """Yield requests whose stacks have these `sizes`, and in all a row for each non-zero scale.

    Each item is (each row's trade, each row's node, the request). A padding row's trade is -1.
    """
    book, (columns,) = _book(request), request.schedule.columns
    wanted = [np.argwhere(scales[stack.places]) for stack in book.stacks]
    places = np.split(np.arange(sizes.sum()), sizes.cumsum()[:-1])
    for part in range(max(-(-len(own) // size) for own, size in zip(wanted, sizes, strict=True))):
        stacks, dates, owners = [], [], []
        for stack, own_dates, pairs, own in zip(book.stacks, columns, wanted, places, strict=True):
            pairs = pairs[part * len(own) : (part + 1) * len(own)]
            rows, node = np.pad(pairs, ((0, len(own) - len(pairs)), (0, 0))).T
            chosen = jax.tree.map(lambda x, rows=rows: x[rows], stack)
            is_used = np.arange(len(own)) < len(pairs)
            stacks.append(chosen._replace(places=own, scales=scales[chosen.places, node] * is_used))
            dates.append(own_dates[rows])
            owners.append([np.where(is_used, chosen.places, -1), node])
        schedule = request.schedule._replace(columns=(tuple(dates),))
        products = (book.replace(stacks=tuple(stacks)),)
        trades, own_nodes = np.hstack(owners)
        yield trades, own_nodes, request._replace(products=products, schedule=schedule)
