"""A volatility surface: clean quotes, and the market they were quoted in."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast, dataclass_transform

import numpy as np

from ivi_jax.checks.data import Numeric, as_array, field, is_traced
from ivi_jax.checks.display import as_frame
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import (
    Rule,
    enforce,
    non_negative,
    positive,
    require_broadcastable,
    require_choice,
)
from ivi_jax.market import Market, cash_paid, market_as_arrays, market_rules

MOST_QUOTES = 1_000_000
HIGHEST_VOL = 10.0
COLUMNS = "strike", "maturity", "implied_vol", "bid_vol", "ask_vol", "weight"

Class = TypeVar("Class")

if TYPE_CHECKING:
    from ivi_jax.checks.data import Converted

    Column: TypeAlias = Converted[Numeric, np.ndarray]
    OptionalColumn: TypeAlias = Converted[Numeric | None, np.ndarray | None]
else:
    Column, OptionalColumn = Numeric, Numeric | None


@dataclass_transform(
    eq_default=False, frozen_default=True, field_specifiers=(dataclasses.field, field)
)
def _converting_dataclass(cls: type[Class]) -> type[Class]:
    """A frozen dataclass. In a plain one, mypy heeds `Converted` only on fields with defaults."""
    return dataclasses.dataclass(frozen=True, eq=False)(cls)


@_converting_dataclass
class Surface:
    """Implied volatilities of European options, one for each strike and maturity.

    The arrays broadcast together and are stored flat. Vols are fractions and maturities are years.
    `market` gives each maturity's forward and discount factor.

    Args:
        strike: In the spot's units.
        maturity: In years from the day of the quotes.
        implied_vol: The mid vols: 0.2 is 20%.
        market: The spot, the rates and any cash dividends. Vols are Black's, at its forwards.
        bid_vol, ask_vol: The vols of the bids and the asks, if there are any.
        weight: Each quote's weight in a fit. By default they are equal.
        labels, notes, dropped, quote_date: What `read_quotes` found out.

    Example:
        >>> vols = [[0.24, 0.2, 0.18], [0.23, 0.2, 0.18]]
        >>> surface = ivi.Surface([90, 100, 110], [[0.5], [1.0]], vols, market)
        >>> surface
        Surface(6 quotes, 2 expiries)
    """

    strike: Column
    maturity: Column
    implied_vol: Column
    market: Market = Market()
    _: dataclasses.KW_ONLY
    bid_vol: OptionalColumn = field(default=None, kw_only=True)
    ask_vol: OptionalColumn = field(default=None, kw_only=True)
    weight: OptionalColumn = field(default=None, kw_only=True)
    labels: Mapping[float, str] = dataclasses.field(default_factory=dict)
    """A name for each maturity, such as its date."""
    notes: tuple[str, ...] = ()
    """What `read_quotes` inferred."""
    dropped: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """How many quotes `read_quotes` left out, by reason."""
    quote_date: datetime.date | None = None
    """The day that the maturities count from, where it is known."""

    def __post_init__(self) -> None:
        arrays = {n: as_array(vars(self)[n], n) for n in COLUMNS if vars(self)[n] is not None}
        if is_traced((arrays, self.market)):
            raise InputError("a Surface holds concrete numbers: build it outside jit and grad")
        shape = require_broadcastable(**{name: array.shape for name, array in arrays.items()})
        require_few_enough(int(np.prod(shape)))
        if self.quote_date is not None:
            require_choice("the type of quote_date", type(self.quote_date), (datetime.date,))
        market = market_as_arrays(self.market)
        vol = arrays["implied_vol"]
        allowed = f"above 0 and at most {HIGHEST_VOL:g} (a fraction, not a percent)"
        enforce(
            [
                positive("strike", arrays["strike"]),
                positive("maturity", arrays["maturity"]),
                Rule("implied_vol", vol, (vol > 0) & (vol <= HIGHEST_VOL), allowed),
                non_negative("weight", arrays.get("weight", np.ones(()))),
                *market_rules(market),
            ]
        )
        require_cash_below_spot(market, float(arrays["maturity"].max(initial=0.0)))
        for name, array in arrays.items():
            flat = np.broadcast_to(array, shape).flatten()
            flat.flags.writeable = False
            object.__setattr__(self, name, flat)
        object.__setattr__(self, "market", market)

    def __len__(self) -> int:
        return len(self.strike)

    def __repr__(self) -> str:
        return f"Surface({len(self)} quotes, {len(np.unique(self.maturity))} expiries)"

    @property
    def forward(self) -> np.ndarray:
        """Each quote's forward."""
        return cast(np.ndarray, self.market.forward(self.maturity))

    @property
    def discount(self) -> np.ndarray:
        """Each quote's discount factor."""
        return cast(np.ndarray, self.market.discount(self.maturity))

    def to_frame(self) -> Any:
        """A pandas frame with a row for each quote. Saved as CSV, it reads back as this surface."""
        return as_frame(surface_columns(self))


def surface_columns(surface: Surface) -> dict[str, Any]:
    """The columns of a file that reads back as this surface. Its vols are fractions."""
    columns: dict[str, Any] = {}
    if surface.quote_date:
        columns["quote_date"] = [surface.quote_date.isoformat()] * len(surface)
    if all(time in surface.labels for time in np.unique(surface.maturity)):
        columns["expiry"] = [surface.labels[time] for time in surface.maturity]
    columns |= {"years": surface.maturity, "spot": surface.market.spot * np.ones(len(surface))}
    names = "forward", "discount", "strike", "bid_vol", "ask_vol", "implied_vol", "weight"
    return columns | {name: x for name in names if (x := getattr(surface, name)) is not None}


def require_cash_below_spot(market: Market, maturity: float) -> None:
    if (paid := cash_paid(market, np.asarray(maturity))) >= market.spot:
        raise InputError(
            f"the cash dividends up to the last expiry are worth {paid:g}, which leaves nothing "
            f"of a spot of {market.spot:g}: are they in another unit, such as cents?"
        )


def require_few_enough(count: int) -> None:
    if count > MOST_QUOTES:
        raise InputError(f"{count:,} quotes are over the limit of {MOST_QUOTES:,}")
