"""Fit Heston and rough Heston to one file of quotes, and compare their at-the-money skews."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import ivi_jax as ivi
from experiments.report import column, new_figure, save

_WIDTH = 0.25  # Of the strikes that measure a skew, in standard deviations either side.


def _skew(surface: ivi.Surface, vols: np.ndarray, maturity: float) -> float:
    """The slope in log strike of a parabola through the quotes nearest the money."""
    own = surface.maturity == maturity
    x, y = np.log(surface.strike / surface.forward)[own], vols[own]
    near = abs(x) <= max(_WIDTH * y[abs(x).argmin()] * maturity**0.5, np.sort(abs(x))[:5][-1])
    return float(np.polyfit(x[near], y[near], 2)[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quotes")
    surface, fits = ivi.read_quotes(parser.parse_args().quotes), {}
    for name, model in {"rough Heston": ivi.RoughHeston, "Heston": ivi.Heston}.items():
        start = time.perf_counter()
        fits[name] = fit = ivi.calibrate(surface, model=model)
        rounded = jax.tree.map(lambda x: round(x, 4), fit.model)
        print(f"{rounded}: RMSE {100 * fit.rmse:.4f}, {fit.message}; on a bound: {fit.at_bounds}")
        print(f"    {time.perf_counter() - start:.0f} s with compilation")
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


if __name__ == "__main__":
    main()
