"""`risk`, `quote_vegas` and the commands, with a fit for each of several names."""

import dataclasses
import datetime
import functools

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.calibration.joint import common_day
from ivi_jax.calibration.vegas import mean_of_batches, vega_samples_by_asset
from tests.oracles.several import best_of_two
from tests.several.cases import desk_numbers
from tests.support import (
    KEY,
    MODEL,
    assert_agrees,
    command,
    command_json,
    exact_surface,
    validation,
)

SPOTS, VOLS, DAY = np.array([105.0, 100.0]), np.array([0.3, 0.2]), datetime.date(2024, 3, 15)
BEST = ivi.BestOf(ivi.European(0.0, 1.0), [100.0, 100.0])
TRUTH = {name: x / 100 for name, x in best_of_two(SPOTS, VOLS, 0.4).items()}


@functools.cache
def flat_fit(index, model=ivi.LocalVol):
    market, strikes = ivi.Market(SPOTS[index], 0.03), SPOTS[index] * np.linspace(0.7, 1.4, 8)
    vols = np.full((3, 8), VOLS[index])
    surface = ivi.Surface(strikes, [[0.5], [1.0], [1.5]], vols, market, quote_date=DAY)
    fixed = {"fixed": {"kappa": 1.0, "sigma": 0.001, "rho": 0.0}} if model is ivi.Heston else {}
    return ivi.calibrate(surface, model=model, **fixed)


@pytest.mark.filterwarnings("ignore::ivi_jax.IviWarning")
@pytest.mark.parametrize(
    ("model", "sticky"), [validation(ivi.LocalVol, "strike"), validation(ivi.Heston, "moneyness")]
)
def test_a_best_of_has_margrabes_greeks(model, sticky):
    fits = [flat_fit(index, model) for index in range(2)]
    found = ivi.risk(KEY, fits, BEST, sticky=sticky, correlation=0.4, paths=2**17)
    value, stderr = map(desk_numbers, found)
    for name, cap in zip(TRUTH, (2e-3, 5e-5, 6e-6, 8e-3, 2.5e-3, 1e-4, 2e-3), strict=True):
        assert_agrees((value[name], stderr[name]), TRUTH[name], cap, slack=1e-6 * (name == "rho"))


@pytest.mark.validation
def test_each_assets_quote_vegas_add_up_to_its_vega():
    fits = [flat_fit(0), flat_fit(1, ivi.Heston)]
    samples = vega_samples_by_asset(KEY, fits, BEST, correlation=0.4, paths=2**15)
    value, stderr = ivi.quote_vegas(KEY, fits, BEST, correlation=0.4, paths=2**15)
    assert [x.shape for x in value] == [x.shape for x in stderr] == [(24,), (24,)]
    errors = [
        mean_of_batches(x.sum(-1)).stderr for x in samples
    ]  # The quotes' errors largely cancel.
    assert_agrees(([x.sum() for x in value], errors), TRUTH["vega"], cap=0.02)


def test_fits_of_different_days_are_refused():
    fit = flat_fit(0, ivi.Heston)
    later = dataclasses.replace(fit.surface, quote_date=DAY + datetime.timedelta(3))
    fits = [fit, dataclasses.replace(fit, surface=later)]
    with pytest.raises(ivi.InputError, match=r"one day.*2024-03-15.*2024-03-18"):
        ivi.risk(KEY, fits, BEST, correlation=0.5)
    saturday = dataclasses.replace(fit.surface, quote_date=DAY + datetime.timedelta(1))
    assert common_day({"A": dataclasses.replace(fit, surface=saturday), "B": fit}) == DAY
    with pytest.raises(ivi.InputError, match="needs correlation"):
        ivi.risk(KEY, [fit, fit], BEST)


@pytest.fixture
def fits(tmp_path):
    for index, name in enumerate("AB"):
        flat_fit(index, ivi.Heston).save(tmp_path / f"{name}.json")
    return "--fits", *(f"{name}={tmp_path / name}.json" for name in "AB")


BOOK = """\
name,product,underlying,references,quantity,type,strike,maturity
best,european,best of B and A,100;100,1000,call,0,1Y
forward,european,B,,-2,call,0,1Y
"""


