"""`ivi-jax risk`, and its reader of trades."""

import csv
import datetime
import json

import numpy as np
import openpyxl
import pytest

import ivi_jax as ivi
from ivi_jax.cli.reports.output import with_error
from ivi_jax.desk.trades.reader import read_trades
from ivi_jax.quotes.hints import Hints, Reading
from tests.desk.test_conventions import local_fit
from tests.oracles.laws import true_price
from tests.support import MARKET, MODEL, ROOT, assert_agrees, command, command_json

TODAY = datetime.date(2024, 3, 15)
SAMPLE = ROOT / "docs" / "sample_book.csv"
SETTING = ["--spot", 100, "--rate", 0.03, "--dividend", 0.01, "--quote-date", TODAY]


def written(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "trades.csv").write_text(text, encoding)
    return path


def read(path, spot=100.0):
    return read_trades(path, Reading(Hints()), TODAY, ivi.Market(spot))


def one_row(tmp_path, **cells):
    cells = {"name": "A", "quantity": 1} | cells
    return written(
        tmp_path, ",".join(cells) + "\n" + ",".join(f'"{x}"' for x in cells.values()) + "\n"
    )


def days(times):
    return np.round(365 * np.asarray(times)).tolist()


def test_the_sample_book_turns_past_dates_into_terms():
    trades = {trade.name: trade.product for trade in read(SAMPLE, 4000.0)}
    assert len(trades) == 8
    asian, note, swap = (trades[name] for name in ("asian under way", "phoenix", "variance"))
    assert days(asian.fixings[[0, 1, -1]]) == [16, 46, 291]
    assert asian.past_fixings.tolist() == [3890, 3935]
    assert (days(note.dates), note.coupon, note.strike) == ([31, 122, 214, 306], 0.02, 3900)
    assert days([swap.elapsed, swap.maturity]) == [91, 280]


def test_a_continental_file_and_a_workbook_read_alike(tmp_path):
    text = "Book of Zoë\nTrade;Product;Qty;Call/Put;Strike;Expiry;Fixings;Notes\n"
    text += '007;Asian;-1.500,5;P;99,5;;"15.04.2024; 01.05.2024";x\n'
    book = openpyxl.Workbook()
    book.active.append([])
    book.active.append(["name", "product", "quantity", "type", "strike", "maturity", "fixings"])
    book.active.append(
        [
            "007",
            "asian",
            -1500.5,
            "put",
            99.5,
            datetime.datetime(2024, 5, 1),
            "15 Apr 2024; 2024-05-01",
        ]
    )
    book.save(tmp_path / "trades.xlsx")
    for path in (written(tmp_path, text, "utf-16"), tmp_path / "trades.xlsx"):
        ((row, name, _, quantity, asian, _),) = read(path)
        assert row.endswith("row 3")
        assert (name, quantity, asian.strike, asian.is_call) == ("007", -1500.5, 99.5, False)
        assert days(asian.fixings) == [31, 47]


def test_an_autocallable_under_way_keeps_its_coupons_and_its_steps(tmp_path):
    terms = {"trigger": 100, "coupon": 0.02, "protection": 60, "step_down": 5}
    path = one_row(
        tmp_path,
        product="autocallable",
        start="2023-09-01",
        maturity="2024-09-01",
        dates="quarterly",
        **terms,
    )
    note = read(path)[0].product
    assert (days(note.dates), note.unpaid, note.trigger, note.strike) == ([78, 170], 2, 90, 100)


CALL = {"product": "european", "type": "call", "strike": 100, "maturity": "1Y"}
ASIAN = CALL | {"product": "asian", "maturity": "", "fixings": "2024-01-15 2024-02-15 2024-06-14"}
SWAP = {"product": "variance-swap", "maturity": "1Y", "annualised": "yes"}
BARRIER = CALL | {"product": "barrier", "barrier": 120, "kind": "up-and-out"}
NOTE = {
    "product": "autocallable",
    "dates": "6M 1Y",
    "trigger": 100,
    "coupon": "2%",
    "protection": 70,
}


