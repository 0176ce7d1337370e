"""A book whose trades are on different names. Those on the same names are valued together."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.calibration.joint import joined
from ivi_jax.calibration.result import Calibration
from ivi_jax.calibration.vegas import vega_samples_by_asset
from ivi_jax.checks.errors import InputError
from ivi_jax.desk.book_risk import Rows, Wishes, market_risk, with_total
from ivi_jax.desk.greeks import SCALES, UNITS
from ivi_jax.desk.several.differences import Label, joint_greeks
from ivi_jax.desk.several.revaluation import JointRevaluation
from ivi_jax.desk.trades.reader import Trade
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.random.noise import key_for
from ivi_jax.products.portfolio import Portfolio
from ivi_jax.runtime.progress import Say

JOINT_UNITS = UNITS | {
    "gamma": "the change in the first name's delta for 1% of the last one's spot",
    "rho": "for one basis point in every rate",
    "correlation": "for 0.01 in that of the pair's Brownian motions",
}
_AT_ONCE = "price", "theta", "rho"


class Names(NamedTuple):
    """A fit for each name, and the keywords of `MultiAsset` and `MultiMarket` for all of them."""

    fits: dict[str, Calibration]
    ties: dict[str, Any]

    def of(self, names: Sequence[str]) -> tuple[Any, dict[str, Any]]:
        """The fit of one name, or the fits of several; and what ties just those."""
        places = [list(self.fits).index(name) for name in names]
        if len(names) == 1:
            if np.any(self.ties.get("fx_vols", np.zeros(len(self.fits)))[places]):
                raise InputError(
                    f"a trade on {names[0]} alone pays in that name's currency, so it cannot be "
                    "added to the others. If it is a quanto, write it as a basket with weights 1;0"
                )
            return self.fits[names[0]], {}

        def own(name: str, x: Any) -> Any:
            return x if name == "rate" else x[np.ix_(*[places] * x.ndim)]

        return [self.fits[x] for x in names], {name: own(name, x) for name, x in self.ties.items()}


def joint_risk(
    key: jax.Array,
    names: Names,
    trades: list[Trade],
    sticky: str,
    options: dict[str, Any],
    say: Say,
) -> dict[tuple[str, ...], Estimate[np.ndarray]]:
    """Each Greek in the `JOINT_UNITS`, by its name and its assets': a row a trade, then the total.

    Each set of names has random numbers of its own, so the totals' errors add in quadrature.
    """
    listed, spots = list(names.fits), {name: float(x.market.spot) for name, x in names.fits.items()}
    labels: list[tuple[str, ...]] = [(greek,) for greek in _AT_ONCE]
    labels += [
        x for name in listed for x in (("delta", name), ("gamma", name, name), ("vega", name))
    ]
    labels += [
        ("cash_dividends", name) for name in listed if names.fits[name].market.cash_dividends
    ]
    pairs = itertools.combinations(listed, 2)
    labels += [(greek, *pair) for pair in pairs for greek in ("gamma", "correlation")]
    values, variances = ({x: np.zeros(len(trades) + 1) for x in labels} for _ in range(2))
    for own_key, on, places, book in list(_groups(key, names, trades)):
        say(f"valuing {len(places):,} trades on {', '.join(on)}")
        for (greek, *assets), (value, error) in _rows(
            own_key, names, on, book, sticky, options, say
        ):
            label = (greek, *(on[index] for index in assets))
            scale = SCALES[greek] * (spots[label[-1]] if greek == "gamma" else 1)
            values[label][[*places, -1]] += scale * value
            variances[label][[*places, -1]] += (scale * error) ** 2
    return {label: Estimate(values[label], np.sqrt(variances[label])) for label in labels}


def joint_vega_samples(
    key: jax.Array, names: Names, trades: list[Trade], options: dict[str, Any], say: Say
) -> dict[str, np.ndarray]:
    """For each name that a trade is on, the book's vegas to its quotes, by batch."""
    totals: dict[str, Any] = {}
    for own_key, on, _, book in _groups(key, names, trades):
        say(f"taking the derivatives back through the fits of {', '.join(on)}")
        fit, ties = names.of(on)
        product = book.products[0] if len(book.products) == 1 else book  # Alone, it is quicker.
        size = 1.0 if product is book else book.quantities[0]
        samples = vega_samples_by_asset(own_key, fit, product, say, **ties, **options)
        for name, own in zip(on, samples, strict=True):
            totals[name] = totals.get(name, 0.0) + size * own
    return totals


def _groups(
    key: jax.Array, names: Names, trades: list[Trade]
) -> Iterator[tuple[jax.Array, tuple[str, ...], list[int], Portfolio]]:
    for number, on in enumerate(dict.fromkeys(trade.names for trade in trades)):
        names.of(on)  # It refuses before any work is done.
        places = [index for index, trade in enumerate(trades) if trade.names == on]
        book = Portfolio([trades[i].product for i in places], [trades[i].quantity for i in places])
        yield key_for(key, number), on, places, book


def _rows(
    key: jax.Array,
    names: Names,
    on: tuple[str, ...],
    book: Portfolio,
    sticky: str,
    options: dict[str, Any],
    say: Say,
) -> list[tuple[Label, Estimate[np.ndarray]]]:
    fit, ties = names.of(on)
    if len(on) == 1:
        rows: Rows = market_risk(key, fit, book, sticky, options, Wishes(False, False), say).greeks
        axes = {"delta": (0,), "gamma": (0, 0), "vega": (0,), "cash_dividends": (0,)}
        return [((greek, *axes.get(greek, ())), x) for greek, x in rows.items()]
    revaluation = JointRevaluation(key, joined(fit, ties)[0], book.products, sticky, options)
    quantities, greeks = np.asarray(book.quantities), joint_greeks(revaluation, say)
    return [(label, with_total(x, quantities)) for label, x in greeks.items()]
