"""The main job on a synthetic surface: calibrate, price with iVi, and take Greeks."""

import jax
import numpy as np
from rich.console import Console
from rich.table import Table

import ivi_jax as ivi

STEPS = 128
NOISE = 0.001


def synthetic_surface(model: ivi.Heston, market: ivi.Market) -> ivi.Surface:
    maturities = np.array([1 / 12, 0.25, 0.5, 1.0, 2.0])[:, None]
    strikes = market.spot * np.exp(0.2 * np.sqrt(maturities) * np.linspace(-2, 1.2, 15))
    options = ivi.European(strikes, maturities, strikes >= market.forward(maturities))
    vols = ivi.implied_vol(ivi.fourier_price(model, options, market), options, market)
    noise = NOISE * np.random.default_rng(0).standard_normal(vols.shape)
    return ivi.Surface(strikes, maturities, vols + noise, market)


def show(title: str, **columns: object) -> None:
    table = Table(title=title, title_justify="left")
    for name in columns:
        table.add_column(name.replace("_", " "), justify="right")
    for row in zip(*columns.values(), strict=True):
        table.add_row(*(cell if isinstance(cell, str) else f"{float(cell):.5f}" for cell in row))
    Console().print(table)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    truth = ivi.Heston(v0=0.023, kappa=2.15, theta=0.057, sigma=0.86, rho=-0.7)
    surface = synthetic_surface(truth, ivi.Market(spot=100.0, rate=0.03, dividend=0.01))
    print(f"1. A SYNTHETIC surface: {len(surface)} Heston vols, plus {100 * NOISE} points of noise")
    fit = ivi.calibrate(surface)
    model, market, key = fit.model, fit.market, jax.random.key(0)
    names = list(vars(model))
    show(
        f"RMSE {100 * fit.rmse:.3f} vol points",
        parameter=names,
        true=jax.tree.leaves(truth),
        fitted=jax.tree.leaves(model),
    )

    print(f"2. One-year calls on the fitted model, by iVi with {STEPS} steps and by Fourier")
    calls = ivi.European(strike=[80.0, 90.0, 100.0, 110.0, 120.0], maturity=1.0)
    estimate = ivi.price(key, model, calls, market, steps=STEPS)
    exact = ivi.fourier_price(model, calls, market)
    show(
        "",
        strike=[f"{strike:g}" for strike in calls.strike],
        iVi=estimate.value,
        standard_error=estimate.stderr,
        grid_bias=ivi.scheme_price(model, calls, market, steps=STEPS) - exact,
        Fourier=exact,
    )

    print("3. Greeks of the call at 100, by autodiff through the simulation")
    call = ivi.European(strike=100.0, maturity=1.0)
    greeks = ivi.greeks(key, model, call, market, steps=STEPS)
    show(
        "",
        Greek=[*ivi.Greeks._fields[:-1], *(f"d/d {name}" for name in names)],
        iVi=jax.tree.leaves(greeks.value),
        standard_error=jax.tree.leaves(greeks.stderr),
        Fourier=jax.tree.leaves(ivi.fourier_greeks(model, call, market)),
    )


if __name__ == "__main__":
    main()
