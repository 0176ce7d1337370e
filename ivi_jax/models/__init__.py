"""Models, one file each. `base.Process` says what the engines ask of them."""

from ivi_jax.models.base import Model
from ivi_jax.models.bates import Bates
from ivi_jax.models.heston import Heston
from ivi_jax.models.local_stochastic import LocalStochasticVol
from ivi_jax.models.local_vol import LocalVol
from ivi_jax.models.piecewise import PiecewiseHeston
from ivi_jax.models.rough import RoughHeston
from ivi_jax.models.square_root import SquareRoot

MODELS: dict[str, type[Model]] = {
    "heston": Heston,
    "rough-heston": RoughHeston,
    "bates": Bates,
    "piecewise-heston": PiecewiseHeston,
    "local-vol": LocalVol,
    "lsv": LocalStochasticVol,
    "square-root": SquareRoot,
}
"""The model classes, by their names in configs, saved fits and flags. The first is the default."""
