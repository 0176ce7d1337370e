"""One contract for every model with a transform, a user's additions to the list included."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.analytic.pricing import exact_greeks
from ivi_jax.models import MODELS
from ivi_jax.models.base import fitting_of, model_as_arrays, numbers_of
from ivi_jax.request.checked import make_request
from ivi_jax.request.records import as_record
from ivi_jax.schemes import stepper_for
from tests.support import (
    KEY,
    MARKET,
    MODEL,
    assert_agrees,
    command_json,
    exact_surface,
    flat,
    mean_of,
    slow,
    validation,
)

FIVE = list(vars(MODEL).values())
EXAMPLES = {
    "heston": MODEL,
    "rough-heston": ivi.RoughHeston(0.023, 1.0, 0.057, 0.4, -0.7, 0.2),
    "bates": ivi.Bates(*FIVE, 0.8, -0.15, 0.1),
    "piecewise-heston": ivi.PiecewiseHeston(
        0.023, 2.15, [0.04, 0.07, 0.05], [0.9, 0.6, 1.1], [-0.7, -0.4, -0.6], [0.25, 0.7]
    ),
    "square-root": MODEL.variance,
}
WITH_TABLES = {"local-vol": ivi.LocalVol, "lsv": ivi.LocalStochasticVol}  # See test_local_models.
TIERS = {"heston": pytest.param, "rough-heston": validation, "piecewise-heston": validation}
each_model = pytest.mark.parametrize("name", [TIERS.get(x, slow)(x) for x in EXAMPLES])
each_fitted_model = pytest.mark.parametrize(
    "name", [TIERS.get(x, slow)(x) for x, kind in MODELS.items() if fitting_of(kind)]
)
QUARTERS = [0.25, 0.5, 0.75, 1.0]
ON_VARIANCE = [
    ivi.VarianceSwap(1.0),
    ivi.VolatilitySwap(0.5),
    ivi.VarianceOption(0.04, 1.0),
    ivi.ZeroCouponBond(1.0),
]
ON_SPOT = [
    ivi.European([90, 110], [0.5, 1.0], [False, True]),
    ivi.Digital(100.0, 0.75),
    ivi.Asian(100.0, QUARTERS, average="geometric"),
    ivi.ForwardStart(1.0, 0.5, 1.0),
    ivi.RealisedVarianceSwap(QUARTERS),
]


def simplest_product(model):
    return ivi.European([95.0, 105.0], 1.0) if model.has_spot else ivi.ZeroCouponBond([1.0, 1.0])


def test_every_listed_model_has_an_example_and_is_public():
    assert {name: type(model) for name, model in EXAMPLES.items()} | WITH_TABLES == MODELS
    assert all(getattr(ivi, kind.__name__) is kind for kind in MODELS.values())


@each_model
def test_every_product_with_a_law_has_its_exact_mean(name):
    model = EXAMPLES[name]
    products = ON_VARIANCE + (ON_SPOT if model.has_spot else [])
    truth = flat(ivi.scheme_price(model, products, MARKET, steps=2))
    values, errors = zip(*ivi.price(KEY, model, products, MARKET, steps=2), strict=True)
    assert_agrees((values, errors), truth, cap=0.01 * truth)


@each_model
def test_the_other_products_agree_with_plain_paths(name):
    model = EXAMPLES[name]
    paths = ivi.simulate(jax.random.key(1), model, QUARTERS, MARKET, paths=2**18, steps=2)
    products = [ivi.Payoff(lambda path: path.variance.max(), QUARTERS)]
    payoffs = [paths.variance.max(1)]
    if model.has_spot:
        spot = np.asarray(paths.spot)
        assert_agrees(mean_of(spot), MARKET.forward(np.array(QUARTERS)), cap=0.06)
        products += [
            ivi.Asian(100, QUARTERS),
            ivi.Barrier(100, 1, 85, "down-and-in", False, QUARTERS),
        ]
        knocked_in = np.maximum(100 - spot[:, -1], 0) * (spot.min(1) <= 85)
        payoffs += [np.maximum(spot.mean(1) - 100, 0), knocked_in]
    truth = mean_of(np.exp(-0.03) * np.transpose(payoffs))
    value, stderr = np.transpose(ivi.price(KEY, model, products, MARKET, steps=2))
    assert_agrees((value, np.hypot(stderr, truth.stderr)), truth.value, cap=0.01 * truth.value)


@each_model
def test_every_sensitivity_has_its_exact_mean(name):
    model = EXAMPLES[name]
    product = simplest_product(model)
    request = make_request(model, product, MARKET, steps=3)
    (truth,) = exact_greeks(request, stepper_for("ivi", request.process.dynamics()))
    estimate = ivi.greeks(KEY, model, product, MARKET, steps=3)
    assert type(estimate.value.model) is type(model)
    assert_agrees(estimate, truth, cap=0.03 * abs(flat(truth)) + 0.02)


@each_model
@pytest.mark.parametrize(
    "options",
    [
        {"paths": 512, "steps": 3},
        validation({"paths": 512, "steps": 2, "antithetic": True, "extrapolate": True}),
    ],
    ids=["plain", "extrapolated"],
)
def test_the_scheme_converges_and_reverse_mode_sees_the_same_slopes(name, options):
    model = model_as_arrays(EXAMPLES[name])
    product = simplest_product(model)
    coarse, fine = (ivi.scheme_price(model, product, MARKET, steps=n) for n in (64, 128))
    np.testing.assert_allclose(2 * fine - coarse, ivi.fourier_price(model, product, MARKET), 2e-4)
    slopes = jax.jit(jax.jacrev(lambda m: ivi.price(KEY, m, product, MARKET, **options)[0]))(model)
    greeks = ivi.greeks(KEY, model, product, MARKET, **options).value.model
    price_last = jax.tree.map(lambda x: np.moveaxis(x, 0, -1), slopes)
    np.testing.assert_allclose(flat(price_last), flat(greeks), 1e-6, 1e-9)


@each_model
def test_a_sweep_is_a_loop_and_a_bad_point_spoils_itself_alone(name):
    model = EXAMPLES[name]

    def value(model):
        return ivi.price(KEY, model, simplest_product(model), MARKET, paths=256, steps=2).value

    with pytest.warns(ivi.IviWarning, match="1 of 3 points are NaN, the first at v0=-1"):
        swept = ivi.sweep(value, model, v0=[0.02, -1.0, 0.05])
    one, other = (value(model.replace(v0=v0)) for v0 in (0.02, 0.05))
    np.testing.assert_allclose(swept, [one, np.nan * one, other], 1e-6)


@each_model
def test_each_parameter_is_a_flag_and_a_row_of_the_greeks(name):
    model = EXAMPLES[name]
    flags = ["--model", name, "--maturity", 1, "--paths", 64, "--steps", 3, "--no-bias"]
    flags += ["--strike", 0.95, 1.05] if model.has_spot else ["--product", "zero-coupon-bond"]
    for field, value in vars(model).items():
        flag = {"times": "breaks"}.get(field, field).replace("_", "-")
        flags += [f"--{flag}", ",".join(map(str, np.ravel(value)))]
    result = command_json("greeks", *flags)
    assert result["model"] == as_record(model)
    rows = {row["greek"]: row["value"] for row in result["results"]}
    assert list(rows)[6:] == [f"d_{number}" for number in numbers_of(model)]
    assert np.isfinite(list(rows.values())).all()


@each_fitted_model
def test_a_fit_with_no_start_finds_its_own_surface_and_is_saved_whole(name, tmp_path):
    model = EXAMPLES[name]
    surface = exact_surface(model, maturities=(0.25, 0.7, 2.0), variance=0.057)
    fit = ivi.calibrate(surface, model=type(model), smoothing=0)
    assert fit.converged
    np.testing.assert_allclose(flat(fit.model), flat(model), 1e-3)
    assert ivi.calibration_loss(model, surface) < 1e-12
    fit.save(tmp_path / "fit.json")
    assert ivi.Calibration.load(tmp_path / "fit.json").as_dict() == fit.as_dict()
    options = "--maturity", 1, "--strike", 95, 105, "--paths", 64, "--steps", 2
    rows = command_json("price", tmp_path / "fit.json", *options)["results"]
    truth = ivi.fourier_price(model, simplest_product(model), MARKET)
    np.testing.assert_allclose([row["fourier"] for row in rows], truth, 1e-5)
