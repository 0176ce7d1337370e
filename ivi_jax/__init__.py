"""Differentiable simulation of square-root processes and the Heston model, by the iVi scheme.

The names listed here are public; every module below is free to change. They load on first use,
so that the command line can answer `--help` without importing JAX.

The examples in their docstrings begin from:

    import jax
    import numpy as np
    import ivi_jax as ivi

    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(0)
    model = ivi.Heston(v0=0.023, kappa=2.15, theta=0.057, sigma=0.86, rho=-0.7)
    market = ivi.Market(spot=100.0, rate=0.03, dividend=0.01)
"""

import importlib
from typing import TYPE_CHECKING, Any

from ivi_jax.runtime import versions as _versions  # noqa: F401  It notes the files as they are now.
from ivi_jax.runtime.collection import with_rare_collection

if TYPE_CHECKING:
    from ivi_jax.analytic.black import black_price as black_price
    from ivi_jax.analytic.black import implied_vol as implied_vol
    from ivi_jax.analytic.pde import pde_price as pde_price
    from ivi_jax.analytic.pricing import fourier_greeks as fourier_greeks
    from ivi_jax.analytic.pricing import fourier_price as fourier_price
    from ivi_jax.analytic.pricing import scheme_price as scheme_price
    from ivi_jax.calibration.fit import calibrate as calibrate
    from ivi_jax.calibration.leverage.fit import calibrate_leverage as calibrate_leverage
    from ivi_jax.calibration.parametric.objective import calibration_loss as calibration_loss
    from ivi_jax.calibration.parametric.simulated import SimulatedFit as SimulatedFit
    from ivi_jax.calibration.parametric.simulated import (
        calibrate_by_simulation as calibrate_by_simulation,
    )
    from ivi_jax.calibration.result import Calibration as Calibration
    from ivi_jax.calibration.vegas import quote_vegas as quote_vegas
    from ivi_jax.checks.errors import InputError as InputError
    from ivi_jax.checks.errors import IviWarning as IviWarning
    from ivi_jax.market import Curve as Curve
    from ivi_jax.market import Dividends as Dividends
    from ivi_jax.market import Market as Market
    from ivi_jax.models.bates import Bates as Bates
    from ivi_jax.models.heston import Heston as Heston
    from ivi_jax.models.kernels import ExponentialKernel as ExponentialKernel
    from ivi_jax.models.kernels import FractionalKernel as FractionalKernel
    from ivi_jax.models.kernels import Kernel as Kernel
    from ivi_jax.models.local_stochastic import LocalStochasticVol as LocalStochasticVol
    from ivi_jax.models.local_vol import LocalVol as LocalVol
    from ivi_jax.models.piecewise import PiecewiseHeston as PiecewiseHeston
    from ivi_jax.models.rough import RoughHeston as RoughHeston
    from ivi_jax.models.rough import VolterraHeston as VolterraHeston
    from ivi_jax.models.square_root import SquareRoot as SquareRoot
    from ivi_jax.models.table import SpotTable as SpotTable
    from ivi_jax.montecarlo.bounds import exercise_bounds as exercise_bounds
    from ivi_jax.montecarlo.estimators.moments import Estimate as Estimate
    from ivi_jax.montecarlo.greeks import greeks as greeks
    from ivi_jax.montecarlo.pricing import price as price
    from ivi_jax.montecarlo.sampler import inverse_gaussian as inverse_gaussian
    from ivi_jax.montecarlo.simulation import simulate as simulate
    from ivi_jax.montecarlo.sweep import sweep as sweep
    from ivi_jax.montecarlo.tolerance import ToleranceEstimate as ToleranceEstimate
    from ivi_jax.montecarlo.tolerance import price_to_tolerance as price_to_tolerance
    from ivi_jax.products.american import American as American
    from ivi_jax.products.american import Bermudan as Bermudan
    from ivi_jax.products.asian import Asian as Asian
    from ivi_jax.products.autocallable import Autocallable as Autocallable
    from ivi_jax.products.barrier import Barrier as Barrier
    from ivi_jax.products.digital import Digital as Digital
    from ivi_jax.products.double_barrier import DoubleBarrier as DoubleBarrier
    from ivi_jax.products.european import European as European
    from ivi_jax.products.forward_start import ForwardStart as ForwardStart
    from ivi_jax.products.payoff import Payoff as Payoff
    from ivi_jax.products.point import Paths as Paths
    from ivi_jax.products.portfolio import Portfolio as Portfolio
    from ivi_jax.products.realised_variance import RealisedVarianceSwap as RealisedVarianceSwap
    from ivi_jax.products.variance import VarianceOption as VarianceOption
    from ivi_jax.products.variance import VarianceSwap as VarianceSwap
    from ivi_jax.products.variance import VolatilitySwap as VolatilitySwap
    from ivi_jax.products.variance import ZeroCouponBond as ZeroCouponBond
    from ivi_jax.quotes.reader import read_quotes as read_quotes
    from ivi_jax.quotes.surface import Surface as Surface
    from ivi_jax.request.sensitivities import Greeks as Greeks
    from ivi_jax.runtime.cache import enable_cache as enable_cache
    from ivi_jax.schemes.base import Noise as Noise
    from ivi_jax.schemes.base import Scheme as Scheme
    from ivi_jax.schemes.base import Step as Step

