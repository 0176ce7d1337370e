"""Europeans as control variates for a book: simulated beside it, and known from the fit.

A learnt hedge leaves a trade the noise of its gamma and its vega, much of which they share. They
also take out what the simulation misses of the fitted surface, as a vega hedge would.
"""

from typing import Annotated

import numpy as np

from ivi_jax.calibration.refit import Fitted
from ivi_jax.checks.data import as_arrays
from ivi_jax.desk.scenarios.moves import Move, Smile
from ivi_jax.market import Market
from ivi_jax.montecarlo.estimators.controls import best_weights
from ivi_jax.products.european import European, TerminalOption

_SHARES_OF_LIFE = np.array([0.25, 0.5, 0.75, 1.0])
_SCORES = np.array([-1.7, -0.7, 0.0, 0.5, 1.0])  # Of the strikes, in deviations at the money.
_RIDGE = 1e-3  # The controls are many, and much alike.
_FARTHEST = 6.0  # The most that one path counts for, in 95th percentiles of a control's noise.


class Controls:
    """Out-of-the-money options. After a move they are valued as if the spot were today's."""

    def __init__(self, options: TerminalOption) -> None:
        self.options = options

    @classmethod
    def for_lives(cls, lives: np.ndarray, smile: Smile, market: Market) -> "Controls":
        """At four times, spread over the lives of a book's trades."""
        pooled = np.outer(lives, _SHARES_OF_LIFE)
        times = np.quantile(pooled, _SHARES_OF_LIFE, method="inverted_cdf")[:, None]
        forwards = np.asarray(market.forward(times))
        strikes = forwards * np.exp(_SCORES * smile(forwards, times) * np.sqrt(times))
        terms = np.broadcast_arrays(strikes, times, _SCORES >= 0)
        return cls(as_arrays(European(*map(np.ravel, terms))))

    def __len__(self) -> int:
        return len(self.options.strike)

    def each(self, elapsed: float) -> list[European]:
        """With maturities that count from `elapsed` years before today."""
        terms = self.options.strike, self.options.maturity + elapsed, self.options.is_call
        return [as_arrays(European(*own)) for own in zip(*terms, strict=True)]

    def prices(self, fitted: Fitted, move: Move) -> np.ndarray:
        options, ratio = self.options, np.exp(move.spot)
        moved = options.replace(
            strike=ratio * options.strike, maturity=move.clock(options.maturity)
        )
        return np.asarray(fitted.europeans(moved)) / ratio


def robust_weights(
    noise: Annotated[np.ndarray, "value path"], is_control: np.ndarray
) -> Annotated[np.ndarray, "value control"]:
    """`best_weights`, with the influence of each path capped.

    In a table's wings a path can run away. It would own the variance of every call, which would
    then get no weight, and leave in what the simulation misses of the surface.
    """
    noise = noise - np.median(noise, 1, keepdims=True)
    sizes = abs(noise[is_control])
    usual = np.quantile(sizes, 0.95, 1, keepdims=True)
    reach = (sizes / np.where(usual > 0, usual, np.inf)).max(0)
    noise = noise / np.maximum(reach / _FARTHEST, 1)
    return best_weights(noise, noise[is_control], _RIDGE).T
