"""One fit, or a fit for each of several assets, as the model and the market to price under."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_type
from ivi_jax.models.base import Model
from ivi_jax.models.multi_asset import MultiAsset
from ivi_jax.multi_market import MultiMarket

OneOrSeveral = Calibration | Sequence[Calibration]

_OF_MODEL, _OF_MARKET = ("correlation", "vol_correlation"), ("rate", "fx_vols", "fx_correlations")


class Fits(NamedTuple):
    each: list[Calibration]
    model: Model
    market: Any


def joined(fit: OneOrSeveral, options: dict[str, Any]) -> tuple[Fits, dict[str, Any]]:
    """The fits, tied by the keywords of `MultiAsset` and `MultiMarket`; and the other `options`."""
    if not isinstance(fit, list | tuple):
        require_type("fit", fit, Calibration, "a Calibration, or a list of one for each asset")
        assert isinstance(fit, Calibration)
        return Fits([fit], fit.model, fit.market), options
    for index, own in enumerate(fit):
        require_type(f"fit[{index}]", own, Calibration, "a Calibration")
    common_day({f"fit[{index}]": own for index, own in enumerate(fit)})
    if "correlation" not in options:
        raise InputError("a list of fits needs correlation=, as in MultiAsset")
    others = dict(options)
    of_model = {name: others.pop(name) for name in _OF_MODEL if name in others}
    of_market = {name: others.pop(name) for name in _OF_MARKET if name in others}
    model = MultiAsset([own.model for own in fit], **of_model)
    market = MultiMarket([own.market for own in fit], **of_market)
    return Fits(list(fit), model, market), others


def common_day(fits: dict[str, Calibration]) -> datetime.date | None:
    """The day of these named fits' quotes, if any is known. Raise if they are of different days.

    A file that was saved on a weekend holds Friday's prices, so it may join Friday's fits.
    """
    days = {name: x.surface.quote_date for name, x in fits.items() if x.surface is not None}
    known = {name: day for name, day in days.items() if day is not None}
    if len({np.busday_offset(day, 0, roll="backward") for day in known.values()}) > 1:
        listed = ", ".join(f"{name} of {day}" for name, day in known.items())
        raise InputError(f"the fits must be of one day, since their times count from it: {listed}")
    return min(known.values(), default=None)
