# The public names. Type checkers read this list, and `__init__.py` loads from it on first use.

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
from ivi_jax.desk.risk import risk as risk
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
from ivi_jax.models.multi_asset import MultiAsset as MultiAsset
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
from ivi_jax.multi_market import MultiMarket as MultiMarket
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
from ivi_jax.products.several import Basket as Basket
from ivi_jax.products.several import BestOf as BestOf
from ivi_jax.products.several import WorstOf as WorstOf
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

__version__: str
