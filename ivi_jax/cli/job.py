"""From a merged config to the arguments of the library's functions."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ivi_jax.calibration.result import Calibration, quotes_of
from ivi_jax.checks.data import as_array, field_names
from ivi_jax.checks.errors import InputError, warn
from ivi_jax.checks.rules import require_choice, require_count
from ivi_jax.cli.assets import Assets, assets_of
from ivi_jax.cli.config import STRUCK_ON_SPOT, Config, saved_fit
from ivi_jax.desk.trades.cells import regular_times
from ivi_jax.market import Market
from ivi_jax.models import MODELS
from ivi_jax.models.base import Model, number_fields
from ivi_jax.montecarlo.estimators.bias import Bias, GridBias
from ivi_jax.montecarlo.estimators.moments import Estimate
from ivi_jax.montecarlo.settings import DEFAULT_PATHS, Settings, set_up
from ivi_jax.multi_market import MultiMarket
from ivi_jax.products import ON_SEVERAL, PRODUCTS
from ivi_jax.products.base import Product, contract_of, product_as_arrays
from ivi_jax.products.european import European
from ivi_jax.request.records import as_record, build, build_market, build_typed
from ivi_jax.request.request import Request


class Job(NamedTuple):
    key: jax.Array
    model: Model
    market: Any
    options: dict[str, Any]
    assets: Assets | None = None  # If the model is made of a fit for each of several names.

    def names(self) -> list[str]:
        return list(self.assets.names.fits) if self.assets else []


def checked(job: Job, product: Product) -> tuple[Request, Settings]:
    return set_up(job.model, product, job.market, **job.options)


def with_grid(job: Job, product: Product) -> Job:
    """The same job, with the grid that the library chooses spelled out."""
    stepping = checked(job, product)[0].grid.stepping
    graded = {"grid": stepping.grid} if stepping.grid != "even" else {}
    return job._replace(options=job.options | {"steps": stepping.steps} | graded)


def bias_of(
    job: Job, product: Product, run: Estimate[Any], simulated: Callable[..., Any], exact: Any
) -> Bias:
    """The time grid's bias in `run`, a result of `simulated`, which is `price` or `greeks`.

    `exact` is the counterpart of `simulated` that needs no simulation.
    """

    def run_with(steps: int) -> Any:
        key, options = jax.random.fold_in(job.key, steps), job.options | {"steps": steps}
        return simulated(key, job.model, product, job.market, **options)

    return GridBias(*checked(job, product), exact).of_run(run, run_with)


def key_of(seed: Any) -> jax.Array:
    return jax.random.key(require_count("seed", seed, least=0, most=2**63 - 1))


def make_job(config: Config) -> Job:
    if not config["model"] and not config["assets"]:
        raise InputError("no model: name a config, a saved calibration or case1, case2 or case3")
    defaults = {"paths": DEFAULT_PATHS, "steps": None, "scheme": "ivi"}
    options = defaults | config["simulation"] | config["estimator"]
    key = key_of(options.pop("seed", 0))
    if config["assets"]:
        if config["model"] or config["market"]:
            raise InputError("with --fits, each name has its own model and market: give no other")
        assets = assets_of(config["assets"])
        return Job(key, *assets.as_one()[1:], options, assets)
    model = build_typed(MODELS, config["model"], "[model]")
    return Job(key, model, build_market(config["market"]), options)


def needs_fit(arguments: argparse.Namespace, job: Job, sticky: str) -> bool:
    """Whether Greeks under `sticky` must come from fitting a saved calibration again.

    Under sticky moneyness, a model with no table and no saved quotes can be held instead.
    """
    if sticky != "moneyness":
        return sticky == "strike"
    fit, has_table = saved_fit(arguments), vars(job.model).keys() > {*number_fields(job.model)}
    return has_table or (fit is not None and fit.surface is not None and _is_unchanged(fit, job))


def fits_of(arguments: argparse.Namespace, job: Job, wanted: str) -> tuple[Any, dict[str, Any]]:
    """The saved fit or fits, as `risk` takes them, and all its options."""
    if job.assets is None:
        return unchanged_fit(arguments, job, wanted), job.options
    fits, ties = job.assets.names.of(job.names())
    return fits, ties | job.options


def unchanged_fit(arguments: argparse.Namespace, job: Job, wanted: str) -> Calibration:
    """The saved fit, for results that come from its quotes."""
    if (fit := saved_fit(arguments)) is None:
        raise InputError(f"{wanted} need a saved calibration: name one as a config")
    if not _is_unchanged(fit, job):
        raise InputError(f"{wanted} need the saved model and market, with no changes")
    quotes_of(fit)
    return fit


def _is_unchanged(fit: Calibration, job: Job) -> bool:
    return bool(as_record([job.model, job.market]) == as_record([fit.model, fit.market]))


def make_product(config: Config, market: Market | MultiMarket) -> Product:
    """The config's product. Several maturities and strikes make a grid, with maturities as rows."""
    record = dict(config["product"])
    of_several = {
        name: record.pop(name) for name in ("on", "references", "weights") if name in record
    }
    if isinstance(market, Market):
        if of_several:
            raise InputError(f"--{next(iter(of_several))} needs --fits NAME=FILE, for each name")
        return product_as_arrays(_of_one_spot(record, market.spot))
    if (on := of_several.pop("on", None)) is None:
        raise InputError(f"with several fits, give --on, as one of {', '.join(ON_SEVERAL)}")
    require_choice("on", on, ON_SEVERAL)
    if on != "basket":
        of_several.setdefault("references", market.spot)
    blank = build(ON_SEVERAL[on], {"product": European(1.0, 1.0)} | of_several, f"a {on}")
    blank = product_as_arrays(blank, len(market.markets))
    level = max(market.spot @ blank.weights, 0.0) if on == "basket" else 1.0
    return product_as_arrays(
        blank.replace(product=_of_one_spot(record, level)), len(market.markets)
    )


