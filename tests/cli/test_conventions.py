"""`--sticky` and `--explain`, on vanillas, whose truth is Black's formula."""

import csv
import dataclasses
import datetime
import json

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.checks.data import as_arrays
from ivi_jax.desk.explain import planned_explanation
from ivi_jax.desk.scenarios.plan import Plan
from ivi_jax.desk.scenarios.revaluation import Revaluation
from tests.desk.test_conventions import DAY, black, blacks_greeks
from tests.support import KEY, MARKET, MODEL, command, command_json, exact_surface

TODAY, LATER = datetime.date(2024, 3, 15), ivi.Market(97.0, 0.032, 0.01)
TRADES = "name,product,quantity,type,strike,maturity\ncall,european,10,call,100,146D\n"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Fits of flat vols of 20%, and of 22% three days later. And a book of one call."""
    folder, times = tmp_path_factory.mktemp("fits"), np.array([[0.25], [0.5], [1.0]])
    for name, market, vol, days in ("first", MARKET, 0.2, 0), ("later", LATER, 0.22, 3):
        date = TODAY + datetime.timedelta(days)
        quotes = np.linspace(70, 130, 13), times - days * DAY, vol
        surface = ivi.Surface(*quotes, market, quote_date=date)
        ivi.calibrate(surface, model=ivi.LocalVol).save(folder / f"{name}.json")
    (folder / "book.csv").write_text(TRADES)
    return [folder / name for name in ("first.json", "later.json", "book.csv")]


@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
def test_the_report_names_its_convention_and_has_a_ladder_in_it(files, sticky, tmp_path):
    first, _, book = files
    found = command_json("risk", first, book, "--sticky", sticky, "--ladder")
    truth = 10 * blacks_greeks(MARKET, 100, 0.4, 0.2) * [1, 1, 1, 0.01, DAY, 1e-4]
    assert found["sticky"] == sticky
    assert [found["total"][name] for name in found["units"]] == pytest.approx(truth, 3e-3)
    spots, vols = 100 + np.array([-20, -10, -5, 0, 5, 10, 20]), (0.15, 0.2, 0.25)
    rungs = [[10 * black(MARKET.replace(spot=s), 100, 0.4, vol) for s in spots] for vol in vols]
    np.testing.assert_allclose(found["ladder"]["value"], rungs, atol=0.02)
    run = command("risk", first, book, "--sticky", sticky, "-o", tmp_path / "risk.csv")
    assert f"sticky {sticky}: " in run.out
    rows = csv.DictReader((tmp_path / "risk.csv").read_text().splitlines())
    assert [row["sticky"] for row in rows] == [sticky] * 2


def test_a_change_is_split_by_cause(files, tmp_path):
    first, later, book = files
    found = command_json("risk", first, book, "--explain", later, "--plot", tmp_path / "why.png")
    price, delta, gamma, _, theta, _ = blacks_greeks(MARKET, 100, 0.4, 0.2)
    truth = {
        "delta": -3 * delta,
        "gamma": 4.5 * gamma,
        "vega": black(MARKET, 100, 0.4, 0.22) - price,
        "theta": 3 * DAY * theta,
        "rates": black(LATER.replace(spot=100.0), 100, 0.4, 0.2) - price,
    }
    change = black(LATER, 100, 0.4 - 3 * DAY, 0.22) - price
    truth |= {"rest": change - sum(truth.values()), "change": change}
    (trade,) = found["explain"]["trades"]
    assert (found["sticky"], found["explain"]["days"], trade["name"]) == ("strike", 3, "call")
    assert {name: trade[name] / 10 for name in truth} == pytest.approx(truth, abs=1e-3)
    assert (tmp_path / "why.png").read_bytes().startswith(b"\x89PNG")
    assert "over 3 days" in command("risk", first, book, "--explain", later).out


def test_the_greeks_command_takes_sticky_strike(files):
    found = command_json("greeks", files[0], "--sticky", "strike", "--maturity", 0.4)
    assert found["sticky"] == "strike"
    values = [row["value"] for row in found["results"]]
    assert values == pytest.approx(blacks_greeks(MARKET, 100, 0.4, 0.2), 3e-3)


def test_what_cannot_be_done_is_refused_by_name(files):
    first, later, book = files
    for words, message in [
        (("case2", book, "--spot", 100, "--sticky", "strike"), "need a saved calibration"),
        ((first, book, "--spot", 101, "--sticky", "moneyness"), "saved model and market"),
        ((later, book, "--explain", first), "not after 2024-03-18"),
        ((first, book, "--explain", later, "--sticky", "model"), "needs --sticky strike"),
        ((first, book, "--explain", later, "-o", later), "would overwrite"),
    ]:
        run = command("risk", *words)
        assert (run.status, message in run.err) == (2, True), run.err


def test_a_date_before_the_later_day_is_never_passed_over_in_silence(files, tmp_path):
    first, later, _ = files
    book = tmp_path / "book.csv"
    book.write_text(TRADES + "now,european,1,call,99,2024-03-15\nsoon,european,1,put,99,1D\n")
    run = command("risk", first, book, "--explain", later, "--json", "--plot", tmp_path / "x.png")
    assert "trade 2 of the book: fixed or touched on the first day" in run.err
    assert "trade 3 of the book: a date between the two days" in run.err
    call, now, soon = (row["change"] for row in json.loads(run.out)["explain"]["trades"])
    assert (call < 0, now, soon) == (
        True,
        None,
        pytest.approx(2 - black(MARKET, 99, DAY, 0.2, -1), 1e-2),
    )


def test_a_swaps_first_return_runs_from_the_first_day_unless_it_is_under_way(files):
    first, later = map(ivi.Calibration.load, files[:2])
    new = ivi.RealisedVarianceSwap([0.1, 0.2])
    trades = list(map(as_arrays, (new.replace(last_fixing=100.0), new)))
    plan = Plan(Revaluation(KEY, first, trades, {}))
    with pytest.warns(ivi.IviWarning, match="trade 2 of the book: fixed or touched on the first"):
        planned_explanation(plan, "strike", KEY, later, 3, {})


@pytest.mark.slow
def test_under_an_unchanged_heston_model_the_whole_change_is_theta(files, tmp_path):
    """Its vols roll down their term structure, which is no change of vol."""
    for days in 0, 3:
        date = TODAY + datetime.timedelta(days)
        surface = dataclasses.replace(exact_surface(MODEL), quote_date=date)
        ivi.calibrate(surface).save(tmp_path / f"{days}.json")
    found = command_json("risk", tmp_path / "0.json", files[2], "--explain", tmp_path / "3.json")
    (trade,) = found["explain"]["trades"]
    calls = ivi.fourier_price(MODEL, ivi.European(100.0, 0.4 - DAY * np.array([0, 3])), MARKET)
    change = 10 * np.diff(calls)[0]
    causes = [trade[name] for name in ("change", "theta", "vega", "rest")]
    assert causes == pytest.approx([change, change, 0, 0], abs=0.003 * abs(change))
