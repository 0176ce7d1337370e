"""The file format of a calibration.

Version 2 adds the quotes and the method to version 1, and version 3 the market's cash dividends. A
fit is written in the oldest version that holds it.
"""

import datetime
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ivi_jax.calibration.parametric.space import as_plain
from ivi_jax.checks.data import as_array
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.files import PathLike, decode, read_bytes
from ivi_jax.checks.rules import enforce, require_positive, require_type
from ivi_jax.market import Market, market_as_arrays, market_rules
from ivi_jax.models import MODELS
from ivi_jax.models.base import Model, model_as_arrays, model_rules, number_fields, without_tables
from ivi_jax.models.heston import Heston
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.quotes.surface import COLUMNS, Surface
from ivi_jax.request.records import as_record, build_market, build_typed

FORMAT = "ivi-jax calibration"
LARGEST_FILE = 250_000_000
_VERSIONS = 1, 2, 3
_LISTS = "at_bounds", "undetermined", "expiries", "notes"
_OF_PARAMETERS = "errors", "weights", "bounds", "fixed", "feller", "anchor", "pull", "smoothing"
_METHOD_KEYS: dict[type, tuple[str, ...]] = {
    LocalVol: ("weights", "smoothing", "coefficients"),
    LocalStochasticVol: ("local_vol", "mixing"),
}


def surface_record(surface: Surface) -> dict[str, Any]:
    """The surface as JSON data, less the market and dropped quotes that the fit's record holds."""
    columns = {name: getattr(surface, name) for name in COLUMNS}
    date = surface.quote_date and surface.quote_date.isoformat()
    labels = {"labels": sorted(surface.labels.items()), "notes": surface.notes}
    return as_record({"quote_date": date} | labels | columns)


def as_text(record: Mapping[str, Any]) -> str:
    """JSON with each list of numbers on one line."""
    text = json.dumps(record, indent=2)
    return re.sub(r"\[\n[-+.\denul,\s]*\]", lambda found: "".join(found[0].split()), text)


def read_record(path: PathLike) -> Mapping[str, Any]:
    try:
        record = json.loads(decode(read_bytes(path, LARGEST_FILE), path)[0])
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(record, Mapping) or record.get("format") != FORMAT:
        raise InputError(f'{path} is not a saved calibration: it lacks "format": "{FORMAT}"')
    if (found := record.get("version")) not in _VERSIONS:
        known = f"{_VERSIONS[0]} to {_VERSIONS[-1]}"
        raise InputError(f"{path} has format version {found!r}; this release reads {known}")
    return record


def fields_of(record: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `Calibration`, with `expiries` and `repricing` still as dictionaries."""
    model: Model = model_as_arrays(build_typed(MODELS, record["model"], "model"))
    market = market_as_arrays(build_market(record["market"]))
    enforce([*model_rules(model), *market_rules(market)])
    errors = {name: _floats(record["stderr"][name]) for name in number_fields(model)}
    fields = {
        "model": as_plain(model),
        "market": market,
        "rmse": float(record["rmse"]),
        "converged": bool(record["converged"]),
        "message": str(record["message"]),
        "iterations": int(record["iterations"]),
        "stderr": without_tables(model).replace(**errors),
        **{name: tuple(record[name]) for name in _LISTS},
        "dropped": dict(record["dropped"]),
    }
    if record["version"] == 1:
        return fields
    _require_method(record["method"], type(model))
    fields["surface"] = _surface(record["surface"], market, record["dropped"])
    return fields | {"repricing": record["repricing"], "_method": record["method"]}


def _require_method(method: Any, kind: type) -> None:
    """Check the saved method's keys. Most values are checked later, by the code that uses them."""
    require_type("method", method, Mapping, "a table")
    if missing := [key for key in _METHOD_KEYS.get(kind, _OF_PARAMETERS) if key not in method]:
        raise InputError(f"its method lacks {', '.join(missing)}")
    if kind is LocalVol:
        as_array(method["coefficients"], "coefficients")
        require_positive("smoothing", method["smoothing"])
    if kind is LocalStochasticVol:
        _require_method(method["local_vol"], LocalVol)
        if "heston" in method:
            _require_method(method["heston_method"], Heston)


def _surface(record: Mapping[str, Any], market: Market, dropped: Mapping[str, int]) -> Surface:
    columns: dict[str, Any] = {n: _floats(record[n]) for n in COLUMNS if record[n] is not None}
    date = record["quote_date"]
    return Surface(
        market=market,
        labels={float(time): str(label) for time, label in record["labels"]},
        notes=tuple(record["notes"]),
        dropped=dict(dropped),
        quote_date=None if date is None else datetime.date.fromisoformat(date),
        **columns,
    )


def _floats(value: Any) -> Any:
    """A number or a list of them, with null for NaN."""
    if isinstance(value, list):
        return np.array(value, float)
    return np.nan if value is None else float(value)