__version__ = "0.2.0"

_NAMES_BY_MODULE = {
    "analytic.black": ["black_price", "implied_vol"],
    "analytic.pricing": ["fourier_greeks", "fourier_price", "scheme_price"],
    "calibration.fit": ["calibrate"],
    "calibration.parametric.objective": ["calibration_loss"],
    "calibration.result": ["Calibration"],
    "calibration.parametric.simulated": ["SimulatedFit", "calibrate_by_simulation"],
    "models.kernels": ["ExponentialKernel", "FractionalKernel", "Kernel"],
    "analytic.pde": ["pde_price"],
    "models.local_vol": ["LocalVol"],
    "models.local_stochastic": ["LocalStochasticVol"],
    "models.table": ["SpotTable"],
    "calibration.leverage.fit": ["calibrate_leverage"],
    "calibration.vegas": ["quote_vegas"],
    "market": ["Curve", "Dividends", "Market"],
    "products.american": ["American", "Bermudan"],
    "products.autocallable": ["Autocallable"],
    "products.double_barrier": ["DoubleBarrier"],
    "products.portfolio": ["Portfolio"],
    "montecarlo.bounds": ["exercise_bounds"],
    "models.bates": ["Bates"],
    "models.piecewise": ["PiecewiseHeston"],
    "models.heston": ["Heston"],
    "models.rough": ["RoughHeston", "VolterraHeston"],
    "models.square_root": ["SquareRoot"],
    "montecarlo.estimators.moments": ["Estimate"],
    "montecarlo.greeks": ["greeks"],
    "montecarlo.pricing": ["price"],
    "montecarlo.sampler": ["inverse_gaussian"],
    "montecarlo.simulation": ["simulate"],
    "montecarlo.sweep": ["sweep"],
    "montecarlo.tolerance": ["ToleranceEstimate", "price_to_tolerance"],
    "products.asian": ["Asian"],
    "products.barrier": ["Barrier"],
    "products.point": ["Paths"],
    "products.digital": ["Digital"],
    "products.european": ["European"],
    "products.forward_start": ["ForwardStart"],
    "products.payoff": ["Payoff"],
    "products.realised_variance": ["RealisedVarianceSwap"],
    "products.variance": ["VarianceOption", "VarianceSwap", "VolatilitySwap", "ZeroCouponBond"],
    "quotes.reader": ["read_quotes"],
    "quotes.surface": ["Surface"],
    "schemes.base": ["Noise", "Scheme", "Step"],
    "request.sensitivities": ["Greeks"],
    "runtime.cache": ["enable_cache"],
    "checks.errors": ["InputError", "IviWarning"],
}
_MODULES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = sorted(_MODULES)


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'ivi_jax' has no attribute {name!r}")
    with with_rare_collection():
        value = getattr(importlib.import_module(f"ivi_jax.{_MODULES[name]}"), name)
        if not isinstance(value, type):
            value = importlib.import_module("ivi_jax.request.entry").as_public(value)
    return globals().setdefault(name, value)
