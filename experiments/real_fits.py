"""Fit every model to the real files of quotes, and write the manual's tables of those fits."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import ivi_jax as ivi
from experiments.bench.surfaces import real_files
from experiments.manual import publish, table
from tests.oracles.fits import FILES

_COMMAND = "make fits"
_VARIANCES = (0.0249, 3.3, 0.0539, 1.0, -0.68), (0.0238, 4.74, 0.0624, 2.08, -0.617), None


class Fits(NamedTuple):
    heston: ivi.Calibration
    bates: ivi.Calibration
    piecewise: ivi.Calibration
    local: ivi.Calibration


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ivi.IviWarning)
    fits, models = {}, (ivi.Heston, ivi.Bates, ivi.PiecewiseHeston, ivi.LocalVol)
    if not (paths := real_files(*(file.name for file in FILES.values()))):
        raise SystemExit(1)
    for (name, file), path in zip(FILES.items(), paths, strict=True):
        print(name, flush=True)
        surface = ivi.read_quotes(path, **file.hints)
        fits[name] = Fits(*(ivi.calibrate(surface, model=model) for model in models))
    for mark, row_of in {"heston": _heston, "others": _others, "local": _local}.items():
        _publish(mark, [row_of(name, own) for name, own in fits.items()])
    _publish("leverage", [_leverage(fits["spx-gatheral"].local, x) for x in _VARIANCES])


def _publish(mark: str, rows: list[dict[str, str]]) -> None:
    publish(_COMMAND, mark, table(list(rows[0]), (list(row.values()) for row in rows)))


def _points(vol: float) -> str:
    return f"{100 * vol:.2f}"


def _inside(fit: ivi.Calibration) -> str:
    if not (known := [x for x in fit.expiries if x.inside_spread is not None]):
        return ""
    return f"{np.average([x.inside_spread for x in known], weights=[x.quotes for x in known]):.1%}"


def _heston(name: str, fits: Fits) -> dict[str, str]:
    file, fit = FILES[name], fits.heston
    flags = " ".join(f"--{key.replace('_', '-')} {x}" for key, x in file.hints.items())
    row = {"File": f"{file.about}, `{name}`", "Flags": flags and f"`{flags}`"}
    row |= {"Quotes used": f"{len(fit.surface):,}", "RMSE, vol points": _points(fit.rmse)}
    return row | {
        key: f"{value:#.3g}" + " (undetermined)" * (key in fit.undetermined)
        for key, value in vars(fit.model).items()
    }


def _others(name: str, fits: Fits) -> dict[str, str]:
    star = "\\*" * any("implausible" in note for note in fits.bates.notes)
    return {
        "RMSE, vol points": f"`{name}`",
        "`bates`": _points(fits.bates.rmse) + star,
        "`piecewise-heston`": _points(fits.piecewise.rmse),
    }


def _local(name: str, fits: Fits) -> dict[str, str]:
    fit, surface = fits.local, fits.local.surface
    vols = fit.model.vol(surface.maturity, surface.strike)
    return {
        "File": f"`{name}`",
        "Inside bid-ask": _inside(fit),
        "RMSE, vol points": _points(fit.rmse),
        "Local vols at the quotes": f"{vols.min():.0%} to {vols.max():.0%}",
        "Quotes with arbitrage": str(len(fit.arbitrage)),
    }


def _leverage(local: ivi.Calibration, variance: Any) -> dict[str, str]:
    fit = ivi.calibrate_leverage(jax.random.key(0), local, variance and ivi.Heston(*variance))
    return {
        "Variance (v0, kappa, theta, sigma, rho)": str(variance or "The default"),
        "`repricing.rmse`": f"{100 * fit.repricing.rmse:.3f}",
        "Its `noise`": f"{100 * fit.repricing.noise:.3f}",
        "Inside bid-ask": _inside(fit),
    }


if __name__ == "__main__":
    main()
