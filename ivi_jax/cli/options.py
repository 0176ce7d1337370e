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


OPTIONS = (
    Option("model", "type", str, "heston (default) or square-root", flag="model"),
    Option("model", "v0", float, "initial variance: 0.04 is a 20%% volatility"),
    Option("model", "kappa", float, "speed of mean reversion"),
    Option("model", "theta", float, "long-run variance"),
    Option("model", "sigma", float, "volatility of variance"),
    Option("model", "rho", float, "correlation of spot and variance, from -1 to 1"),
    Option("market", "spot", float, "default 1"),
    Option("market", "rate", float, "continuous, as a fraction a year"),
    Option("market", "dividend", float, "continuous, as a fraction a year"),
    Option("product", "type", str, "european (default)", flag="product"),
    Option("product", "strike", float, "one or more; default: the spot", many=True),
    Option(
        "product", "maturity", float, "in years; several give a grid with the strikes", many=True
    ),
    Option("simulation", "paths", count, "default 262144"),
    Option("simulation", "steps", count, "between consecutive dates; default 32"),
    Option("simulation", "scheme", str, "ivi (default)"),
    Option("simulation", "seed", count, "of the random key; default 0"),
    Option("calibration", "max_iterations", count, "default 200"),
)


def keys_of(section: str) -> list[str]:
    return [option.key for option in OPTIONS if option.section == section]
