"""Files of correlations, of closing prices, and of trades on several names."""

import datetime

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.desk.trades.reader import BadRowsError, read_trades
from ivi_jax.quotes.correlations.closes import read_closes
from ivi_jax.quotes.correlations.matrix import read_correlations
from ivi_jax.quotes.hints import Hints, Reading

NAMES, TODAY = ["SPX", "NKY", "0700"], datetime.date(2024, 3, 15)
MATRIX = [[1, 0.5, 0.25], [0.5, 1, -0.1], [0.25, -0.1, 1]]


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "file.csv").write_text(text)
        return str(tmp_path / "file.csv")

    return write


@pytest.mark.parametrize(
    "text",
    [
        ",SPX,NKY,0700\nSPX,1,0.5,0.25\nNKY,0.5,1,-0.1\n0700,0.25,-0.1,1\n",
        "SPX NKY 0700\nSPX 1 0.5 0.25\nNKY 0.5 1 -0.1\n0700 0.25 -0.1 1\n",
        "SPX,NKY,0700\n1,0.5,0.25\n0.5,1,-0.1\n0.25,-0.1,1\n",
        "Two years\nx;0700;DAX;nky Index;^SPX\n^SPX;0,25;0,9;0,5;1\nDAX;0;1\nNKY;-0,1\n0700;1\n",
        ",SPX,NKY,0700\nSPX,100\nNKY,50,100\n0700,25,-10,100\n",
        "DAX,SPX,NKY,0700\nSPX,0.9,1\nNKY,0.8,0.5,1\n0700,0.7,0.25,-0.1,1\n",
        ",SPX,NKY\nNKY,0.5\n0700,0.25,-0.1\n",
        ",pair,corr,years\n0,SPX/NKY,0.5,2\n1,SPX/0700,0.25,2\n2,NKY/0700,-0.1,2\n",
        "a,b,correlation\nSPX,NKY,50%\nDAX,SPX,90%\n0700,SPX,25%\nNKY,0700,-10%\n",
    ],
)
def test_each_layout_of_correlations(written, text):
    np.testing.assert_allclose(read_correlations(written(text), NAMES), MATRIX)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,0.5,0.25\n0.5,1,-0.1\n0.25,-0.1,1\n", "needs the names of its assets"),
        (",SPX,NKY\nSPX,1,0.5\nNKY,0.5,1\n", "does not name 0700"),
        ("SPX,NKY,0.5\nSPX,0700,0.2\n", "no correlation of NKY and 0700"),
        ("SPX,NKY,0.5\nSPX,NKY,0.6\n", "two different correlations"),
        ("a,b,corr,years\nSPX,NKY,,1\n", "one correlation for its two names"),
        ("SPX,NKY,0.5,0.6\n", "one correlation for its two names"),
        (",SPX,NKY,0700\nSPX,1\nNKY,high,1\n0700,0,0,1\n", "'high' in row 3"),
    ],
)
def test_bad_correlations_are_refused_by_name(written, text, words):
    with pytest.raises(ivi.InputError, match=words):
        read_correlations(written(text), NAMES)


DAYS = [TODAY - datetime.timedelta(40 - n) for n in range(43)]
PRICES = (
    np.exp(np.random.default_rng(0).normal(0, 0.01, (43, 3)).cumsum(0)) * [5e3, 39e3, 300]
).round(2)
WIDE = "Date,SPX,NKY,0700\n" + "".join(
    f"{d},{a},{b},{c}\n" for d, (a, b, c) in zip(DAYS, PRICES, strict=True)
)


def long_layout():
    each = zip(DAYS[::-1], PRICES[::-1], strict=True)
    lines = (
        f"{n};{d:%d.%m.%Y};1;{x}\n" for d, own in each for n, x in zip(NAMES, own, strict=True)
    )
    return "Ticker;Day;Close;Adj Close\n" + "".join(lines)


def rows(template):
    return "".join(
        template.format(*own, day=day) + "\n" for day, own in zip(DAYS, PRICES, strict=True)
    )


def with_own_dates():
    """NKY has one more day at the start, so its rows are out of step."""
    own = [(DAYS[0] - datetime.timedelta(1), 1e4), *zip(DAYS, PRICES[:, 1], strict=True)]
    each = zip(rows("{day},{0},{day},{2}").splitlines(), own, strict=False)
    body = "".join(f"{row},{day},{price}\n" for row, (day, price) in each)
    return "SPX Index,,0700,,NKY Index,\n" + "Date,PX_LAST," * 2 + "Date,PX_LAST\n" + body


