"""The section [assets]: a saved fit for each name, and what ties the names together."""

import datetime
import itertools
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from ivi_jax.calibration.joint import Fits, common_day, joined
from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.data import as_array
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import require_choice, require_count, require_known, require_type, within
from ivi_jax.desk.several.book import Names
from ivi_jax.models.multi_asset import MultiAsset
from ivi_jax.montecarlo.returns import correlation_of, return_correlation, with_return_correlation
from ivi_jax.numerics.correlation import as_matrix
from ivi_jax.quotes.correlations.closes import read_closes
from ivi_jax.quotes.correlations.matrix import read_correlations
from ivi_jax.quotes.correlations.names import plain_name
from ivi_jax.quotes.hints import Hints, Reading
from ivi_jax.quotes.words.numbers import parse_number
from ivi_jax.request.checked import checked_setting

_MATRICES = "correlation", "vol_correlation"
_WEEK, _QUARTER = 5, 63  # In working days.
_OTHER_CURRENCY = 0.015  # Names whose one-year rates differ by this much get a warning.
_OUT_OF_STEP = 0.12  # Weekly returns this much more correlated than daily ones get a warning.


class Assets(NamedTuple):
    names: Names
    days: int  # The working days in a return.
    returns: np.ndarray  # The model's correlations of returns,
    observed: np.ndarray | None  # and those that it was given, if they are of returns.
    notes: list[str]

    def as_one(self) -> Fits:
        return joined(*self.names.of(list(self.names.fits)))[0]

    def quote_date(self) -> datetime.date | None:
        return common_day(self.names.fits)

    def pairs(self) -> dict[str, list[Any]]:
        """Columns, with a row for each pair of names."""
        listed, ties = list(self.names.fits), self.names.ties
        matrices = {
            "brownian_motions": ties["correlation"],
            "vols_own": ties.get("vol_correlation"),
            "model_returns": self.returns,
            "observed_returns": self.observed,
        }
        above = np.triu_indices(len(listed), 1)
        names = {"pair": list(map("/".join, itertools.combinations(listed, 2)))}
        return names | {n: list(x[above]) for n, x in matrices.items() if x is not None}


def input_files(section: dict[str, Any]) -> list[Any]:
    others = (section.get(name) for name in (*_MATRICES, "closes"))
    return [*(fits.values() if isinstance(fits := section.get("fits"), dict) else ()), *others]


def assets_of(section: dict[str, Any]) -> Assets:
    hints = Hints(
        date_order=section.get("closes_date_order"), decimal=section.get("closes_decimal")
    )
    fits, reading = _fits(section), Reading(hints)
    names, today = list(fits), common_day(fits)
    for name, fit in fits.items():
        if fit.surface and fit.surface.quote_date not in (None, today):
            reading.note(f"{name}'s quotes, of {fit.surface.quote_date}, are taken as of {today}")
    if ("correlation" in section) == ("closes" in section):
        raise InputError("several fits need either --correlation, or --closes to estimate it from")
    days = require_count("return_days", section.get("return_days", 1), most=_QUARTER)
    ties: dict[str, Any] = {x: _matrix(x, section[x], names) for x in _MATRICES if x in section}
    if "closes" in section:
        closes = _closes(section["closes"], names, reading, today)
        ties["correlation"] = _estimated(np.log(closes), days, names)
    ties |= _currency(section, fits, reading)
    _, model, market = joined(list(fits.values()), ties)[0]
    with within(f"with the assets in the order {', '.join(names)}"):
        model, market = cast(tuple[MultiAsset, Any], checked_setting(model, market))
    key, matches = jax.random.key(0), section.get("match_returns", False)
    require_choice("match_returns", matches, (False, True))
    observed = ties["correlation"] if matches or "closes" in section else None
    if matches:
        model = with_return_correlation(key, model, market, days)
        ties["correlation"] = model.correlation
    elif observed is not None:
        reading.note(
            "the Brownian motions take the closes' correlations: --match-returns gives them to the "
            "model's returns instead"
        )
    returns = return_correlation(key, model, market, days)
    return Assets(Names(fits, ties), days, returns, observed, list(reading.notes))


