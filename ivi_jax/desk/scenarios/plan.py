"""A plan of revaluations, so that all the results that a report needs share runs and cores."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from ivi_jax.desk.scenarios.moves import Move
from ivi_jax.desk.scenarios.revaluation import Revaluation, Run
from ivi_jax.desk.scenarios.shared_paths import Values
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.products.base import contract_of
from ivi_jax.runtime.progress import Say

Batches = Annotated[np.ndarray, "trade batch"]
Later = Callable[[], Batches]
"""Gives the values of a book's parts, once their plan has been evaluated."""


class Sampled(NamedTuple):
    """A value or a Greek for one unit of each trade, as estimated by each batch of paths."""

    batches: Batches
    bias: Annotated[np.ndarray, "trade 1"]  # The estimated bias from the bumps, with its sign.

    @classmethod
    def unbiased(cls, batches: Batches) -> "Sampled":
        return cls(batches, np.zeros((len(batches), 1)))

    def mapped(self, linear: Callable[[np.ndarray], np.ndarray]) -> "Sampled":
        return Sampled(*map(linear, self))

    def estimate(self) -> Estimate[np.ndarray]:
        """The mean over batches. Its error is the standard error and the bias, in quadrature."""
        count, spread = self.batches.shape[-1], self.batches - self.batches[..., :1]
        noise = spread.std(-1, ddof=1) / np.sqrt(count)
        return Estimate(self.batches.mean(-1), np.hypot(noise, self.bias[..., 0]))


class Plan:
    """Collects the scenarios that are wanted, so that `evaluate` runs each distinct move once."""

    def __init__(self, book: Revaluation) -> None:
        self.book = book
        self._moves: list[Move] = []
        self._scales: list[list[np.ndarray]] = []
        self._values: list[Values] = []

    def at(self, move: Move, scales: np.ndarray | float = 1.0) -> Later:
        """Ask for each part's value after `move`, at `scales` times the spot. 0 skips a part."""
        if move not in self._moves:
            self._moves.append(move)
            self._scales.append([])
        run, scales = self._moves.index(move), scales + np.zeros(len(self.book.parts))
        columns = self._scales[run]
        for column, taken in enumerate(columns):
            if ((taken == scales) | (taken == 0) | (scales == 0)).all():
                columns[column] = np.maximum(taken, scales)
                break
        else:
            column = len(columns)
            columns.append(scales)
        return lambda: np.where(scales[:, None] > 0, self._values[run][:, column], 0.0)

    def each_at(self, moves: list[Move]) -> Later:
        """Ask for each part's value after its own one of `moves`."""
        numbers: dict[Move, int] = {}
        own = np.array([numbers.setdefault(move, len(numbers)) for move in moves])
        each = [self.at(move, own == number) for move, number in numbers.items()]
        return lambda: np.sum([later() for later in each], 0)

    def evaluate(self, say: Say) -> None:
        runs = [
            Run(move, np.stack(x, 1)) for move, x in zip(self._moves, self._scales, strict=True)
        ]
        self._values = self.book.values(runs, say)

    def values(self, later: Later, move: Move, scale: float) -> Sampled:
        """Each trade's value from `later`, lifted to any lower bound that holds in every model.

        `move` and `scale` are those that `later` was asked for with. They give the bound's market.
        """
        book, market = self.book, move.market(self.book.refit.market)
        batches, market = book.by_trade(later()), market.replace(spot=scale * market.spot)
        for own, trade in zip(batches, book.trades, strict=True):
            if lifted := contract_of(trade).floored(own.mean(), market):
                own += lifted - own.mean()
        return Sampled.unbiased(batches)
