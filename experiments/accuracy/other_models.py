"""Prices at default settings under the local models and on several assets, beside their truths."""

import warnings

import jax
import numpy as np

import ivi_jax as ivi
from experiments.accuracy.cases import MARKET, SPOT
from experiments.accuracy.tables import cell
from experiments.bench.surfaces import real_files
from experiments.manual import table
from tests.oracles.fits import FILES, FITS
from tests.oracles.local_vol import by_backward_equation
from tests.oracles.several import KREKEL_BASKET, best_of_two

_CHAINS = "spx-2011", "spx-2022", "spx-gatheral"
_MONTH = 30 / 365


def _error(key: jax.Array, truth: float, *terms: object) -> str:
    with warnings.catch_warnings(record=True, action="always") as caught:
        value, stderr = map(float, ivi.price(key, *terms))
    row = {"value": value, "stderr": stderr, "truth": truth, "truth_error": 0.0}
    is_warned = any(issubclass(x.category, ivi.IviWarning) for x in caught)
    return cell(row | {"error": value - truth}) + " †" * is_warned


def local_models(key: jax.Array) -> str | None:
    """An LSV model has a truth for its Europeans alone: that of its local vol."""
    if not (paths := real_files(*(FILES[name].name for name in _CHAINS))):
        return None
    columns = []
    for number, path in enumerate(paths):
        fitting, pricing = jax.random.split(jax.random.fold_in(key, number))
        local = ivi.calibrate(ivi.read_quotes(path), model=ivi.LocalVol)
        lsv, spot = ivi.calibrate_leverage(fitting, local), float(local.market.spot)
        europeans = {
            "European": ivi.European(spot, 1.0),
            "30-day put, 90": ivi.European(0.9 * spot, _MONTH, False),
        }
        exotics = {
            "Up-and-out call, 120": ivi.Barrier(spot, 1.0, 1.2 * spot, "up-and-out"),
            "American put": ivi.American(spot, 1.0, False),
            "Autocallable": ivi.Autocallable(np.arange(1, 5) / 4, spot, 0.02, 0.7 * spot),
        }
        column = {}
        for model, fit, products in (
            ("Local vol", local, europeans | exotics),
            ("LSV", lsv, europeans),
        ):
            for name, product in products.items():
                truth = by_backward_equation(local.model, product, local.market)
                column[model, name] = _error(pricing, truth, fit.model, product, fit.market)
        columns.append(column)
    lines = ([*label, *(column[label] for column in columns)] for label in columns[0])
    return table(["Model", "Product", *_CHAINS], lines)


def several_assets(key: jax.Array) -> str:
    spx, dax = (ivi.Heston(*FITS[name]) for name in ("spx", "dax"))
    call, spots, vols = ivi.European(SPOT, 1.0), np.array([105.0, SPOT]), np.array([0.3, 0.2])
    plain = [ivi.Heston(vol**2, 0.0, 0.0, 0.0, 0.0) for vol in (*vols, 0.4)]
    alone = float(ivi.fourier_price(spx, call, MARKET))
    cases = {
        ("The better of two assets at constant vols", "Margrabe's formula"): (
            best_of_two(spots, vols, 0.4)["price"] / SPOT,
            ivi.MultiAsset(plain[:2], 0.4),
            ivi.BestOf(ivi.European(0.0, 1.0), [SPOT, SPOT]),
            ivi.MultiMarket([ivi.Market(spot) for spot in spots]),
        ),
        ("A five-year basket call on four such assets", "Krekel and others (2004)"): (
            KREKEL_BASKET,
            ivi.MultiAsset(plain[2:] * 4, 0.5),
            ivi.Basket(call.replace(maturity=5.0), np.full(4, 0.25)),
            ivi.Market(SPOT),
        ),
        ("A call on `spx`, simulated with `dax` at a correlation of 0.6", "Fourier"): (
            alone,
            ivi.MultiAsset([spx, dax], 0.6),
            ivi.Basket(call, [1.0, 0.0]),
            MARKET,
        ),
        ("A worst-of call on two `spx` at a correlation of 1", "Fourier"): (
            alone / SPOT,
            ivi.MultiAsset([spx, spx], 1.0),
            ivi.WorstOf(call.replace(strike=1.0), [SPOT, SPOT]),
            MARKET,
        ),
    }
    lines = ([*label, _error(key, *terms)] for label, terms in cases.items())
    return table(["Product", "Reference", "Error"], lines)
