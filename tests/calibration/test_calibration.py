import dataclasses

import jax
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

import ivi_jax as ivi
from ivi_jax.calibration.parametric.space import Space
from ivi_jax.calibration.parametric.steps import Quadratic, step_axes
from tests.oracles.laws import true_price
from tests.support import (
    KEY,
    MARKET,
    MODEL,
    each_case,
    exact_surface,
    flat,
    shared,
    slow,
    validation,
)


@each_case
def test_the_papers_cases_are_recovered(model, maturity):
    fit = ivi.calibrate(exact_surface(model))
    assert fit.converged
    assert fit.rmse < 1e-6
    np.testing.assert_allclose(flat(fit.model), flat(model), 1e-4)


@pytest.mark.parametrize(
    ("name", "quotes", "rmse", "quantlib"),
    [
        ("dax_2002", 104, 1.3212, [0.19122, 15.562, 0.074587, 3.2952, -0.51202]),
        slow("spx_2023", 6223, 2.0114, [0.023763, 4.7408, 0.062414, 2.0804, -0.61653]),
    ],
)
def test_real_surfaces_reach_quantlibs_fit(name, quotes, rmse, quantlib):
    surface = ivi.read_quotes(shared(f"market/{name}_surface.csv"))
    fit = ivi.calibrate(surface)
    assert len(surface) == quotes
    assert 100 * fit.rmse <= rmse
    np.testing.assert_allclose(flat(fit.model), quantlib, 1e-3)
    options = ivi.European(surface.strike, surface.maturity, surface.strike >= surface.forward)
    vols = ivi.implied_vol(ivi.fourier_price(fit.model, options, fit.market), options, fit.market)
    assert np.sqrt(np.mean((vols - surface.implied_vol) ** 2)) == pytest.approx(fit.rmse, 1e-8)


def test_an_unfinished_fit_says_so():
    fit = ivi.calibrate(exact_surface(MODEL), max_iterations=1)
    assert not fit.converged
    assert "max_iterations=1" in fit.message


def test_a_saved_fit_comes_back_whole(tmp_path):
    fit = ivi.calibrate(exact_surface(MODEL))
    fit.save(tmp_path / "fit.json")
    assert ivi.Calibration.load(tmp_path / "fit.json").as_dict() == fit.as_dict()


def noisy(surface, seed=0, size=0.002):
    noise = size * np.random.default_rng(seed).standard_normal(len(surface))
    vols = surface.implied_vol + noise
    return dataclasses.replace(surface, implied_vol=vols, bid_vol=0.98 * vols, ask_vol=1.02 * vols)


@pytest.fixture(scope="module")
def exact():
    return exact_surface(MODEL)


def test_random_exact_surfaces_are_refitted():
    low, high = np.log([0.005, 0.2, 0.01, 0.1]), np.log([0.25, 12, 0.25, 2.5])
    random, misses = np.random.default_rng(0), 0
    for _ in range(100):
        model = ivi.Heston(*np.exp(random.uniform(low, high)), random.uniform(-0.95, 0.3))
        fit = ivi.calibrate(exact_surface(model))
        misses += fit.rmse >= 1e-6
        assert fit.rmse < 1e-6 or not fit.converged
    assert misses <= 1


TRUTH = ivi.Heston(0.04, 1.5, 0.06, 0.6, -0.7)
TINY = ivi.Heston(1e-5, 1.0, 1e-5, 0.5, -0.5)


@pytest.fixture(scope="module")
def near_the_money():
    strikes, times = np.linspace(80, 120, 9), np.array([[0.25], [0.5], [1.0], [2.0]])
    options = ivi.European(strikes, times)
    vols = ivi.implied_vol(true_price(TRUTH, options, MARKET), options, MARKET)
    return ivi.Surface(strikes, times, np.asarray(vols), MARKET)


