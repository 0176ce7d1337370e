"""`risk`: a fit's Greeks in the market's conventions."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import sparse

from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.data import is_traced
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice, require_type
from ivi_jax.desk.greeks import DEFAULT_PATHS, STICKY, held_greeks
from ivi_jax.desk.scenarios.differences import planned_greeks, planned_vega
from ivi_jax.desk.scenarios.plan import Plan, Sampled
from ivi_jax.desk.scenarios.revaluation import Revaluation
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.random.noise import require_key
from ivi_jax.montecarlo.settings import set_up
from ivi_jax.products.base import Product, contract_of, price_shape, product_as_arrays
from ivi_jax.products.portfolio import Portfolio, require_few_trades, trades_of
from ivi_jax.request.checked import Products, one_or_list
from ivi_jax.request.sensitivities import Greeks
from ivi_jax.runtime.progress import silent


def risk(
    key: jax.Array, fit: Calibration, product: Products, *, sticky: str = "strike", **options: Any
) -> Any:
    """A product's price and Greeks as a desk means them, with the model fitted again as it must be.

    Each Greek is for a change of 1. Vega is for all quoted vols together, theta is 365 times the
    change by tomorrow, and `model` is None. Each error includes its bump's bias. It computes in
    float64, and cannot be traced.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        fit: A `Calibration` that converged, of any model.
        product: A product, whose fields may be arrays, or a list of products.
        sticky: What stays as the spot moves: the implied vol of each "strike", each smile in
            "moneyness", or the "model" with its own numbers.
        options: Those of `price`, with 65,536 `paths` by default.

    Returns:
        An `Estimate` whose `value` and `stderr` are `Greeks`, or a list of them for a list.

    Example:
        >>> vols = [[0.24, 0.2, 0.18], [0.23, 0.2, 0.18]]
        >>> surface = ivi.Surface([90, 100, 110], [[0.5], [1.0]], vols, market)
        >>> fit = ivi.calibrate(surface, model=ivi.LocalVol)
        >>> print(round(float(ivi.risk(key, fit, ivi.European(100.0, 1.0)).value.delta), 2))
        0.57
    """
    require_key(key)
    require_type("fit", fit, Calibration, "a Calibration")
    require_choice("sticky", sticky, STICKY)
    if is_traced((key, product)):
        raise InputError("risk cannot be traced: call it outside jit, grad and vmap, or use greeks")
    listed: Any = product if isinstance(product, list | tuple) and product else [product]
    options = {"paths": DEFAULT_PATHS} | options
    with jax.enable_x64(True):
        shapes = [price_shape(product_as_arrays(each)) for each in listed]
        trades, weights = _as_trades(listed, shapes)
        held = _held(key, fit, listed, options) if sticky == "model" else None
        # What only the held model takes is no concern of the revaluations.
        own = {n: x for n, x in options.items() if not held or n not in ("control", "extrapolate")}
        plan = Plan(Revaluation(key, fit, trades, own))
        later = planned_vega(plan) if held else planned_greeks(plan, sticky)
        plan.evaluate(silent)
        found = {name: _by_product(x, weights, shapes) for name, x in later().items()}
    results = []
    for index in range(len(listed)):
        each = (held[index] if held else {}) | {name: x[index] for name, x in found.items()}
        parts = zip(*(each[name] for name in Greeks._fields[:-1]), strict=True)
        results.append(Estimate(*(Greeks(*part, model=None) for part in parts)))  # type: ignore[misc]
    return one_or_list(product, results)


def _held(
    key: jax.Array, fit: Calibration, products: Sequence[Product], options: dict[str, Any]
) -> list[dict[str, Estimate[Any]]]:
    return [held_greeks(key, *set_up(fit.model, x, fit.market, **options)) for x in products]


def _as_trades(products: Sequence[Product], shapes: list[Any]) -> tuple[list[Product], Any]:
    """Trades with one price each, and the matrix that sums them into the products' elements."""
    require_few_trades(sum(int(np.prod(shape)) for shape in shapes))
    trades, blocks = [], []
    for product, shape in zip(products, shapes, strict=True):
        members, quantities = trades_of(Portfolio([product], [1.0]))
        for index in np.ndindex(shape):
            trades += [_element(member, shape, index) for member in members]
            blocks.append(sparse.csr_array(np.asarray(quantities)[None]))
        require_few_trades(len(trades))
    return trades, sparse.block_diag(blocks, "csr")


def _element(product: Product, shape: tuple[int, ...], index: tuple[int, ...]) -> Product:
    terms = contract_of(product).terms().items()
    return product.replace(
        **{name: np.asarray(np.broadcast_to(x, shape)[index]) for name, x in terms}
    )


def _by_product(sampled: Sampled, weights: Any, shapes: list[Any]) -> list[Estimate[Any]]:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
    value, stderr = (np.split(x, ends) for x in sampled.mapped(weights.dot).estimate())
    each = zip(value, stderr, shapes, strict=True)
    return [Estimate(x.reshape(shape), error.reshape(shape)) for x, error, shape in each]
