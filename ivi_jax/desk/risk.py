"""`risk`: a fit's Greeks in the market's conventions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy import sparse

from ivi_jax.calibration.joint import Fits, OneOrSeveral, joined
from ivi_jax.calibration.result import Calibration
from ivi_jax.checks.data import is_traced
from ivi_jax.checks.errors import InputError
from ivi_jax.checks.rules import require_choice
from ivi_jax.desk.greeks import DEFAULT_PATHS, STICKY, InDividends, held_greeks
from ivi_jax.desk.scenarios.differences import planned_greeks, planned_vega
from ivi_jax.desk.scenarios.plan import Plan, Sampled
from ivi_jax.desk.scenarios.revaluation import Revaluation
from ivi_jax.desk.several.differences import joint_greeks
from ivi_jax.desk.several.revaluation import JointRevaluation
from ivi_jax.models.multi_asset import MultiAsset
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.random.noise import require_key
from ivi_jax.montecarlo.settings import set_up
from ivi_jax.products.base import Product, contract_of, price_shape, product_as_arrays
from ivi_jax.products.portfolio import Portfolio, require_few_trades, trades_of
from ivi_jax.request.checked import Products, checked_setting, one_or_list
from ivi_jax.request.sensitivities import Greeks
from ivi_jax.runtime.progress import silent


def risk(
    key: jax.Array, fit: OneOrSeveral, product: Products, *, sticky: str = "strike", **options: Any
) -> Any:
    """A product's price and Greeks as a desk means them, with the model fitted again as it must be.

    Each Greek is for a change of 1. Vega is for all quoted vols together, theta is 365 times the
    change by tomorrow, and `model` is None. Each error includes its bump's bias. It computes in
    float64, and cannot be traced.

    If the fit has cash dividends, `model.cash_dividends` is the derivative in a factor that
    multiplies them all. For a list of fits, each asset's is in `model.models`.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        fit: A `Calibration` that converged, of any model; or a list of one for each asset.
        product: A product, whose fields may be arrays, or a list of products.
        sticky: What stays as the spot moves: the implied vol of each "strike", each smile in
            "moneyness", or the "model" with its own numbers.
        options: Those of `price`, with 65,536 `paths` by default. A list of fits takes the
            keywords of `MultiAsset` and `MultiMarket` too, and needs `correlation`. The `Greeks`
            then have their axes of assets, and `model.correlation`.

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
    fits, options = joined(fit, {"paths": DEFAULT_PATHS} | options)
    require_choice("sticky", sticky, STICKY)
    if is_traced((key, product)):
        raise InputError("risk cannot be traced: call it outside jit, grad and vmap, or use greeks")
    listed: Any = product if isinstance(product, list | tuple) and product else [product]
    with jax.enable_x64(True):
        checked_setting(fits.model, fits.market)
        shapes = [price_shape(product_as_arrays(each, len(fits.each))) for each in listed]
        trades, weights = _as_trades(listed, shapes, len(fits.each))

        def by_product(sampled: Sampled) -> list[Estimate[Any]]:
            return _by_product(sampled, weights, shapes)

        if len(fits.each) > 1:
            book = JointRevaluation(key, fits, trades, sticky, options)
            found = {label: by_product(x) for label, x in joint_greeks(book, silent).items()}
            return one_or_list(product, [_joint(fits, found, i) for i in range(len(listed))])
        results = _on_one_asset(key, fits.each[0], listed, trades, sticky, options, by_product)
    return one_or_list(product, results)


def _on_one_asset(
    key: jax.Array,
    fit: Calibration,
    products: Sequence[Product],
    trades: list[Product],
    sticky: str,
    options: dict[str, Any],
    by_product: Callable[[Sampled], list[Estimate[Any]]],
) -> list[Estimate[Greeks]]:
    held = _held(key, fit, products, options) if sticky == "model" else None
    # What only the held model takes is no concern of the revaluations.
    own = {n: x for n, x in options.items() if not held or n not in ("control", "extrapolate")}
    plan = Plan(Revaluation(key, fit, trades, own))
    later = planned_vega(plan) if held else planned_greeks(plan, sticky)
    plan.evaluate(silent)
    found, results = {name: by_product(x) for name, x in later().items()}, []
    for index in range(len(products)):
        each = (held[index] if held else {}) | {name: x[index] for name, x in found.items()}
        parts = zip(*(each[name] for name in Greeks._fields[:-1]), strict=True)
        # A product that ends before the first dividend is held in a market without any.
        cash = each.get("cash_dividends", [0 * x for x in each["price"]])
        models = [fit.market.cash_dividends and InDividends(x) for x in cash]
        pairs = zip(parts, models, strict=True)
        results.append(Estimate(*(Greeks._make([*part, model]) for part, model in pairs)))
    return results


def _joint(fits: Fits, found: dict[Any, list[Estimate[Any]]], index: int) -> Estimate[Greeks]:
    """The Greeks of the product at `index`, from their labelled entries."""

    def greeks(part: int) -> Greeks:
        def whole(name: str, axes: int) -> Any:
            entries = np.zeros((len(fits.each),) * axes + found["price",][index][part].shape)
            for (greek, *assets), each in found.items():
                if greek == name:
                    entries[tuple(assets)] = entries[tuple(assets[::-1])] = each[index][part]
            return entries

        numbers = map(whole, Greeks._fields[:-1], (0, 1, 2, 1, 0, 0))
        cash = zip(fits.each, whole("cash_dividends", 1), strict=True)
        models: Any = tuple(fit.market.cash_dividends and InDividends(x) for fit, x in cash)
        models = models if any(models) else ()
        return Greeks._make([*numbers, MultiAsset(models, whole("correlation", 2))])

    return Estimate(greeks(0), greeks(1))


def _held(
    key: jax.Array, fit: Calibration, products: Sequence[Product], options: dict[str, Any]
) -> list[dict[str, Estimate[Any]]]:
    return [held_greeks(key, *set_up(fit.model, x, fit.market, **options)) for x in products]


def _as_trades(
    products: Sequence[Product], shapes: list[Any], assets: int
) -> tuple[list[Product], Any]:
    """Trades with one price each, and the matrix that sums them into the products' elements."""
    require_few_trades(sum(int(np.prod(shape)) for shape in shapes))
    trades, blocks = [], []
    for product, shape in zip(products, shapes, strict=True):
        members, quantities = trades_of(Portfolio([product], [1.0]), assets)
        for index in np.ndindex(shape):
            trades += [_element(member, shape, index) for member in members]
            blocks.append(sparse.csr_array(np.asarray(quantities)[None]))
        require_few_trades(len(trades))
    return trades, sparse.block_diag(blocks, "csr")


def _element(product: Product, shape: tuple[int, ...], index: tuple[int, ...]) -> Product:
    terms = (contract := contract_of(product)).terms().items()
    return contract.with_terms({n: np.asarray(np.broadcast_to(x, shape)[index]) for n, x in terms})


def _by_product(sampled: Sampled, weights: Any, shapes: list[Any]) -> list[Estimate[Any]]:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
    value, stderr = (np.split(x, ends) for x in sampled.mapped(weights.dot).estimate())
    each = zip(value, stderr, shapes, strict=True)
    return [Estimate(x.reshape(shape), error.reshape(shape)) for x, error, shape in each]
