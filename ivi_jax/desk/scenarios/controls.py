"""Europeans as control variates for a book: simulated beside it, and known from the fit.

After its learnt hedge, a trade keeps the noise of its gamma and vega, which Europeans largely
share. They also take out what the simulation misses of the fitted surface, as a vega hedge would.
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
_SCORES = np.array([-1.7, -0.7, 0.0, 0.5, 1.0, 1.5])  # Log(strike / forward), in ATM deviations.
_RIDGE = 1e-3  # Regularises the regression, since the controls are many and nearly collinear.
_SLIDE = 0.7  # How far the spot may move from the controls' strikes, in ATM deviations.
_FARTHEST = 6.0  # A path is scaled down to keep each control within this many 95th percentiles.


class Controls:
    """The control variates: Europeans that are out of the money today."""

    def __init__(self, options: TerminalOption, deviations: np.ndarray) -> None:
        self.options, self._deviations = options, deviations

    @classmethod
    def for_lives(cls, lives: np.ndarray, smile: Smile, market: Market) -> "Controls":
        """Six strikes at each of four maturities, spread over the trades' remaining `lives`."""
        pooled = np.outer(lives, _SHARES_OF_LIFE)
        times = np.quantile(pooled, _SHARES_OF_LIFE, method="inverted_cdf")[:, None]
        forwards = np.asarray(market.forward(times))
        deviations = smile(forwards, times) * np.sqrt(times)
        terms = forwards * np.exp(_SCORES * deviations), times, _SCORES >= 0, deviations
        *terms_of_options, deviations = map(np.ravel, np.broadcast_arrays(*terms))
        return cls(as_arrays(European(*terms_of_options)), deviations)

    def __len__(self) -> int:
        return len(self.options.strike)

    def each(self, elapsed: float) -> list[European]:
        """The options one by one, with maturities that count from `elapsed` years before today."""
        terms = self.options.strike, self.options.maturity + elapsed, self.options.is_call
        return [as_arrays(European(*own)) for own in zip(*terms, strict=True)]

    def scales(self, move: Move) -> np.ndarray:
        """The multiple of the moved spot at which each is valued.

        Under sticky strike it is 1 until the spot has moved by `_SLIDE` deviations: its strike
        stays, as a trade's does, so the two have the same errors in delta and gamma. Beyond that it
        follows the spot, or few paths might end in the money. Under moneyness it always does.
        """
        farthest = min(move.reach, _SLIDE) * self._deviations
        return np.asarray(np.exp(np.clip(move.spot, -farthest, farthest) - move.spot))

    def prices(self, fitted: Fitted, move: Move) -> np.ndarray:
        options, scales = self.options, self.scales(move)
        moved = options.replace(
            strike=options.strike / scales, maturity=move.clock(options.maturity)
        )
        return np.asarray(scales * fitted.europeans(moved))


def robust_weights(
    noise: Annotated[np.ndarray, "value path"], is_control: np.ndarray
) -> Annotated[np.ndarray, "value control"]:
    """The control variates' regression weights (`best_weights`), with each path's influence capped.

    In a local vol's wings a path can run away, and dominate the variance of every call. The calls
    would then get no weight, and not correct what the simulation misses of the surface.
    """
    noise = noise - np.median(noise, 1, keepdims=True)
    sizes = abs(noise[is_control])
    usual = np.quantile(sizes, 0.95, 1, keepdims=True)
    reach = (sizes / np.where(usual > 0, usual, np.inf)).max(0)
    noise = noise / np.maximum(reach / _FARTHEST, 1)
    return best_weights(noise, noise[is_control], _RIDGE).T