def test_a_rolled_maturity_adds_no_date_and_a_decimal_comma_no_fixing(tmp_path):
    rolled = NOTE | {"dates": "quarterly", "start": "2024-03-15", "maturity": "2025-03-17"}
    assert days(read(one_row(tmp_path, **rolled))[0].product.dates) == [94, 186, 277, 367]
    text = "product;quantity;type;strike;start;maturity;fixings;past_fixings\n"
    text += "asian;10;call;95;31.12.2023;31.12.2024;monthly;91,5\n"
    assert read(written(tmp_path, text))[0].product.past_fixings.tolist() == [91.5, 91.5]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (CALL | {"type": ""}, "lacks its type"),
        (CALL | {"barrier": 120}, "this european has no barrier"),
        (CALL | {"maturity": 30}, "maturity: '30' is not a date, a tenor"),
        (CALL | {"maturity": "2024-03-01"}, "expired 14 days before"),
        (CALL | {"maturity": "03/04/2025"}, "--date-order"),
        (CALL | {"maturity": "2025-01-15 2025-06-15"}, "is not a date"),
        (CALL | {"strike": "100%"}, "strike: '100%' is a percentage"),
        (CALL | {"strike": -5}, "strike must be finite and >= 0"),
        (CALL | {"quantity": "many"}, "quantity: 'many' is not a number"),
        (CALL | {"product": "swaption"}, "product must be one of"),
        (CALL | {"start": "3M"}, "cannot have a start after today"),
        (CALL | {"product": "forward-start", "strike": 1, "start": "2024-01-02"}, "as fixing"),
        (ASIAN, "2 of its fixings are past"),
        (ASIAN | {"past_fixings": "100,101"}, "may be one number or two"),
        (ASIAN | {"past_fixings": "99,5"}, "may be one number or two"),
        (ASIAN | {"fixings": "monthly", "maturity": "1Y", "past_fixings": 95}, "give start"),
        (SWAP | {"start": "2024-01-02"}, "as realised"),
        (SWAP | {"start": "2024-01-02", "realised": 0.01, "elapsed": 2}, "and elapsed is 2"),
        (SWAP | {"annualised": ""}, "lacks its annualised"),
        (SWAP | {"strike": 20}, "a vol of 20% is 0.2"),
        (
            SWAP | {"product": "realised-variance-swap", "fixings": "monthly", "start": "6M"},
            "start after today",
        ),
        (CALL | {"product": "forward-start", "start": "6M"}, "too large for a ratio"),
        (BARRIER | {"start": "2024-01-02"}, "as touched"),
        (BARRIER | {"rebate": "#N/A"}, "rebate: '#N/A' is not a number"),
        (NOTE | {"trigger": "110 105 100"}, "is not one number"),
        (NOTE | {"coupon": "2% 4%"}, "is not a number"),
        (NOTE | {"trigger": 1}, "trigger: 1 is far from the spot of 100"),
        (NOTE | {"start": "2022-01-03", "dates": "3M 6M"}, "give unpaid"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(tmp_path, cells, message):
    run = command("risk", "case2", one_row(tmp_path, **cells), *SETTING)
    assert run.status == 2
    assert "row 2 (A): " in run.err
    assert message in run.err


@pytest.mark.parametrize(
    ("text", "messages"),
    [
        (
            "product,quantity,maturity\nzero-coupon-bond,1,x\nzero-coupon-bond,1,1\n,2,1\n",
            ["row 2", "row 4", "2 of 3 trades"],
        ),
        ("product,quantity,maturity,trader\nvariance-swap,1,1,AB\n", ["'trader'", "--ignore"]),
        ("product,quantity,maturity,sens\nvariance-swap,1,1,sell\n", ["'sens'", "the side"]),
        ("product,quantity,qty\nvariance-swap,1,1\n", ["two columns hold the quantity"]),
        ("product,quantity,maturity\nvariance-swap,1,000,1\n", ["row 2", "under no heading"]),
        (
            'product,quantity,maturity,name\nvariance-swap,1,1,"a\nvariance-swap,1,1,b\n',
            ["may hide trades"],
        ),
        ("product,quantity,maturity,strike\nvariance-swap,1,1,0\nvariance-swap,1,1", ["truncated"]),
        (
            "product,maturity,quantity,notes\nzero-coupon-bond,1,1,000\n",
            ["1,000 may be one number"],
        ),
        ("strike,bid,ask\n1,2,3\n", ["product and quantity"]),
        (
            "product,quantity,maturity\n" + "variance-swap,1,1\n" * 10_001,
            ["over the limit of 10,000"],
        ),
    ],
    ids=range(10),
)
def test_no_trade_is_left_out_in_silence(tmp_path, text, messages):
    run = command("risk", "case2", written(tmp_path, text), *SETTING)
    assert (run.status, run.out) == (2, "")
    assert all(message in run.err for message in messages)


@pytest.mark.slow
def test_desk_units_totals_the_ladder_and_names_as_text(tmp_path):
    rows = "name,product,quantity,type,strike,maturity\n"
    rows += "=1+[b]1,european,10,call,100,1Y\nB,european,-5,put,90,0.5\n"
    table, picture = tmp_path / "risk.csv", tmp_path / "ladder.png"
    flags = "--paths", 2**14, "-o", table, "--plot", picture, "--json"
    run = command("risk", "case2", written(tmp_path, rows), *SETTING, *flags)
    result = json.loads(run.out)
    assert "valuing 2 trades" in run.err

    def exact(spot=100.0, vol=0.0, days=0.0, rate=0.03):
        model = MODEL.replace(v0=(MODEL.v0**0.5 + vol) ** 2, theta=(MODEL.theta**0.5 + vol) ** 2)
        options = ivi.European([100.0, 90.0], np.array([1.0, 0.5]) - days / 365, [True, False])
        values = np.array([10, -5]) * true_price(
            model, options, MARKET.replace(spot=spot, rate=rate)
        )
        return np.append(values, values.sum())

    truth = {
        "value": exact(),
        "delta": exact(100.5) - exact(99.5),
        "gamma": exact(101.0) + exact(99.0) - 2 * exact(),
        "vega": exact(vol=0.005) - exact(vol=-0.005),
        "theta": exact(days=0.5) - exact(days=-0.5),
        "rho": exact(rate=0.0301) - exact(),
    }
    lines = [*result["trades"], result["total"]]
    for name, values in truth.items():
        found = [[line[name + end] for line in lines] for end in ("", "_stderr")]
        assert_agrees(found, values, cap=0.05 * abs(values), slack=0.01 * abs(values))
    assert abs(result["total"]["bias"]) < 4 * result["total"]["bias_stderr"] < 8
    rung = [result["ladder"][name][2][0] for name in ("value", "stderr")]
    assert_agrees(rung, exact(80.0, 0.05)[-1], cap=1.0, slack=0.3)
    with open(table, newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=1+[b]1", "B", "total"]
    assert picture.stat().st_size > 10_000
    assert (
        "=1+[b]1"
        in command(
            "risk", "case2", tmp_path / "trades.csv", *SETTING, "--paths", 2**14, "--no-bias"
        ).out
    )


@pytest.mark.slow
def test_a_saved_fit_gives_the_date_and_the_vega_by_expiry(tmp_path):
    fit, saved = tmp_path / "fit.json", tmp_path / "risk.json"
    assert command("calibrate", ROOT / "docs" / "synthetic_chain.csv", "-o", fit).status == 0
    path = one_row(tmp_path, **CALL | {"strike": 4100, "maturity": "2025-03-14"})
    assert command("risk", fit, path, "--quote-vegas", "--no-bias", "-o", saved).status == 0
    result = json.loads(saved.read_text())
    assert result["trades"][0]["years"] == 364 / 365
    black = 4100 * 0.962 * 0.3989 * np.exp(-(0.17**2) / 8) / 100
    assert result["quote_vegas"]["total"]["value"] == pytest.approx(black, rel=0.05)


HEDGES = "product,quantity,strike,maturity\nstock,100,,\nfuture,10,,1Y\nforward,-5,3900,1Y\n"


def assert_hedges_are_linear(result, market):
    spot, forward, discount = market.spot, market.forward(1.0), market.discount(1.0)
    truth = {
        "value": [100 * spot, 0, -5 * discount * (forward - 3900)],
        "delta": np.array([100, 10, -5 * discount]) * [1, forward / spot, forward / spot],
        "gamma": [0, 0, 0],
        "vega": [0, 0, 0],
        "rho": [0, 10e-4 * forward, -5e-4 * discount * 3900],
    }
    for name, values in truth.items():
        found = [line[name] for line in result["trades"]]
        np.testing.assert_allclose(found, values, 1e-4, 1e-3, err_msg=name)
    assert result["trades"][0]["theta"] == 0


@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
def test_stock_futures_and_forwards_hedge_a_book(tmp_path, sticky):
    (fit := local_fit("synthetic")).save(saved := tmp_path / "fit.json")
    result = command_json("risk", saved, written(tmp_path, HEDGES), "--sticky", sticky)
    assert_hedges_are_linear(result, fit.market)


@pytest.mark.validation
def test_those_hedges_under_a_held_model(tmp_path):
    flags = "--spot", 4000, "--rate", 0.03, "--dividend", 0.01, "--paths", 1024
    result = command_json("risk", "case2", written(tmp_path, HEDGES), *flags)
    assert_hedges_are_linear(result, ivi.Market(4000.0, 0.03, 0.01))


def test_a_small_exact_number_is_not_shown_as_0():
    assert with_error(0.0049, 0.0).startswith("0.0049")
    assert with_error(1e-17, 0.0) == "0 (0)"