@pytest.mark.parametrize(
    "start", [TINY, TRUTH.replace(kappa=1e-3, theta=1e-6), TRUTH.replace(v0=1e-6, sigma=1e-3)]
)
def test_a_descent_raises_tiny_parameters(near_the_money, start):
    # With a budget of its own, the descent gets no help from the default first guess.
    fit = ivi.calibrate(near_the_money, start=start, max_iterations=200)
    assert fit.converged
    np.testing.assert_allclose(flat(fit.model), flat(TRUTH), 1e-4)


def test_another_optimiser_is_not_settled_where_a_tiny_parameter_should_grow(near_the_money):
    stuck = ivi.calibrate(near_the_money, fixed={"theta": 1e-6}, tolerance=1e-12).model
    fit = ivi.calibrate(near_the_money, start=stuck, optimizer=optax.sgd(0.0), max_iterations=2)
    assert not fit.converged
    assert "too small" in fit.message


@pytest.mark.slow
@pytest.mark.parametrize("logarithmic", [True, False])
@pytest.mark.parametrize("count", [50, validation(200)])
def test_random_starts_within_the_bounds_reach_the_optimum(near_the_money, logarithmic, count):
    ends, random = np.array([[1e-6, 1e-3, 1e-6, 1e-3], [25, 100, 25, 20]]), np.random.default_rng(0)
    for _ in range(count):
        sizes = np.exp(random.uniform(*np.log(ends))) if logarithmic else random.uniform(*ends)
        fit = ivi.calibrate(near_the_money, start=ivi.Heston(*sizes, random.uniform(-0.999, 0.999)))
        assert fit.converged
        assert fit.rmse < 1e-6


def bent(levels):
    """Heston can follow the short end of this term structure or the long end, but not both."""
    strikes, times = np.linspace(90, 110, 5), np.array([[0.05], [0.25], [1.0], [2.0], [5.0]])
    vols = np.array(levels)[:, None] - 0.1 * np.log(strikes / 100)
    return ivi.Surface(strikes, times, vols, ivi.Market(100.0))


def test_a_local_minimum_is_left_or_named():
    surface, start = bent([0.2, 0.3, 0.25, 0.22, 0.2]), ivi.Heston(0.04, 50.0, 0.04, 1.0, -0.5)
    stuck = ivi.calibrate(surface, start=start, max_iterations=200)
    assert not stuck.converged
    assert "local minimum" in stuck.message
    fit = ivi.calibrate(surface, start=start)
    assert fit.converged
    assert fit.rmse < 0.95 * stuck.rmse


def test_the_default_guess_is_doubted_when_it_ends_in_a_corner():
    surface = bent([0.15, 0.25, 0.25, 0.2, 0.15])
    corner = ivi.calibrate(surface, bounds={"kappa": (5, None)})
    assert "v0" in corner.at_bounds
    assert ivi.calibrate(surface).rmse < 0.99 * corner.rmse


def test_a_loss_that_floors_have_flattened_is_not_a_minimum():
    surface = ivi.Surface([50.0, 60.0, 150.0, 200.0], [[0.25], [0.5]], 0.3, MARKET)
    fit = ivi.calibrate(surface, fixed={"v0": 1e-6, "theta": 1e-6, "sigma": 1e-3})
    assert not fit.converged
    assert "too extreme" in fit.message