def _of_one_spot(record: dict[str, Any], at_the_money: Any) -> Product:
    label = record.get("type", "european")
    require_choice("type in [product]", label, PRODUCTS)
    fields = field_names(PRODUCTS[label])
    if has_dates := "dates" in fields:  # They are given as an Asian's fixings are.
        fields = [*fields, "fixings"]
    if "dates" in record:
        _name_dates(record, fields, label)
    if "fixings" in record and "maturity" in record:
        _drop_maturity(record)
    elif "fixings" in fields and "fixings" not in record:
        raise InputError(f"product {label} needs --fixings, or --dates with --maturity")
    if has_dates:
        record["dates"] = record.pop("fixings")
    if label == "autocallable" and "knock_in" not in record and record.get("touched") is False:
        del record["touched"]  # It is left from an earlier config's barrier.
    if record.get("knock_in") == "daily":
        last = as_array(record["dates"], "dates").max()
        record["knock_in"] = regular_times("daily", 0.0, float(last))
    if label in (*STRUCK_ON_SPOT, "forward-start"):
        record.setdefault("strike", 1.0 if label == "forward-start" else at_the_money)
    for name in {"strike", "maturity"} & record.keys():
        record[name] = as_array(record[name], name).squeeze()
    if np.ndim(record.get("maturity", 0)) == np.ndim(record.get("strike", 0)) == 1:
        record["maturity"] = record["maturity"][:, None]
    return build_typed(PRODUCTS, record, "[product]")


def _name_dates(record: dict[str, Any], fields: list[str], label: str) -> None:
    """Turn `dates`, a list or a number of them, into the product's own schedule."""
    name = "fixings" if "fixings" in fields else "monitoring"
    maturity = as_array(record.get("maturity", ()), "maturity")
    if name not in fields:
        kinds = [
            n for n, x in PRODUCTS.items() if {"fixings", "monitoring", "dates"} & {*field_names(x)}
        ]
        which = f'product "{label}"' + ", the default," * ("type" not in record)
        raise InputError(
            f"{which} has no dates: give --product, or type in [product], as one of "
            + ", ".join(kinds)
        )
    if name in record:
        raise InputError(f"dates stands in for {name}: give only one of them")
    if isinstance(record["dates"], list):
        record[name] = record.pop("dates")
        return
    if maturity.size != 1:
        raise InputError(
            f"a number of dates needs one maturity to spread them to, got {maturity.size}"
        )
    count = require_count("dates", record.pop("dates"), most=10**6)
    record[name] = np.linspace(0, maturity.item(), count + 1)[1:]
    if name == "fixings":
        del record["maturity"]


def _drop_maturity(record: dict[str, Any]) -> None:
    maturity, fixings = (as_array(record[name], name).ravel() for name in ("maturity", "fixings"))
    if not np.array_equal(maturity, fixings[-1:]):
        warn("maturity is not used: the product is paid at its last fixing")
    del record["maturity"]


def terms_of(product: Product) -> dict[str, np.ndarray]:
    """The fields that tell a product's elements apart, one entry for each element."""
    contract = contract_of(product)
    terms = {
        name: np.broadcast_to(term, contract.shape()).ravel()
        for name, term in contract.terms().items()
    }
    return terms | {
        name: terms[name].astype(bool) for name in terms.keys() & {"is_call", "touched"}
    }