LAYOUTS = {
    "wide": "As of,2024-03-15\n" + WIDE,
    "long": long_layout(),
    "three headers": "Price,Close,Close,Close\n" + WIDE.replace("0700\n", "0700\nDate,,,\n"),
    "own dates": with_own_dates(),
    "volumes": "Ticker,SPX,,NKY,,0700,\nDate"
    + ",Volume,Close" * 3
    + "\n"
    + rows("{day},7,{0},8,{1},9,{2}"),
    "no corner": "DAX,SPX,NKY,0700\n" + rows("{day},5,{0},{1},{2}"),
    "dates last": "SPX,NKY,0700,Date\n" + rows("{0},{1},{2},{day:%Y%m%d}"),
    "close_date": "close_date,ticker,close_price\n"
    + rows("{day:%Y%m%d},SPX,{0}\n{day:%Y%m%d},NKY,{1}\n{day:%Y%m%d},0700,{2}"),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_each_layout_of_closes(written, text):
    np.testing.assert_array_equal(
        read_closes(written(text), NAMES, Reading(Hints()), TODAY), PRICES[:41]
    )


def test_a_holiday_of_one_name_leaves_its_day_out_and_a_split_gets_a_warning(written):
    text = WIDE.replace(str(PRICES[5, 1]), "#N/A").replace(str(PRICES[0, 2]), "900")
    with pytest.warns(ivi.IviWarning, match="0700 moves by -66% on 2024-02-05"):
        closes = read_closes(written(text), NAMES, Reading(Hints()))
    np.testing.assert_array_equal(closes[:, 0], np.delete(PRICES[:, 0], 5))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (WIDE[:300], "has only"),
        (WIDE.replace("NKY", "DAX"), "does not name NKY"),
        (WIDE.replace(str(PRICES[5, 1]), "0"), "row 7 .* not a price above 0"),
        (WIDE + f"{DAYS[0]},1,1,1\n", "two prices of SPX"),
        (WIDE + "soon,1,1,1\n", "'soon' in row 45 .* not a date"),
        ("SPX,NKY,0700\n1,2,3\n", "needs a column of dates"),
    ],
)
def test_bad_closes_are_refused_by_name(written, text, words):
    with pytest.raises(ivi.InputError, match=words):
        read_closes(written(text), NAMES, Reading(Hints()))


NOTE = {
    "product": "autocallable",
    "quantity": 1000,
    "underlying": "NKY;SPX",
    "on": "worst-of",
    "references": "38000;5000",
    "start": "2023-09-01",
    "maturity": "2025-03-01",
    "dates": "semiannual",
    "trigger": "none;none;110%",
    "coupon": "4%",
    "protection": "60%",
    "knock_in": "daily",
    "touched": "no",
}


def read_note(written, **changes):
    row = NOTE | changes
    path = written(",".join(row) + "\n" + ",".join(map(str, row.values())) + "\n")
    markets = {"SPX": ivi.Market(5100.0), "NKY": ivi.Market(39000.0), "HSI": ivi.Market(1.7e4)}
    return read_trades(path, Reading(Hints()), TODAY, markets)[0]


def test_a_note_under_way_on_two_of_three_names(written):
    trade = read_note(written)
    note = trade.product.product
    assert (trade.names, type(trade.product)) == (("SPX", "NKY"), ivi.WorstOf)
    np.testing.assert_array_equal(trade.product.references, [5000, 38000])
    np.testing.assert_allclose([*note.trigger, note.protection, note.unpaid], [np.inf, 1.1, 0.6, 1])
    np.testing.assert_allclose(365 * note.dates, [170, 351])
    assert len(note.knock_in) == np.busday_count("2024-03-16", "2025-03-01") + 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"underlying": "NKY;DAX"}, "no fit of 'DAX'"),
        ({"underlying": "NKY;nky Index"}, "a name twice"),
        ({"underlying": "best of NKY/SPX"}, "the column on"),
        ({"underlying": "NKY"}, "NKY alone"),
        ({"references": "spot"}, "only for a trade that starts today"),
        ({"knock_in": 0.6}, "its level is protection"),
        ({"knock_in": ";"}, "lists no time"),
        ({"references": ""}, "needs its references"),
        ({"references": "5000"}, "2 names, but 1 references"),
        ({"on": "basket"}, "has weights, not references"),
        ({"trigger": "none;110%"}, "3 dates, past ones included, but 2 triggers"),
        ({"protection": 60}, "protection: 60 is far from"),
        ({"touched": ""}, "give touched"),
        ({"knock_in": "continuous"}, "cannot watch a barrier continuously"),
    ],
)
def test_bad_rows_are_refused_by_name(written, changes, words):
    with pytest.raises(BadRowsError) as caught:
        read_note(written, **changes)
    assert words in caught.value.faults[0]
