"""The result of a calibration."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ivi_jax.calibration.local.arbitrage import Arbitrage, arbitrage_in
from ivi_jax.calibration.parametric.uncertainty import restore_optimum
from ivi_jax.calibration.saved import FORMAT, as_text, fields_of, read_record, surface_record
from ivi_jax.checks.display import as_frame
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.files import PathLike
from ivi_jax.checks.writing import replacing
from ivi_jax.market import Market
from ivi_jax.models.base import fitting_of
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.quotes.surface import Surface
from ivi_jax.request.records import as_record
from ivi_jax.runtime.jax_settings import usual_promotion, without_nan_checks

_IN_VERSION_1 = (
    *("model", "market", "rmse", "converged", "message", "iterations", "stderr", "at_bounds"),
    *("undetermined", "expiries", "notes", "dropped"),
)


class Repricing(NamedTuple):
    """A simulated model's distance from the local-vol surface, at quotes within 2.5 deviations.

    `rmse` is in vol, and includes `noise`, the root-mean-square standard error of `paths` paths.
    """

    rmse: float
    noise: float
    paths: int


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
    """A fitted model, the market that goes with it, and how far to trust the fit.

    Attributes:
        model, market: What to give `price`.
        rmse: Of implied vol, with equal weights: 0.01 is one vol point.
        converged, message, iterations: Why and when the fit stopped.
        stderr: A model of standard errors: 0 for a fixed parameter, NaN for one held by a bound.
        at_bounds, undetermined: The names of parameters that the quotes do not set. An
            undetermined one could double, or move by 0.2, with no visible change in the fit.
        expiries: The fit at each expiry, with the share of its quotes inside bid-ask.
        notes, dropped: What the reader and the fit inferred, and the quotes left out, by reason.
        surface: The quotes. None if the fit was saved in format 1.
        model_vol: The model's implied vol at each quote. It is not saved.
        repricing: For a `LocalStochasticVol`, its distance from the local vol's surface.

    Example:
        >>> vols = [[0.24, 0.2, 0.18], [0.23, 0.2, 0.18]]
        >>> surface = ivi.Surface([90, 100, 110], [[0.5], [1.0]], vols, market)
        >>> ivi.calibrate(surface, fixed={"kappa": 2.0}).save("fit.json")
        >>> [expiry.quotes for expiry in ivi.Calibration.load("fit.json").expiries]
        [3, 3]
    """

    model: Any
    market: Market
    rmse: float
    converged: bool
    message: str
    iterations: int
    stderr: Any
    at_bounds: tuple[str, ...]
    undetermined: tuple[str, ...]
    expiries: tuple[ExpiryFit, ...]
    notes: tuple[str, ...]
    dropped: dict[str, int]
    model_vol: np.ndarray | None = dataclasses.field(default=None, repr=False)
    surface: Surface | None = dataclasses.field(default=None, repr=False)
    repricing: Repricing | None = dataclasses.field(default=None, repr=False)
    _method: Mapping[str, Any] | None = dataclasses.field(default=None, repr=False)

    def __str__(self) -> str:
        quotes, kind = sum(row.quotes for row in self.expiries), type(self.model).__name__
        lines = [
            f"{kind} fitted to {quotes:,} quotes at {len(self.expiries)} expiries",
            f"RMSE {100 * self.rmse:.4f} vol points, {self.message}",
        ]
        if fitting_of(type(self.model)):
            lines.append(str(Estimate(self.model, self.stderr)))
        return "\n".join(lines)

    @functools.cached_property
    def arbitrage(self) -> tuple[Arbitrage, ...]:
        """The quotes that no model can match: each one's place in `surface`, and the kind."""
        return arbitrage_in(quotes_of(self)[0])

    def quote_sensitivities(self) -> Any:
        """The derivative of each parameter in each quote's vol: a model whose fields are arrays.

        It follows from the implicit function theorem, with the weights and forwards held fixed.
        """
        if fitting_of(type(self.model)) is None:
            raise InputError(
                f"a {type(self.model).__name__} has no such parameters: use quote_vegas"
            )
        with usual_promotion(), without_nan_checks():
            return restore_optimum(self.model, *quotes_at_optimum(self)).slopes_in_quotes()

    def as_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        fields = {name: as_record(getattr(self, name)) for name in _IN_VERSION_1}
        if self.surface is None:
            return {"format": FORMAT, "version": 1, **fields}
        fields |= as_record({"repricing": self.repricing, "method": self._method})
        fields["surface"] = surface_record(self.surface)
        return {"format": FORMAT, "version": 3 if self.market.cash_dividends else 2, **fields}

    def to_frame(self) -> Any:
        """A pandas frame of `expiries`, a row each. `surface.to_frame()` has the quotes."""
        names = "expiry", *ExpiryFit._fields[1:]
        return as_frame(dict(zip(names, zip(*self.expiries, strict=True), strict=False)))

    def save(self, path: PathLike) -> None:
        """Write JSON that `load` and the commands read. An interrupted write changes nothing."""
        with replacing(path) as file:
            file.write(as_text(self.as_dict()).encode() + b"\n")

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        """Read what `save` wrote."""
        record = read_record(path)
        try:
            fields = fields_of(record)
            fields["expiries"] = tuple(ExpiryFit(**row) for row in fields["expiries"])
            if fields.get("repricing") is not None:
                fields["repricing"] = Repricing(**fields["repricing"])
            return cls(**fields)
        except KeyError as error:
            raise InputError(f"{path} lacks {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{path} is damaged: {error}") from None


def quotes_of(fit: Calibration) -> tuple[Surface, Mapping[str, Any]]:
    """The quotes of a fit, and how it was fitted to them."""
    if fit.surface is None or fit._method is None:
        raise InputError(
            "a calibration saved in format 1 holds no quotes: calibrate again for this"
        )
    return fit.surface, fit._method


def quotes_at_optimum(fit: Calibration) -> tuple[Surface, Mapping[str, Any]]:
    """`quotes_of`, for derivatives in the quotes: it raises unless the fit converged."""
    surface, method = quotes_of(fit)
    if not fit.converged:
        raise InputError(f"derivatives in the quotes need a fit that converged: {fit.message}")
    if fit.undetermined and not method.get("pull"):
        warn(f"the quotes hardly determine {', '.join(fit.undetermined)}: these are unstable")
    return surface, method


def calibration_to(
    surface: Surface, model_vol: np.ndarray, notes: list[str], method: dict[str, Any], **fields: Any
) -> Calibration:
    """A fit's result. `fields` are those that do not follow from the quotes and `model_vol`."""
    return Calibration(
        market=surface.market,
        rmse=float(np.sqrt(np.mean((model_vol - surface.implied_vol) ** 2))),
        expiries=fits_by_expiry(surface, model_vol),
        notes=(*surface.notes, *notes),
        dropped=dict(surface.dropped),
        model_vol=model_vol,
        surface=surface,
        _method=as_record(method),
        **fields,
    )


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
