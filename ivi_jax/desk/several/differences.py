"""The Greeks of trades on several assets: differences of their values between scenarios."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ivi_jax.checks.errors import warn
from ivi_jax.desk.scenarios.differences import (
    NARROWEST,
    REACH,
    VOL_SHARE,
    WIDEST,
    cash_bump,
    central_slope,
    extrapolated,
    rate_bump,
    theta_moves,
)
from ivi_jax.desk.scenarios.moves import Move, spot_move
from ivi_jax.desk.scenarios.plan import Batches, Sampled
from ivi_jax.desk.several.revaluation import JointRevaluation, Scenario
from ivi_jax.market import DAY
from ivi_jax.runtime.progress import Say

Label = tuple[Any, ...]
"""A Greek's name, and the indices of the assets that it concerns: ("gamma", 0, 2)."""

_SHARE = 0.22  # The narrower of the spot's two bumps, as a share of the trades' leeway.
_CORRELATION_BUMP, _LEAST_BUMP = 0.05, 1e-4
_CLOSEST = 0.3  # However alike two assets are, their bumps keep this share of their width.


def joint_greeks(book: JointRevaluation, say: Say) -> dict[Label, Sampled]:
    """Each trade's price and Greeks, for a change of 1. Pairs come once, in the assets' order."""
    differences = _Differences(book)
    planned = dict(differences.planned())
    differences.values = book.values(differences.scenarios, say)
    return {label: find() for label, find in planned.items()}


class _Differences:
    def __init__(self, book: JointRevaluation) -> None:
        self.book, self.count = book, len(book.refits)
        self.scenarios: list[Scenario] = []
        self.values: dict[Scenario, Batches] = {}
        self.vols, self.spots = book.vols_at_the_money(), book.request.market.spot
        leeways = [[x.leeway(book.request.market, vol) for x in book.trades] for vol in self.vols]
        self.spot_leeways, self.time_leeways = np.min(leeways, 1).T
        # A price also bends where one spot passes another, the sooner the more alike they are.
        likeness = (book.correlation - 2 * np.eye(self.count)).max(1).clip(max=1)
        self.spot_leeways *= np.clip(np.sqrt(2 - 2 * likeness), _CLOSEST, 1)
        self.widths = np.clip(_SHARE * self.spot_leeways, NARROWEST, WIDEST)
        self.price = self._at({})

    def planned(self) -> Iterator[tuple[Label, Callable[[], Sampled]]]:
        yield ("price",), lambda: Sampled.unbiased(self.book.prices())
        for asset in range(self.count):
            yield ("delta", asset), self._delta(asset)
            bump = VOL_SHARE * self.vols[asset]
            up, down = ({asset: Move(vol=x)} for x in (bump, -bump))
            yield ("vega", asset), self._slope(up, down, 2 * bump)
            if (market := self.book.refits[asset].market).cash_dividends:
                bump = cash_bump(market, self.vols[asset])
                up, down = ({asset: Move(cash_dividends=x)} for x in (bump, -bump))
                yield ("cash_dividends", asset), self._slope(up, down, 2 * bump)
        for pair in itertools.combinations_with_replacement(range(self.count), 2):
            yield ("gamma", *pair), self._gamma(*pair)
        for pair in itertools.combinations(range(self.count), 2):
            yield ("correlation", *pair), self._in_correlation(pair)
        each = zip(self.book.refits, self.time_leeways, strict=True)
        leeway = np.min([refit.compressible(time[None]) for refit, time in each], 0)
        (later,), (earlier,), (span,) = theta_moves(leeway)
        yield ("theta",), self._slope(self._for_all(later), self._for_all(earlier), span, DAY / 2)
        bump = rate_bump(self.vols, self.book.horizon)
        up, down = (self._for_all(Move(rate=x)) for x in (bump, -bump))
        yield ("rho",), self._slope(up, down, 2 * bump)

    def _for_all(self, move: Move) -> dict[int, Move]:
        return dict.fromkeys(range(self.count), move)

    def _at(self, moves: dict[int, Move], **more: Any) -> Callable[[], Batches]:
        scenario = Scenario(tuple(moves.get(i, Move()) for i in range(self.count)), **more)
        self.scenarios.append(scenario)
        return lambda: self.values[scenario]

    def _slope(
        self, up: dict[int, Move], down: dict[int, Move], width: float, centre: float = 0.0
    ) -> Callable[[], Sampled]:
        high, low = self._at(up), self._at(down)
        return lambda: central_slope(high(), low(), self.price(), np.array([width]), centre)

    def _in_correlation(self, pair: tuple[int, int]) -> Callable[[], Sampled]:
        """The bump keeps the matrix valid, since it moves no eigenvalue by more than itself."""
        bump = min(_CORRELATION_BUMP, np.linalg.eigvalsh(self.book.correlation)[0] / 2)
        if bump < _LEAST_BUMP:
            warn("the derivatives in the correlations are NaN: their matrix is singular, or nearly")
            return lambda: Sampled.unbiased(np.nan * self.price())
        high, low = (self._at({}, pair=pair, correlation=x) for x in (bump, -bump))
        return lambda: central_slope(high(), low(), self.price(), np.array([2 * bump]))

    def _along(self, *assets: int) -> Callable[[int], tuple[Batches, Batches]]:
        """As these spots move by a multiple of their widths: the value's slope and its bend."""
        sticky, widths = self.book.sticky, self.widths
        moved = {
            multiple: self._at({i: spot_move(multiple * widths[i], sticky, REACH) for i in assets})
            for multiple in (-2, -1, 1, 2)
        }

        def differences(multiple: int) -> tuple[Batches, Batches]:
            down, up = (moved[x]() - self.price() for x in (-multiple, multiple))
            return (up - down) / (2 * multiple), (up + down) / multiple**2

        return differences

    def _extrapolated(self, find: Callable[[int], Batches], *assets: int) -> Callable[[], Sampled]:
        chosen = list(assets)
        share = (self.widths[chosen] / np.maximum(self.spot_leeways[chosen], NARROWEST)).max()
        units = (self.widths * self.spots)[chosen].prod()
        return lambda: extrapolated(find(1) / units, find(2) / units, share)

    def _delta(self, asset: int) -> Callable[[], Sampled]:
        along = self._along(asset)
        return self._extrapolated(lambda multiple: along(multiple)[0], asset)

    def _gamma(self, first: int, second: int) -> Callable[[], Sampled]:
        """The differences are in log S. A cross gamma is the bend along both, less each one's."""
        both, each = self._along(first, second), [self._along(first), self._along(second)]

        def bend(multiple: int) -> Batches:
            slope, together = both(multiple)
            if first == second:
                return together - self.widths[first] * slope
            return (together - each[0](multiple)[1] - each[1](multiple)[1]) / 2

        return self._extrapolated(bend, first, second)
