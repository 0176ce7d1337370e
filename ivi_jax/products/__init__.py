"""Products, one file each. `base.Contract` says what the engines ask of them."""

from typing import Any

from ivi_jax.products.american import American, Bermudan
from ivi_jax.products.asian import Asian
from ivi_jax.products.autocallable import Autocallable
from ivi_jax.products.barrier import Barrier
from ivi_jax.products.base import Product
from ivi_jax.products.digital import Digital
from ivi_jax.products.double_barrier import DoubleBarrier
from ivi_jax.products.european import European
from ivi_jax.products.forward_start import ForwardStart
from ivi_jax.products.realised_variance import RealisedVarianceSwap
from ivi_jax.products.several import Basket, BestOf, WorstOf
from ivi_jax.products.variance import VarianceOption, VarianceSwap, VolatilitySwap, ZeroCouponBond

PRODUCTS: dict[str, type[Product]] = {
    "european": European,
    "digital": Digital,
    "asian": Asian,
    "barrier": Barrier,
    "double-barrier": DoubleBarrier,
    "american": American,
    "bermudan": Bermudan,
    "autocallable": Autocallable,
    "forward-start": ForwardStart,
    "variance-swap": VarianceSwap,
    "volatility-swap": VolatilitySwap,
    "variance-option": VarianceOption,
    "realised-variance-swap": RealisedVarianceSwap,
    "zero-coupon-bond": ZeroCouponBond,
}
"""The product classes, by their names in configs and flags. The first is the default."""

ON_SEVERAL: dict[str, Any] = {"worst-of": WorstOf, "best-of": BestOf, "basket": Basket}
"""What a product may be written on, by the same names."""
