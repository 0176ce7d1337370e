"""Fit Heston and rough Heston to the SPX surface, and compare their at-the-money skews."""

from pathlib import Path

import numpy as np

import ivi_jax as ivi
from experiments.bench.surfaces import real_files
from experiments.manual import publish, publish_figure, table
from experiments.report import column, new_figure, save
from tests.oracles.fits import FILES

_WIDTH = 0.25  # Of the strikes that measure a skew, in standard deviations either side.
_PARAMETERS = "v0", "kappa", "theta", "sigma", "rho", "hurst"
_FITS = {
    "Heston": {},
    "rough Heston": {"model": ivi.RoughHeston},
    "with hurst held": {"model": ivi.RoughHeston, "fixed": {"hurst": 0.05}},
}


def _skew(surface: ivi.Surface, vols: np.ndarray, maturity: float) -> float:
    """The slope in log strike of a parabola through the quotes nearest the money."""
    own = surface.maturity == maturity
    x, y = np.log(surface.strike / surface.forward)[own], vols[own]
    near = abs(x) <= max(_WIDTH * y[abs(x).argmin()] * maturity**0.5, np.sort(abs(x))[:5][-1])
    return float(np.polyfit(x[near], y[near], 2)[1])


def main() -> None:
    if not (paths := real_files(FILES["spx"].name)):
        raise SystemExit(1)
    surface, lines = ivi.read_quotes(*paths), []
    fits = {name: ivi.calibrate(surface, **options) for name, options in _FITS.items()}
    for name, fit in fits.items():
        numbers = (vars(fit.model).get(x) for x in _PARAMETERS)
        lines.append([name, f"{100 * fit.rmse:.3f}", *(f"{x:#.3g}" if x else "" for x in numbers)])
    publish("make fits", "rough", table(["Model", "RMSE, vol points", *_PARAMETERS], lines))
    vols = {"market": surface.implied_vol} | {name: fit.model_vol for name, fit in fits.items()}
    rows = [
        {"expiry": expiry.label, "maturity": expiry.maturity}
        | {f"{name} RMSE": 100 * fit.expiries[index].rmse for name, fit in fits.items()}
        | {f"{name} skew": _skew(surface, own, expiry.maturity) for name, own in vols.items()}
        for index, expiry in enumerate(fit.expiries)
    ]
    figure, ((skews, errors),) = new_figure(1, 2)
    times = column(rows, "maturity")
    skews.loglog(times, abs(column(rows, "market skew")), "k.", label="market")
    for name in fits:
        skews.plot(times, abs(column(rows, f"{name} skew")), label=name)
        errors.semilogx(times, column(rows, f"{name} RMSE"), marker=".")
    skews.set(xlabel="maturity, years", ylabel="size of the at-the-money skew")
    errors.set(xlabel="maturity, years", ylabel="RMSE, vol points")
    skews.legend()
    save(Path("results"), "rough_fit", rows, figure)
    publish_figure(Path("results/rough_fit.png"))


if __name__ == "__main__":
    main()
