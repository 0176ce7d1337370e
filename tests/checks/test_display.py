"""Results in print, and as data frames."""

import sys

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from tests.support import KEY, MODEL, ROOT

SLOPES = ivi.Heston(*np.arange(7.0, 12.0))
GREEKS = ivi.Greeks(*np.arange(1.0, 7.0), SLOPES)


def test_an_estimate_prints_its_value_and_error():
    assert str(ivi.Estimate(np.float32(7.643219), np.float32(0.00612))) == "7.64322 +/- 0.0061"
    lines = str(ivi.Estimate(np.arange(100.0).reshape(2, 50), np.ones((2, 50)))).splitlines()
    assert [line.split() for line in (lines[0], lines[21], lines[-1])] == [
        ["index", "value", "stderr"],
        ["..."] * 3,
        ["(1,", "49)", "99", "1"],
    ]


def test_greeks_print_by_name():
    rows = [line.split() for line in str(ivi.Estimate(GREEKS, GREEKS)).splitlines()]
    assert rows[3] == ["gamma", "3", "3"]
    assert rows[-2] == ["model.sigma", "10", "10"]
    assert str(GREEKS).splitlines()[2].split() == ["delta", "2"]


def test_what_is_no_number_still_prints():
    shown = []
    jax.make_jaxpr(lambda x: shown.append(str(ivi.Estimate(x, x))))(1.0)
    assert shown[0].startswith("Estimate(value=")
    assert str(ivi.Estimate(0, None)) == "Estimate(value=0, stderr=None)"


def test_each_result_is_a_frame_in_one_call():
    wide = jax.tree.map(lambda x: x * np.array([1, 10]), GREEKS)
    frame = ivi.Estimate(wide, wide).to_frame().set_index(["quantity", "index"])
    assert tuple(frame.loc["model.kappa", 1]) == (80, 80)
    assert GREEKS.to_frame()["value"].tolist() == list(range(1, 12))
    paths = ivi.simulate(KEY, MODEL, [0.5, 1.0], paths=3)
    assert paths.to_frame().set_index(["path", "time"]).loc[2, 0.5]["spot"] == paths.spot[2, 0]
    fit = ivi.Calibration.load(ROOT / "tests" / "data" / "calibration_v2.json")
    assert fit.to_frame()["quotes"].sum() == len(fit.surface.to_frame()) == len(fit.surface)


@pytest.mark.parametrize("name", ["v1", "v2", "v2_lsv"])
def test_a_fit_prints_a_summary(name):
    fit = ivi.Calibration.load(ROOT / "tests" / "data" / f"calibration_{name}.json")
    first, second, *table = str(fit).splitlines()
    assert first.startswith(f"{type(fit.model).__name__} fitted to")
    assert second.startswith(f"RMSE {100 * fit.rmse:.4f} vol points, {fit.message}")
    assert [row.split()[0] for row in table[1:]] == ([] if "lsv" in name else list(vars(fit.model)))


def test_without_pandas_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        GREEKS.to_frame()
