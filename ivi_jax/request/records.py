"""Models, markets and products as plain dictionaries, for configs and saved results."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from ivi_jax.checks.data import Data, field_names, is_given
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice, require_known, require_type
from ivi_jax.market import Curve, Dividends, Market
from ivi_jax.models import MODELS
from ivi_jax.models.base import number_fields
from ivi_jax.models.table import SpotTable
from ivi_jax.products import ON_SEVERAL, PRODUCTS

Built = TypeVar("Built")


def build(kind: type[Built], record: Any, where: str) -> Built:
    """Construct a dataclass, naming any unknown or missing key."""
    require_type(where, record, Mapping, "a table")
    require_known(record, field_names(kind), where)
    missing = [
        field.name
        for field in dataclasses.fields(kind)  # type: ignore[arg-type]
        if field.default is field.default_factory is dataclasses.MISSING
        and field.name not in record
    ]
    if tables := [name for name in missing if name not in number_fields(kind)]:
        raise InputError(f"{where} lacks its {tables[0]} table: name a fit that calibrate saved")
    if missing:
        raise InputError(f"{where} lacks {', '.join(missing)}")
    inner = {
        field.name: build(field.type, record[field.name], f"{field.name} in {where}")
        for field in dataclasses.fields(kind)  # type: ignore[arg-type]
        if field.type is SpotTable and field.name in record
    }
    return kind(**{**record, **inner})


def build_typed(kinds: Mapping[str, type[Built]], record: Any, where: str) -> Built:
    """Construct the class that the record's `type` names; the first of `kinds` by default."""
    require_type(where, record, Mapping, "a table")
    fields = dict(record)
    name = fields.pop("type", next(iter(kinds)))
    require_choice(f"type in {where}", name, kinds)
    return build(kinds[name], fields, f'{where} of type "{name}"')


def build_market(record: Any) -> Market:
    market = build(Market, record, "[market]")
    return market.replace(
        **{
            name: build(Dividends if name == "cash_dividends" else Curve, value, f"[market.{name}]")
            for name, value in vars(market).items()
            if isinstance(value, Mapping)
        }
    )


def as_record(value: Any) -> Any:
    """Plain Python for JSON: dictionaries, lists and numbers, with None for NaN and infinity."""
    if isinstance(value, Data):
        names: dict[type, str] = {
            kind: name for name, kind in (MODELS | PRODUCTS | ON_SEVERAL).items()
        }
        label = {"type": names[type(value)]} if type(value) in names else {}
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        left_out = {each.name for each in fields if each.metadata.get("optional")}
        kept = {n: x for n, x in vars(value).items() if n not in left_out or is_given(x)}
        return label | as_record(kept)
    if hasattr(value, "_asdict"):
        return as_record(value._asdict())
    if isinstance(value, Mapping):
        return {key: as_record(item) for key, item in value.items()}
    if hasattr(value, "dtype"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [as_record(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