def test_a_step_among_many_bounds_is_the_best_legal_one():
    count, random = 100, np.random.default_rng(0)
    space = Space(MODEL, None, None, False)
    space.names, space.normals, space.limits = range(count), -np.eye(count), np.zeros(count)
    jacobian = random.normal(size=(150, count)) * np.logspace(-2, 2, count)
    residuals, point = random.normal(size=150), 1e6 * (np.arange(count) % 5 == 0)
    here = Quadratic(point, jacobian.T @ residuals, jacobian.T @ jacobian)
    axes, held = step_axes(space, here, 1e-14)
    truth = lsq_linear(jacobian, -residuals, (-point, np.inf), "bvls", max_iter=10_000)
    np.testing.assert_array_equal(held, np.flatnonzero(truth.active_mask))
    np.testing.assert_allclose(-axes @ (axes.T @ here.gradient), truth.x, 1e-5, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"errors": "price"}, {"weights": "spread"}, {"starts": 3}], ids=str
)
def test_the_fit_minimises_the_public_loss(exact, options):
    surface = noisy(exact)
    fit = ivi.calibrate(surface, **options)
    measure = {name: value for name, value in options.items() if name != "starts"}
    nearby = flat(fit.model) * (1 + 1e-3 * np.r_[np.zeros((1, 5)), np.eye(5), -np.eye(5)])
    losses = jax.vmap(lambda x: ivi.calibration_loss(ivi.Heston(*x), surface, **measure))(nearby)
    assert fit.converged
    assert losses.argmin() == 0
    assert losses[0] ** 0.5 == pytest.approx(0.002, rel=0.25)


def test_a_quote_with_no_weight_has_no_say(exact):
    spoiled = exact.implied_vol + 0.1 * (np.arange(len(exact)) == 7)
    surface = dataclasses.replace(exact, implied_vol=spoiled)
    fit = ivi.calibrate(surface, weights=spoiled == exact.implied_vol)
    np.testing.assert_allclose(flat(fit.model), flat(MODEL), 1e-5)


def test_bounds_fixed_values_and_feller_hold_and_are_reported(exact):
    fit = ivi.calibrate(exact, bounds={"kappa": (None, 1.0)}, fixed={"rho": -0.6})
    assert (fit.converged, fit.at_bounds) == (True, ("kappa",))
    assert (fit.model.kappa, fit.model.rho, fit.stderr.rho) == (pytest.approx(1), -0.6, 0)
    assert np.isnan(fit.stderr.kappa)
    fit = ivi.calibrate(exact, feller=True)
    assert (fit.converged, fit.at_bounds) == (True, ("feller",))
    assert 1 - 1e-9 < fit.model.sigma**2 / (2 * fit.model.kappa * fit.model.theta) <= 1


def test_one_expiry_cannot_fix_kappa_until_a_prior_does(exact):
    assert ivi.calibrate(noisy(exact)).undetermined == ()
    surface = noisy(exact_surface(MODEL, maturities=[0.5]))
    assert "kappa" in ivi.calibrate(surface).undetermined
    fit = ivi.calibrate(surface, prior=MODEL.replace(kappa=2.0), start=MODEL.replace(kappa=9.0))
    assert fit.model.kappa == pytest.approx(2.0, rel=0.05)
    assert fit.rmse < 0.003


def test_standard_errors_are_the_scatter_of_refits(exact):
    fits = [ivi.calibrate(noisy(exact, seed)) for seed in range(60)]
    scatter = np.std([flat(fit.model) for fit in fits], 0, ddof=1)
    np.testing.assert_allclose(np.mean([flat(fit.stderr) for fit in fits], 0), scatter, 0.3)


@pytest.mark.parametrize("options", [{}, {"errors": "price", "bounds": {"kappa": (3, 9)}}], ids=str)
def test_quote_sensitivities_match_refits(exact, options):
    surface, direction = noisy(exact, size=0.01), np.random.default_rng(1).normal(size=len(exact))
    slopes = ivi.calibrate(surface, tolerance=1e-13, **options).quote_sensitivities()
    up, down = (
        ivi.calibrate(
            dataclasses.replace(surface, implied_vol=surface.implied_vol + shift * direction),
            tolerance=1e-13,
            **options,
        )
        for shift in (1e-4, -1e-4)
    )
    refits = (flat(up.model) - flat(down.model)) / 2e-4
    np.testing.assert_allclose(flat(slopes).reshape(5, -1) @ direction, refits, 2e-3, 1e-9)


