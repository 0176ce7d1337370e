"""The result of a calibration, and its file format."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.files import PathLike, decode, read_bytes, replacing
from ivi_jax.checks.rules import enforce
from ivi_jax.market import Market, market_as_arrays, market_rules
from ivi_jax.models import MODELS
from ivi_jax.models.base import Model, model_as_arrays, model_rules
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.records import as_record, build_market, build_typed

_FORMAT, _VERSION = "ivi-jax calibration", 1
_LARGEST_FILE = 50_000_000


class ExpiryFit(NamedTuple):
    """The fit at one expiry. `inside_spread` is a share of its quotes, None without spreads."""

    label: str
    maturity: float
    forward: float
    discount: float
    quotes: int
    rmse: float
    inside_spread: float | None


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """A fitted model, the market that goes with it, and how far to trust the fit."""

    model: Any
    market: Market
    rmse: float
    """Of implied vol, with equal weights: 0.01 is one vol point."""
    converged: bool
    message: str
    iterations: int
    stderr: Any
    """Shaped like the model: 0 for a fixed parameter, NaN for one held by a bound."""
    at_bounds: tuple[str, ...]
    undetermined: tuple[str, ...]
    """Parameters that could double, or move by 0.2, with no visible change in the fit."""
    expiries: tuple[ExpiryFit, ...]
    notes: tuple[str, ...]
    dropped: dict[str, int]
    model_vol: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """The model's implied vol at each quote. Not saved."""

    _optimum: Any = dataclasses.field(default=None, repr=False)

    def quote_sensitivities(self) -> Any:
        """The derivative of each parameter in each quote's vol: a model whose fields are arrays.

        It follows from the implicit function theorem, with the weights and forwards held fixed.
        """
        if self._optimum is None:
            raise InputError("a saved calibration holds no quotes: calibrate again for this")
        if not self.converged:
            raise InputError(f"quote sensitivities need a fit at its optimum; it is {self.message}")
        if self.undetermined and not self._optimum.objective.pull:
            warn(f"the quotes hardly determine {', '.join(self.undetermined)}: these are unstable")
        return self._optimum.slopes_in_quotes()

    def as_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        saved = [field.name for field in dataclasses.fields(self) if field.repr]
        fields = {name: as_record(getattr(self, name)) for name in saved}
        return {"format": _FORMAT, "version": _VERSION, **fields}

    def save(self, path: PathLike) -> None:
        """Write JSON that `load` and the commands read. An interrupted write changes nothing."""
        with replacing(path) as file:
            file.write(json.dumps(self.as_dict(), indent=2).encode() + b"\n")

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        """Read what `save` wrote."""
        try:
            record = json.loads(decode(read_bytes(path, _LARGEST_FILE), path)[0])
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"{path} is not valid JSON: {error}") from None
        if not isinstance(record, Mapping) or record.get("format") != _FORMAT:
            raise InputError(f'{path} is not a saved calibration: it lacks "format": "{_FORMAT}"')
        if record.get("version") != _VERSION:
            found = record.get("version")
            raise InputError(f"{path} has format version {found!r}; this release reads {_VERSION}")
        try:
            return cls._from_record(record)
        except KeyError as error:
            raise InputError(f"{path} lacks {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{path} is damaged: {error}") from None

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> "Calibration":
        model: Model = build_typed(MODELS, record["model"], "model")
        market = market_as_arrays(build_market(record["market"]))
        enforce([*model_rules(model_as_arrays(model)), *market_rules(market)])
        return cls(
            model=model.replace(**{name: _floats(x) for name, x in vars(model).items()}),
            market=market,
            rmse=float(record["rmse"]),
            converged=bool(record["converged"]),
            message=str(record["message"]),
            iterations=int(record["iterations"]),
            stderr=type(model)(**{name: _floats(record["stderr"][name]) for name in vars(model)}),
            at_bounds=tuple(record["at_bounds"]),
            undetermined=tuple(record["undetermined"]),
            expiries=tuple(ExpiryFit(**row) for row in record["expiries"]),
            notes=tuple(record["notes"]),
            dropped=dict(record["dropped"]),
        )


def _floats(value: Any) -> Any:
    """A number or a list of them, with null for NaN."""
    if isinstance(value, list):
        return np.array(value, float)
    return np.nan if value is None else float(value)


def fits_by_expiry(surface: Surface, model_vol: np.ndarray) -> tuple[ExpiryFit, ...]:
    maturities, expiry, counts = np.unique(
        surface.maturity, return_inverse=True, return_counts=True
    )
    rmse = np.sqrt(np.bincount(expiry, (model_vol - surface.implied_vol) ** 2) / counts)
    inside = [None] * len(counts)
    if surface.bid_vol is not None and surface.ask_vol is not None:
        outside = (model_vol < surface.bid_vol) | (model_vol > surface.ask_vol)
        inside = (np.bincount(expiry, ~outside) / counts).tolist()
    labels = [surface.labels.get(time, f"{time * 365:.4g}d") for time in maturities]
    numbers = (maturities, surface.market.forward(maturities), surface.market.discount(maturities))
    columns = [column.tolist() for column in (*numbers, counts, rmse)]
    return tuple(ExpiryFit(*row) for row in zip(labels, *columns, inside, strict=True))
