"""Recover Case 2 through the simulator, from Fourier prices of Europeans and exotics."""

from pathlib import Path

import jax
import numpy as np

import ivi_jax as ivi
from experiments.bench.timing import CASE2
from experiments.report import new_figure, save


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    strikes, fixings = np.linspace(0.8, 1.2, 5), [0.25, 0.5, 0.75, 1.0]
    products = [
        ivi.European(strikes, [[0.25], [1.0]]),
        ivi.Asian(strikes, fixings, average="geometric"),
        ivi.ForwardStart(strikes, 0.5, 1.0),
        ivi.VolatilitySwap(1.0),
    ]
    fit = ivi.calibrate_by_simulation(
        jax.random.key(0),
        ivi.Heston(v0=0.04, kappa=1.0, theta=0.04, sigma=0.5, rho=-0.3),
        products,
        ivi.fourier_price(CASE2, products),
        steps=4,
        sobol=True,
        extrapolate=True,
    )
    figure, axes = new_figure(1, 1)
    rows = []
    for name, truth in vars(CASE2).items():
        axes[0, 0].plot(getattr(fit.history, name) / truth, label=name)
        rows.append({"parameter": name, "true": truth, "fitted": getattr(fit.model, name)})
        print(f"{name:>6}: true {truth:8.4f}, fitted {rows[-1]['fitted']:8.4f}")
    axes[0, 0].set(xlabel="iteration", ylabel="fitted / true")
    axes[0, 0].legend(fontsize=8)
    save(Path("results"), "simulated_calibration", rows, figure)
    print(f"RMSE {fit.rmse:.1e} of spot; converged: {fit.converged}")


if __name__ == "__main__":
    main()
