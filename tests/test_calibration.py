import numpy as np
import pytest

import ivi_jax as ivi
from tests.support import MODEL, each_case, exact_surface, flat, shared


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
        ("spx_2023", 6223, 2.0114, [0.023763, 4.7408, 0.062414, 2.0804, -0.61653]),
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