@pytest.mark.slow
def test_a_book_that_spans_two_names(fits, tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    flags = "--correlation", 0.4, "--paths", 2**17, "--steps", 1
    result = command_json("risk", tmp_path / "book.csv", *fits, *flags)
    truths = {
        "value": (1000 * TRUTH["price"] - 200, 2),
        "delta_A": (1000 * TRUTH["delta"][0], 0.05),
        "delta_B": (1000 * TRUTH["delta"][1] - 2, 0.05),
        "gamma_A/B": (1000 * TRUTH["gamma"][0, 1], 0.006),
        "vega_A": (10 * TRUTH["vega"][0], 0.1),
        "correlation_A/B": (10 * TRUTH["correlation"][0, 1], 0.02),
        "theta": (1000 * TRUTH["theta"] / 365, 0.003),
    }
    for name, (truth, cap) in truths.items():
        assert_agrees([result["total"][name + x] for x in ("", "_stderr")], truth, cap)
    (pair,) = result["assets"]["pairs"]
    assert pair["model_returns"] == pytest.approx(0.4, abs=0.004)
    assert "A/B" in command("risk", tmp_path / "book.csv", *fits, *flags).out


@pytest.mark.validation
def test_each_command_takes_several_fits(fits, tmp_path):
    common = *fits, "--correlation", 0.4, "--paths", 2**14, "--steps", 1
    best = "--on", "best-of", "--references", 100, 100, "--strike", 0, "--maturity", 1
    (row,) = command_json("price", *common, *best)["results"]
    assert_agrees((row["price"], row["stderr"]), TRUTH["price"], cap=0.003)
    for flags in ((), ("--sticky", "strike", "--quote-vegas")):
        rows = command_json("greeks", *common, *best, "--no-bias", *flags)["results"]
        found = {row["greek"]: (row["value"], row["stderr"]) for row in rows}
        assert_agrees(found["delta_B"], TRUTH["delta"][1], cap=1e-4)
        assert_agrees(found["gamma_A/B"], TRUTH["gamma"][0, 1], cap=3e-5)
        assert_agrees(found["d_correlation_A/B"], TRUTH["correlation"][0, 1], cap=0.003)
    output = tmp_path / "out.csv"
    assert command("sweep", *common, *best, "--vary", "correlation=0,0.4", "-o", output).status == 0
    row = np.genfromtxt(output, delimiter=",", names=True)[1]
    assert_agrees((row["value"], row["stderr"]), TRUTH["price"], cap=0.003)
    assert command("simulate", *common, "--times", 1, "-o", output).status == 0
    paths = np.genfromtxt(output, delimiter=",", names=True)
    assert np.std(np.log(paths["spot_B"])) == pytest.approx(0.2, abs=0.005)


@pytest.mark.validation
def test_match_returns_solves_for_the_brownian_correlation(tmp_path):
    ivi.calibrate(exact_surface(MODEL)).save(tmp_path / "fit.json")
    flags = "--fits", *(f"{x}={tmp_path / 'fit.json'}" for x in "AB"), "--vol-correlation", 0
    flags += "--on", "worst-of", "--maturity", 1, "--no-bias", "--paths", 64, "--match-returns"
    (pair,) = command_json("price", *flags, "--correlation", 0.45)["assets"]["pairs"]
    model = ivi.MultiAsset([MODEL] * 2, pair["brownian_motions"], vol_correlation=0.0)
    spots = ivi.simulate(
        KEY, model, np.arange(253) / 252, paths=2**13, first_path=2**20, steps=4
    ).spot
    returns = np.diff(np.log(spots), axis=1).reshape(-1, 2)
    assert pair["brownian_motions"] > 0.6
    assert np.corrcoef(returns.T)[0, 1] == pytest.approx(0.45, abs=0.012)
    assert "no nearer to 0.950" in command("price", *flags, "--correlation", 0.95).err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ((), "either --correlation, or --closes"),
        (("--correlation", 1.5), "in the order A, B: correlation is not"),
        (("--correlation", 0.5, "--spot", 3), "its own model and market"),
        (("--correlation", 0.5, "--fx-vols", "B=0.1"), "B needs both"),
        (("--correlation", 0.5, "--fx-vols", "C=0.1"), "unknown key 'C'"),
        (("--correlation", 0.5, "--paying-rate", "USD"), "a number or one of A, B"),
    ],
)
def test_the_commands_refuse_by_name(fits, flags, words):
    run = command("price", *fits, "--on", "worst-of", "--maturity", 1, *flags)
    assert (run.status, words in run.err) == (2, True), run.err
