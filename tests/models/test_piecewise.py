"""Piecewise Heston, beyond what every model promises."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.request.checked import make_request
from ivi_jax.request.schedule import same_time
from tests.oracles.laws import true_price
from tests.support import (
    CALL,
    KEY,
    MARKET,
    MODEL,
    assert_agrees,
    command,
    exact_surface,
    flat,
    published_sets,
    shared,
)

PIECES = ivi.PiecewiseHeston(0.023, 2.15, [0.04, 0.08], [0.9, 0.5], [-0.7, 0.3], [0.5])


def test_published_prices():
    """Mikhailov and Noegel (2003), Table 1."""
    model = ivi.PiecewiseHeston(0.1, [4, 2, 1], 0.1, 0.2, -0.3, [1, 3])
    ours = ivi.fourier_price(model, ivi.European([0.5, 0.75, 1.0, 1.25, 1.5], 5))
    np.testing.assert_allclose(ours, [0.543017, 0.385109, 0.273303, 0.195434, 0.14121], 0, 5e-7)


@pytest.mark.slow
def test_the_reference_values():
    for entry in published_sets("piecewise"):
        terms = entry["inputs"]
        model = ivi.PiecewiseHeston(*map(terms.get, vars(MODEL)), terms["starts"][1:])
        strikes = terms.get("strikes", terms.get("strike"))
        maturities = terms.get("maturities", terms.get("maturity"))
        option = ivi.European(strikes, maturities, terms["type"] == "call")
        market = ivi.Market(terms["spot"], terms["rate"], terms["dividend"])
        truth = entry.get("quantlib", entry)["values"]
        np.testing.assert_allclose(ivi.fourier_price(model, option, market), truth, 0, 6e-8)


@pytest.mark.slow
def test_equal_pieces_are_heston_with_the_breaks_as_dates():
    equal = ivi.PiecewiseHeston(*vars(MODEL).values(), [0.4, 3.0])
    calls = ivi.European(100.0, [0.2, 0.4, 1.0])
    ours, hestons = ivi.fourier_price(equal, calls, MARKET), true_price(MODEL, calls, MARKET)
    np.testing.assert_allclose(ours, hestons, 1e-11)
    options = {"paths": 1000, "steps": 2}
    dated = ivi.price(KEY, MODEL, [CALL, ivi.European(1, 0.4)], MARKET, **options)[0]
    np.testing.assert_allclose(ivi.price(KEY, equal, CALL, MARKET, **options), dated, 1e-7)


@pytest.mark.validation
def test_each_maturity_meets_the_breaks_before_it(precision):
    calls = ivi.European([[95.0], [105.0]], [0.2, 0.5, 1.0])
    truth = true_price(PIECES, calls, MARKET, steps=2)
    assert_agrees(ivi.price(KEY, PIECES, calls, MARKET, steps=2), truth, cap=0.03)
    np.testing.assert_allclose(ivi.scheme_price(PIECES, calls, MARKET, steps=2), truth, 1e-4)
    first = ivi.Heston(0.023, 2.15, 0.04, 0.9, -0.7)
    np.testing.assert_allclose(truth[:, :2], true_price(first, calls, MARKET, steps=2)[:, :2], 1e-4)


@pytest.mark.slow
def test_optional_stopping_across_a_change_of_rho():
    option = ivi.Barrier(99.0, 1.0, 99.0, "down-and-out")
    assert_agrees(ivi.price(KEY, PIECES, option, ivi.Market(100.0), steps=2), 1.0, cap=0.008)


@pytest.mark.slow
def test_theta_brings_the_breaks_nearer_and_a_break_on_a_date_keeps_its_slope():
    def value(elapsed=0.0, shift=0.0):
        model = PIECES.replace(times=[0.5 - elapsed + shift])
        return ivi.fourier_price(model, ivi.ForwardStart(1.0, 0.5 - elapsed, 1 - elapsed), MARKET)

    greeks = ivi.fourier_greeks(PIECES, ivi.ForwardStart(1.0, 0.5, 1.0), MARKET)
    bumped = (np.array([value(elapsed=1e-6), value(shift=1e-6)]) - value()) / 1e-6
    np.testing.assert_allclose([greeks.theta, greeks.model.times[0]], bumped, 1e-3)


@pytest.mark.slow
def test_the_command_sweeps_the_greek_of_a_piece_while_another_parameter_is_set_whole(tmp_path):
    flags = (
        "--model",
        "piecewise-heston",
        "--breaks",
        0.5,
        "--sigma",
        "0.9,0.5",
        "--rho",
        "-0.7,0.3",
    )
    sweep = "--vary", "sigma=0.6", "--quantity", "d_rho[0]", "-o", tmp_path / "sweep.csv"
    assert command("sweep", "case2", *flags, "--paths", 64, "--steps", 1, *sweep).status == 0
    model = ivi.PiecewiseHeston(0.023, 2.15, 0.057, 0.6, [-0.7, 0.3], [0.5])
    greeks = ivi.greeks(KEY, model, ivi.European(1.0, 1.0), paths=64, steps=1).value
    table = np.genfromtxt(tmp_path / "sweep.csv", delimiter=",", names=True)
    assert table["value"] == pytest.approx(float(greeks.model.rho[0]), 1e-6)


@pytest.mark.slow
def test_a_sweep_over_lists_of_pieces():
    def value(model):
        return ivi.price(KEY, model, ivi.VarianceSwap(1.0), paths=64, steps=1).value

    thetas = np.array([[0.04, 0.08], [0.02, 0.03]])
    each = [value(PIECES.replace(theta=theta)) for theta in thetas]
    np.testing.assert_allclose(ivi.sweep(value, PIECES, theta=thetas), each, 1e-9)
    np.testing.assert_allclose(ivi.sweep(value, PIECES.replace(theta=thetas)), each, 1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1.0, 0.5], "theta": 0.04, "sigma": 1, "rho": 0}, "times must be.*increasing"),
        ({"times": [0.0]}, "times must be finite and > 0"),
        ({"times": 0.5}, "times must be a list of breaks"),
        ({"sigma": [0.3, 0.4, 0.5]}, "sigma must be one number, or 2 for the pieces"),
        ({"theta": [0.04, -0.01]}, r"theta must be finite and >= 0, got \[0.04, -0.01\]"),
        ({"v0": [0.04, 0.04]}, "v0 must be a single number"),
    ],
)
def test_bad_pieces_are_named(change, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, PIECES.replace(**change), CALL)


@pytest.mark.slow
def test_a_start_gives_the_breaks_and_smoothing_pulls_the_pieces_together():
    surface = exact_surface(PIECES, maturities=(0.25, 0.5, 1.0, 2.0), variance=0.05)
    start = ivi.PiecewiseHeston(0.04, 1.0, [0.04] * 2, [0.5] * 2, [-0.5] * 2, [0.5])
    free, usual, stiff = (ivi.calibrate(surface, start=start, smoothing=x) for x in (0, 1e-3, 10))
    np.testing.assert_allclose(flat(free.model), flat(PIECES), 1e-4)
    gaps = [float(np.ptp(fit.model.rho)) for fit in (free, usual, stiff)]
    assert gaps[0] > gaps[1] > 0.5 > 1e-3 > gaps[2]
    held = ivi.calibrate(surface, model=ivi.PiecewiseHeston, fixed={"times": [0.5]}, smoothing=0)
    np.testing.assert_allclose(flat(held.model), flat(PIECES), 1e-4)
    slopes = usual.quote_sensitivities()
    assert jax.tree.map(np.shape, slopes).rho == (2, len(surface))


@pytest.mark.slow
def test_the_dax_surface():
    surface = ivi.read_quotes(shared("market/dax_2002_surface.csv"))
    fit = ivi.calibrate(surface, model=ivi.PiecewiseHeston)
    assert fit.converged
    assert fit.rmse <= 0.0066
    assert set(fit.model.times) < set(surface.maturity)


@pytest.mark.parametrize("gaps", [-20, -4, -2, 0, 2, 20])
def test_each_leg_has_its_own_piece_however_near_a_date_the_break_is(gaps, precision):
    """A sliver of a leg carries the whole derivative in the break."""
    model = ivi.PiecewiseHeston(0.04, 1.0, [0.04, 0.16], 0.5, -0.7, [(1 + gaps * same_time()) / 3])
    request = make_request(model, ivi.ForwardStart(1.0, 1 / 3, 1.0), MARKET)
    levels = request.grid.dynamics(request.process).a
    assert levels.tolist() == [[0.04, 0.16 if gaps < 0 else 0.04, 0.16]]
