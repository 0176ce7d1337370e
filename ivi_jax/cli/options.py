"""Every setting of the command line: its flag, and its place in a config file."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Option(NamedTuple):
    """`kind` converts one word; `bool` makes a switch. The flag is the key unless `flag` is set."""

    section: str
    key: str
    kind: Callable[[str], Any]
    help: str
    many: bool = False
    flag: str = ""


def count(word: str) -> int:
    """A whole number, which may be written as 1e6."""
    if not float(word).is_integer():
        raise ValueError(word)
    return int(word) if word.isdigit() else int(float(word))


_PRODUCTS = (
    "european (default), digital, asian, barrier, forward-start, variance-swap, volatility-swap, "
    "variance-option, realised-variance-swap or zero-coupon-bond"
)

OPTIONS = (
    Option("model", "type", str, "heston (default) or square-root", flag="model"),
    Option("model", "v0", float, "initial variance: 0.04 is a 20%% volatility"),
    Option("model", "kappa", float, "speed of mean reversion"),
    Option("model", "theta", float, "long-run variance"),
    Option("model", "sigma", float, "volatility of variance"),
    Option("model", "rho", float, "correlation of spot and variance, from -1 to 1"),
    Option("model", "a", float, "square-root: dV = (a + bV) dt + c sqrt(V) dW"),
    Option("model", "b", float, "square-root"),
    Option("model", "c", float, "square-root"),
    Option("market", "spot", float, "default 1"),
    Option("market", "rate", float, "continuous, as a fraction a year"),
    Option("market", "dividend", float, "continuous, as a fraction a year"),
    Option("product", "type", str, _PRODUCTS, flag="product"),
    Option(
        "product", "strike", float, "one or more; default: at the money, or 0 for a swap", many=True
    ),
    Option(
        "product", "maturity", float, "in years; several give a grid with the strikes", many=True
    ),
    Option("product", "dates", count, "this many equally spaced fixings or monitoring dates"),
    Option("product", "fixings", float, "times in years", many=True),
    Option("product", "average", str, "arithmetic (default) or geometric"),
    Option("product", "barrier", float, "the level"),
    Option("product", "kind", str, "up-and-out, up-and-in, down-and-out or down-and-in"),
    Option("product", "monitoring", float, "times in years; default: continuous", many=True),
    Option("product", "start", float, "when a forward start's strike is set, in years"),
    Option("product", "annualised", bool, "divide the variance by the maturity"),
    Option("simulation", "paths", count, "default 262144"),
    Option("simulation", "steps", count, "between consecutive dates; default 32"),
    Option(
        "simulation",
        "scheme",
        str,
        "ivi (default), ivi-simple, qe, qe-martingale, alfonsi or euler",
    ),
    Option("simulation", "seed", count, "of the random key; default 0"),
    Option("estimator", "conditioning", bool, "integrate out the spot's own noise; on by default"),
    Option("estimator", "antithetic", bool, "pair each path with its mirror image"),
    Option("estimator", "sobol", bool, "scrambled Sobol points"),
    Option("estimator", "extrapolate", bool, "cancel the leading bias with twice the steps"),
    Option("estimator", "control", str, "scheme or model: an arithmetic Asian's control variate"),
    Option("calibration", "max_iterations", count, "default 200"),
)


def keys_of(section: str) -> list[str]:
    return [option.key for option in OPTIONS if option.section == section]
