"""Differentiable simulation of square-root processes and the Heston model, by the iVi scheme.

The names in `__all__` are public; every module below is free to change. They load on first use,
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

import ast
import importlib
import pkgutil
from typing import Any

from ivi_jax.runtime import versions as _versions  # noqa: F401  It notes the files as they are now.
from ivi_jax.runtime.collection import with_rare_collection

__version__ = "0.3.0"

# The stub is the one list of public names, as in Scientific Python's SPEC 1 on lazy loading.
_MODULES = {
    alias.name: statement.module
    for statement in ast.parse(pkgutil.get_data(__name__, "__init__.pyi")).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}

__all__ = sorted(_MODULES)


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'ivi_jax' has no attribute {name!r}")
    with with_rare_collection():
        value = getattr(importlib.import_module(_MODULES[name]), name)
        if not isinstance(value, type):
            value = importlib.import_module("ivi_jax.request.entry").as_public(value)
    return globals().setdefault(name, value)
