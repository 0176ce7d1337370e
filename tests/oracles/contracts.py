"""Products as a backward equation sees them: what happens to the value on each date.

Values are arrays over (variance, spot).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import CubicSpline


class Rates(NamedTuple):
    rate: float = 0.0
    dividend: float = 0.0


class Layout(NamedTuple):
    """What a contract asks of the mesh in the spot."""

    kinks: tuple[float, ...]
    jumps: tuple[float, ...] = ()
    floor: float | None = None  # The value is 0 at and below it, at every instant,
    ceiling: float | None = None  # or at and above.
    exercise: Callable[[np.ndarray], np.ndarray] | None = None  # What it may pay at any instant.


class Contract(Protocol):
    @property
    def dates(self) -> tuple[float, ...]:
        """Increasing, and all after today."""

    def layout(self) -> Layout: ...

    def before(self, index: int, after: np.ndarray, spots: np.ndarray, rates: Rates) -> np.ndarray:
        """The value just before the date at `index`, from that just after (0 after the last)."""


@dataclasses.dataclass(frozen=True)
class KnockOut:
    """`kind` is "up-and-out" or "down-and-out"; with no `monitoring` dates every instant counts."""

    strike: float
    maturity: float
    barrier: float
    kind: str
    is_call: bool = True
    monitoring: tuple[float, ...] = ()

    @property
    def dates(self) -> tuple[float, ...]:
        return tuple(sorted({*self.monitoring, self.maturity}))

    @property
    def _is_up(self) -> bool:
        return {"up-and-out": True, "down-and-out": False}[self.kind]

    def layout(self) -> Layout:
        layout = Layout(kinks=(self.strike,), jumps=(self.barrier,))
        if self.monitoring:
            return layout
        if self._is_up:
            return layout._replace(ceiling=self.barrier)
        return layout._replace(floor=self.barrier)

    def before(self, index: int, after: np.ndarray, spots: np.ndarray, rates: Rates) -> np.ndarray:
        if index == len(self.dates) - 1:
            after = after + np.maximum((spots - self.strike) * (1 if self.is_call else -1), 0)
        if self.monitoring and self.dates[index] not in self.monitoring:
            return after
        clearance = (spots - self.barrier) * (-1 if self._is_up else 1)
        # Half of the cell around a discrete barrier survives, which keeps the second order.
        return after * np.heaviside(clearance, 0.5 if self.monitoring else 0.0)


@dataclasses.dataclass(frozen=True)
class Vanilla:
    """`dividends` maps each ex-dividend time to its cash. The spot drops by that, at most to 0."""

    strike: float
    maturity: float
    is_call: bool = True
    is_american: bool = True
    dividends: dict[float, float] = dataclasses.field(default_factory=dict)

    @property
    def dates(self) -> tuple[float, ...]:
        return (*sorted(time for time in self.dividends if time < self.maturity), self.maturity)

    def payoff(self, spots: np.ndarray) -> np.ndarray:
        return np.maximum((spots - self.strike) * (1 if self.is_call else -1), 0)

    def layout(self) -> Layout:
        return Layout(kinks=(self.strike,), exercise=self.payoff if self.is_american else None)

    def before(self, index: int, after: np.ndarray, spots: np.ndarray, rates: Rates) -> np.ndarray:
        dropped = np.maximum(spots - self.dividends.get(self.dates[index], 0.0), 0.0)
        if index == len(self.dates) - 1:
            values = after + self.payoff(dropped)
        else:
            values = CubicSpline(spots, after, axis=1)(dropped)
        return np.maximum(values, self.payoff(spots)) if self.is_american else values


@dataclasses.dataclass(frozen=True)
class Autocallable:
    """On a notional of 1. Under `protection` at the end, it pays the spot over the `trigger`."""

    dates: tuple[float, ...]
    trigger: float
    coupon: float
    protection: float

    def layout(self) -> Layout:
        return Layout(kinks=(), jumps=(self.protection, self.trigger))

    def before(self, index: int, after: np.ndarray, spots: np.ndarray, rates: Rates) -> np.ndarray:
        called, safe = (np.heaviside(spots - x, 0.5) for x in (self.trigger, self.protection))
        if index == len(self.dates) - 1:
            after = after + safe + (1 - safe) * spots / self.trigger
        return called * (1 + (index + 1) * self.coupon) + (1 - called) * after


@dataclasses.dataclass(frozen=True)
class ArithmeticAsianCall:
    """The price is homogeneous in the spot and in the part of the strike not yet averaged away.

    So one coordinate serves for both: on each fixing they are rescaled together, such that this
    part is again `strike` for each fixing still to come.
    """

    strike: float
    dates: tuple[float, ...]

    def layout(self) -> Layout:
        return Layout(kinks=(self.strike,))

    def before(self, index: int, after: np.ndarray, spots: np.ndarray, rates: Rates) -> np.ndarray:
        # The put is carried, because it is 0 once the strike is used up.
        later = len(self.dates) - 1 - index
        unpaid = np.maximum((later + 1) * self.strike - spots, 0)
        if later:
            scale = unpaid / (later * self.strike)
            rescaled = np.clip(spots / np.maximum(scale, 1e-12), spots[0], spots[-1])
            put = scale * CubicSpline(spots, after, axis=1)(rescaled)
        else:
            put = after + unpaid / len(self.dates)
        if index:
            return put
        waits = np.array(self.dates) - self.dates[0]
        growth = np.exp((rates.rate - rates.dividend) * waits).mean()
        return put + np.exp(-rates.rate * waits[-1]) * (spots * growth - self.strike)


@dataclasses.dataclass(frozen=True)
class Cliquet:
    """Pays, on the last date, `initial` times the sum of the returns, each floored and capped.

    The first return runs from the level `initial`. Each later one restarts the spot there.
    """

    initial: float
    floor: float
    cap: float
    dates: tuple[float, ...]

    def layout(self) -> Layout:
        return Layout(kinks=tuple(self.initial * (1 + x) for x in (self.floor, 0, self.cap)))

    def before(self, index: int, after: np.ndarray, spots: np.ndarray, rates: Rates) -> np.ndarray:
        coupon = self.initial * np.clip(spots / self.initial - 1, self.floor, self.cap)
        discount = np.exp(-rates.rate * (self.dates[-1] - self.dates[index]))
        return after[:, spots == self.initial] + discount * coupon