def _fits(section: dict[str, Any]) -> dict[str, Calibration]:
    if "fits" not in section:
        raise InputError(f"{', '.join(section)}: this needs --fits NAME=FILE, for each name")
    require_type("fits", paths := section["fits"], dict, "a table from name to saved fit")
    if len({*map(plain_name, paths)}) < max(len(paths), 2):
        raise InputError("--fits needs two or more different names. One fit is given as a config")
    fits = {}
    for name, path in paths.items():
        require_type(f"the fit of {name}", path, str, "the path of a file")
        fits[name] = Calibration.load(path)
    return fits


def _matrix(name: str, given: Any, names: list[str]) -> np.ndarray:
    """From one number for all pairs, a file's path, or a config's own matrix."""
    if isinstance(given, str):
        number = parse_number(given, ".")
        given = (
            read_correlations(given, names) if number is None else number / 100 ** ("%" in given)
        )
    given = np.asarray(as_array(given, name))
    return given if given.ndim else np.asarray(as_matrix(given, len(names)))


def _closes(path: Any, names: list[str], reading: Reading, today: Any) -> np.ndarray:
    require_type("closes", path, str, "the path of a file")
    try:
        return read_closes(path, names, reading, today)
    except InputError as error:  # Its hints have flags of their own.
        raise InputError(str(error).replace("give --", "give --closes-")) from None


def _estimated(log_closes: np.ndarray, days: int, names: list[str]) -> np.ndarray:
    if len(log_closes) < 10 * days:
        raise InputError(f"{len(log_closes)} closes are too few for returns over {days} days")
    matrix = correlation_of(log_closes, days)
    gaps = np.triu(correlation_of(log_closes, max(days, _WEEK)) - matrix)
    first, second = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[first, second] > _OUT_OF_STEP + 2 / np.sqrt(len(log_closes)):
        warn(
            f"the weekly returns of {names[first]} and {names[second]} have a correlation of "
            f"{(matrix + gaps)[first, second]:.2f}, not {matrix[first, second]:.2f}. If they close "
            f"at different hours, give --return-days {_WEEK}"
        )
    return matrix


def _currency(
    section: dict[str, Any], fits: dict[str, Calibration], reading: Reading
) -> dict[str, Any]:
    """The keywords of `MultiMarket`, with its rate, since a trade may lack the first name."""
    given = {name: section.get(name, {}) for name in ("fx_vols", "fx_correlations")}
    for name, table in given.items():
        require_type(name, table, dict, "a table from name to number")
        require_known(table, fits, name)
    for name in given["fx_vols"].keys() ^ given["fx_correlations"].keys():
        raise InputError(f"{name} needs both its --fx-vols and its --fx-correlations, or neither")
    ties: dict[str, Any] = {
        name: as_array([table.get(x, 0.0) for x in fits], name)
        for name, table in given.items()
        if table
    }
    domestic = [name for name in fits if not given["fx_vols"].get(name)]
    rates = {name: -np.log(fits[name].market.discount(1.0)) for name in domestic}
    if rates and max(rates.values()) - min(rates.values()) > _OTHER_CURRENCY:
        listed = ", ".join(f"{name} {rate:.1%}" for name, rate in rates.items())
        warn(
            f"these names are taken to be in one currency, but their rates differ ({listed}): a "
            "quanto needs --fx-vols and --fx-correlations"
        )
    if "paying_rate" not in section and not domestic:
        raise InputError("no name is in the paying currency, so give its --paying-rate")
    rate = section.get("paying_rate", domestic[0] if domestic else None)
    if isinstance(rate, str) and rate in fits:
        reading.note(f"a trade on several names is discounted on the curve of {rate}")
        return ties | {"rate": fits[rate].market.rate}
    if (number := parse_number(rate, ".") if isinstance(rate, str) else rate) is None:
        raise InputError(f"paying_rate must be a number or one of {', '.join(fits)}, got {rate!r}")
    return ties | {"rate": as_array(number, "paying_rate") / 100 ** ("%" in str(rate))}
