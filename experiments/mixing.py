"""A barrier's price as `mixing` goes from 0 to 1 on one surface: the picture in the docs."""

from pathlib import Path

import jax
import numpy as np

import ivi_jax as ivi
from experiments.manual import ROOT, publish_figure
from experiments.report import column, new_figure, save


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    fitting, pricing = jax.random.split(jax.random.key(0))
    surface = ivi.read_quotes(ROOT / "docs" / "synthetic_chain.csv")
    local, heston = ivi.calibrate(surface, model=ivi.LocalVol), ivi.calibrate(surface).model
    spot = surface.market.spot
    products = {
        "Call, out at 120% of the spot": ivi.Barrier(spot, 1.0, 1.2 * spot, "up-and-out"),
        "The same call with no barrier": ivi.European(spot, 1.0),
    }
    rows = []
    for mixing in np.linspace(0, 1, 6):
        fit = ivi.calibrate_leverage(
            fitting, local, heston, mixing=mixing, paths=2**19, corrections=1
        )
        estimates = ivi.price(pricing, fit.model, list(products.values()), surface.market)
        rows += [
            {"mixing": mixing, "product": name, "price": float(value), "stderr": float(stderr)}
            for name, (value, stderr) in zip(products, estimates, strict=True)
        ]
        print(*rows[-2:], fit.message, sep="\n", flush=True)
    figure, (axes,) = new_figure(1, 2)
    for panel, name, own in zip(axes, products, (rows[::2], rows[1::2]), strict=True):
        prices = column(own, "price")
        panel.errorbar(column(own, "mixing"), prices, 2 * column(own, "stderr"), marker=".")
        panel.set(title=name, xlabel="mixing", ylabel="price")
        panel.set_ylim(0.8 * prices.mean(), 1.2 * prices.mean())
    save(Path("results"), "mixing", rows, figure)
    publish_figure(Path("results/mixing.png"))


if __name__ == "__main__":
    main()