def test_any_optax_optimiser(exact):
    fit = ivi.calibrate(
        exact, optimizer=optax.adam(optax.cosine_decay_schedule(0.1, 500)), max_iterations=500
    )
    assert fit.rmse < 2e-4


@pytest.mark.validation
def test_an_optimiser_with_a_line_search(exact):
    assert ivi.calibrate(exact, optimizer=optax.lbfgs()).rmse < 1e-6


@pytest.mark.slow
def test_far_wings_keep_the_loss_and_its_gradient_finite():
    surface = ivi.Surface([[1e-3], [0.5], [1.0], [2.0], [1e3]], [1 / 365, 30], 0.1)
    slopes = jax.jit(jax.value_and_grad(lambda model: ivi.calibration_loss(model, surface)))
    for model in (
        MODEL,
        ivi.Heston(1e-6, 1e-3, 1e-6, 1e-3, 0.999),
        ivi.Heston(25.0, 100.0, 25.0, 20.0, 0.0),
    ):
        assert np.isfinite(flat(slopes(model))).all()


def test_a_few_more_quotes_compile_nothing(exact, caplog):
    ivi.calibrate(exact)
    longer = exact_surface(MODEL, maturities=np.linspace(0.1, 3, 11))
    with jax.log_compiles():
        ivi.calibrate(longer)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_pages_on_several_threads_give_each_quote_its_own_vol(monkeypatch):
    """One expiry fills more than a page, and the others are more than a page has room for."""
    random = np.random.default_rng(0)
    times = random.permutation(np.r_[np.full(2500, 0.5), np.repeat(np.linspace(0.1, 3, 20), 5)])
    strikes = np.exp(random.uniform(-2, 1, len(times)) * np.sqrt(times))
    options = ivi.European(strikes, times, strikes >= 1)
    vols = np.asarray(ivi.implied_vol(ivi.fourier_price(MODEL, options), options))
    monkeypatch.setattr("ivi_jax.runtime.threads.core_count", lambda: 3)
    with jax.enable_x64(False):
        fit = ivi.calibrate(ivi.Surface(strikes, times, vols))
    np.testing.assert_allclose(fit.model_vol, vols, atol=1e-6)
    np.testing.assert_allclose(flat(fit.model), flat(MODEL), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"kapa": 1}}, "did you mean 'kappa'"),
        ({"bounds": {"rho": (0.5, -0.5)}}, "low < high"),
        ({"weights": "spread"}, "needs bids and asks"),
        ({"weights": np.r_[1.0, np.zeros(65)]}, "too few quotes"),
        ({"start": MODEL, "model": ivi.RoughHeston}, "must be a RoughHeston, got Heston"),
        ({"optimizer": "adam"}, "an optax optimiser"),
        ({"start": MODEL.replace(v0=-1)}, "v0 must be"),
    ],
)
def test_bad_options_name_the_cause(exact, options, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.calibrate(exact, **options)


@pytest.mark.validation
def test_calibration_through_the_simulator_recovers_the_model():
    products = [ivi.European([80, 90, 100, 110, 120], [[0.25], [1.0]]), ivi.VarianceSwap(1.0)]
    targets = ivi.scheme_price(MODEL, products, MARKET, steps=2)
    start = ivi.Heston(0.04, 1.0, 0.04, 0.5, -0.3)
    fit = ivi.calibrate_by_simulation(KEY, start, products, targets, MARKET, steps=2, paths=2**16)
    assert fit.converged
    np.testing.assert_allclose(flat(fit.model), flat(MODEL), 0.03)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.polyak_sgd()], ids=["lbfgs", "polyak"])
def test_a_fit_by_simulation_refuses_a_line_search_by_name(optimizer):
    calls = ivi.European(np.linspace(0.8, 1.2, 5), 1.0)
    with pytest.raises(ivi.InputError, match="A line search, as in optax"):
        ivi.calibrate_by_simulation(jax.random.key(0), MODEL, calls, 0.1, optimizer=optimizer)
