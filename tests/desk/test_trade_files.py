"""Files of trades as desks keep them: each is read rightly or refused, and no advice misleads."""

import datetime
import re
import shlex

import numpy as np
import pytest
import QuantLib as ql

import ivi_jax as ivi
from ivi_jax.desk.trades.calendar import Calendar
from ivi_jax.desk.trades.reader import read_trades
from ivi_jax.quotes.hints import Hints, Reading
from tests.quotes.workbooks import WRITERS, Error, Formula, Shown, percent, workbook
from tests.support import shared

CALL = {"product": "european", "quantity": 100, "type": "call", "strike": 100, "maturity": "1Y"}
NOTE = {"product": "autocallable", "quantity": 1000, "dates": "6M 1Y", "trigger": 100}
NOTE |= {"coupon": 0.02, "protection": 60}
SWAP = {"product": "variance-swap", "quantity": 1, "maturity": "1Y", "annualised": "yes"}
TODAY = datetime.date(2024, 3, 15)
DOLLARS = '"$"#,##0'


def table(*trades):
    header = list(dict.fromkeys(name for trade in trades for name in trade))
    return [header, *([trade.get(name) for name in header] for trade in trades)]


@pytest.fixture
def book(tmp_path):
    def book(*trades, kind="csv"):
        if kind != "csv":
            return workbook(tmp_path, table(*trades), kind)
        rows = (",".join("" if x is None else f'"{x}"' for x in row) for row in table(*trades))
        (path := tmp_path / "trades.csv").write_text("\n".join(rows) + "\n", "utf-8")
        return path

    return book


def read(path, *ignored, spot=100.0, reading=None, calendar=None):
    reading, market = reading or Reading(Hints()), ivi.Market(spot, 0.05)
    return read_trades(path, reading, TODAY, market, ignored, calendar)


def quantities(path, *ignored):
    return [trade.quantity for trade in read(path, *ignored)]


def refusal(path, *ignored, **options):
    with pytest.raises(ivi.InputError) as caught:
        read(path, *ignored, **options)
    return "\n".join([*getattr(caught.value, "faults", []), str(caught.value)])


@pytest.mark.parametrize(
    ("name", "spot", "messages"),
    [
        (
            "error_cell.xlsx",
            4000,
            ["3 .*coupon_barrier: '#REF!'", "4 .*coupon_barrier: '#N/A'", "5 .*no stored value"],
        ),
        ("percent_strike.xlsx", 12, ["strike: '100%' is a percentage"]),
        ("percent_variance_strike.xlsx", 4000, ["'20%' is a percentage.* variance of 0.04"]),
        ("money_quantity.csv", 4000, ["is money"]),
        ("two_underlyings.csv", 4000, ["AAA, BBB"]),
    ],
)
def test_the_samples_that_must_be_refused(name, spot, messages):
    text = refusal(shared(f"books/{name}"), spot=spot)
    assert all(re.search(message, text) for message in messages), text


@pytest.mark.parametrize("kind", WRITERS)
def test_an_error_is_refused_by_row_and_column_unless_that_is_ignored(book, kind):
    path = book(NOTE, NOTE | {"coupon_barrier": Error("#DIV/0!")}, kind=kind)
    assert "row 3: coupon_barrier: '#DIV/0!'" in refusal(path)
    path = book(NOTE | {"notes": Error("#REF!"), "PV": Error("#N/A")}, kind=kind)
    assert quantities(path, "PV") == [1000]


@pytest.mark.parametrize(
    "text", ["#N/A", "#REF!", "#NAME?", "#SPILL!", "#BEZUG!", "#N/A Invalid Security", "Err:502"]
)
@pytest.mark.parametrize("column", ["name", "memory", "underlying", "side"])
def test_an_error_in_an_export_is_refused(book, column, text):
    assert f"{column}: {text!r}" in refusal(book(NOTE | {column: text}))


@pytest.mark.parametrize("cell", [Error("#REF!"), Formula("Other!A1")])
def test_a_row_of_errors_is_neither_empty_nor_a_remark(tmp_path, cell):
    assert "row 3: product: " in refusal(workbook(tmp_path, [*table(CALL), [cell], ["# a note"]]))


def test_an_error_as_a_heading_is_not_to_be_ignored(book):
    text = refusal(book(NOTE | {"#REF!": 70}))
    assert "a heading is '#REF!'" in text
    assert "--ignore" not in text


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("trade", "column", "advice"),
    [
        (CALL, "strike", "100% of today's spot is 12"),
        (CALL, "quantity", "a plain number"),
        (CALL, "maturity", "is not a date"),
        (SWAP, "strike", "a vol of 20% is a variance of 0.04"),
        (SWAP, "realised", "not annualised"),
        (NOTE, "step_down", "the spot's units"),
    ],
)
def test_a_percentage_is_refused_as_in_text(book, kind, trade, column, advice):
    in_text = refusal(book(trade | {column: "100%"}), spot=12)
    assert advice in in_text
    assert refusal(book(trade | {column: percent(1)}, kind=kind), spot=12) == f"S {in_text}"


@pytest.mark.parametrize(("kind", "cell"), [("csv", "2%"), *((x, percent(0.02)) for x in WRITERS)])
def test_a_share_may_be_a_percentage(book, kind, cell):
    vol_swap = SWAP | {"product": "volatility-swap", "strike": cell}
    note, swap = read(book(NOTE | {"coupon": cell}, vol_swap, kind=kind))
    assert (note.product.coupon, swap.product.strike) == (0.02, 0.02)


@pytest.mark.parametrize(
    "cell",
    [
        *("$1,000,000", "EUR 1000", "1000\u20ac", "1m USD", "1mUSD", "CHF 1'000", "(\u00a3500)"),
        *(Shown(1000, x) for x in (DOLLARS, "#,##0\\ [$\u20ac-407]", '0" JPY"')),
    ],
)
@pytest.mark.parametrize("trade", [CALL, SWAP])
def test_money_is_no_count_of_options_or_swaps(book, trade, cell):
    assert "is money, not a count" in refusal(book(trade | {"quantity": cell}, kind="xlsx"))


@pytest.mark.parametrize("cell", ["-$1,000,000", "CHF -1000000", Shown(-1e6, DOLLARS)])
def test_money_is_the_notional_of_a_note_or_a_digital(book, cell):
    trades = (trade | {"quantity": cell} for trade in (NOTE, CALL | {"product": "digital"}))
    assert quantities(book(*trades, kind="xlsx")) == [-1e6, -1e6]


def test_a_book_has_one_currency(book):
    assert quantities(book(CALL | {"Ccy": "HKD", "strike": "$100"}, CALL | {"Ccy": "hkd"}))
    assert "EUR, USD" in refusal(book(CALL | {"Currency": "USD"}, CALL | {"Currency": "EUR"}))
    assert "2 currencies" in refusal(book(NOTE | {"quantity": "$5"}, NOTE | {"quantity": "EUR 5"}))


@pytest.mark.parametrize(
    ("heading", "buy", "sell"),
    [
        ("Buy/Sell", "Buy", "SELL"),
        ("B/S", "B", "S"),
        ("side", 1, -1),
        ("Long / Short", "long", "Short"),
        ("Direction", "Bought", "Sold"),
        ("Position", "L", "S"),
        ("Action", "Buy to Open", "Sell to Open"),
        ("Trade", "Buy", "Sell"),
    ],
)
@pytest.mark.parametrize("sold", [100, -100])
def test_a_side_gives_the_sign_even_if_it_is_ignored(book, heading, buy, sell, sold):
    path = book(CALL | {heading: buy}, CALL | {heading: sell, "quantity": sold})
    assert quantities(path) == quantities(path, heading) == [100, -100]


def test_a_touch_keeps_its_direction_beside_a_side(book):
    touch = {"product": "one-touch", "quantity": 5, "maturity": "1Y", "barrier": 120}
    (trade,) = read(book(touch | {"direction": "up", "side": "sell"}))
    assert (trade.quantity, trade.product.kind[:2]) == (-5, "up")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("Buy", -100)], "may be a purchase or a sale"),
        ([("Sell", 100), ("Sell", -100)], "row 3: .*other sales are positive"),
        ([("Sell", 100), (None, 100)], "row 3: it has no side"),
        ([("Pay", 100)], "'Pay' is not buy, sell"),
        ([(2, 100)], "'2' is not buy, sell"),
    ],
)
def test_a_side_that_leaves_doubt_is_refused(book, rows, message):
    trades = (CALL | {"side": side, "quantity": quantity} for side, quantity in rows)
    assert re.search(message, refusal(book(*trades)))


def test_the_other_partys_side_may_be_ignored_beside_signed_quantities(book):
    path = book(CALL | {"side": "Sell"}, CALL | {"side": "Buy", "quantity": -100})
    assert quantities(path, "side") == [100, -100]


@pytest.mark.parametrize("heading", ["Underlying", "Ticker", "Underlying Symbol", "Underlier"])
def test_a_book_has_one_underlying(book, heading):
    names = "SPX", "spx Index", "SPXW250321C04000000"
    assert quantities(book(*(CALL | {heading: name} for name in names))) == [100] * 3
    text = refusal(book(CALL | {heading: "SPX"}, CALL | {heading: "NDX"}))
    assert "(NDX, SPX)" in text
    assert "--ignore" not in text


def test_several_underlyings_cannot_be_ignored_or_share_a_cell(book):
    path = book(CALL | {"Underlying": "SPX"}, CALL | {"Underlying": "NDX"})
    assert "(NDX, SPX)" in refusal(path, "underlying")
    for name in ("SPX/SX5E", "SPX, NKY", "Worst of 3"):
        assert "several assets" in refusal(book(NOTE | {"Underlying": name}))
    for name in ("S&P 500", "EUR/USD", "BRK/B"):
        assert quantities(book(NOTE | {"Underlying": name})) == [1000]


@pytest.mark.parametrize(
    ("heading", "cell", "advice"),
    [
        ("Sens", "Sell", "the side"),
        ("Client Side", "Achat", "the side"),
        ("Underlying 2", "NDX", "the underlying"),
        ("Settlement Currency", "EUR", "the currency"),
        ("Vega Notional", 1e6, "the size"),
        ("Participation", 1.5, "a multiplier"),
        ("Exercise Style", "A", "the kind of contract"),
        ("Genre", "American", "the kind of contract"),
        ("Status", "Cancelled", "whether a trade is live"),
        ("KO Level", 120, "a term"),
        ("Coupon Barier", 70, "a term.*did you mean 'coupon_barrier'"),
        ("Cap", 120, "a term"),
    ],
)
def test_a_column_that_may_change_a_price_is_not_waved_through(book, heading, cell, advice):
    path = book(CALL | {heading: cell})
    assert re.search(f"may give {advice}", text := refusal(path))
    assert "--ignore" not in text
    with pytest.warns(ivi.IviWarning, match="may change what a trade pays"):
        assert quantities(path, heading) == [100]


def test_the_advice_to_ignore_labels_can_be_pasted(book):
    labels = {"Trader": "AB", "Trade Date": "2024-01-02", "Position ID": 7, "Premium": 3.5}
    path = book(CALL | labels)
    assert quantities(path, *shlex.split(re.search(r"--ignore (.*?)\. ", refusal(path))[1])) == [
        100
    ]


def test_ignoring_one_of_two_columns_keeps_the_other(book):
    path = book(NOTE | {"expiry": "1Y", "maturity": "2Y", "dates": "annual"})
    assert "'expiry' and 'maturity'" in refusal(path)
    assert read(path, "expiry")[0].product.dates.tolist() == [1, 2]
    assert read(path, "maturity")[0].product.dates.tolist() == [1]
    assert read(book({"Trade ID": "T1", "Name": "hedge"} | CALL))[0].name == "hedge"


def test_a_term_that_the_product_lacks_points_to_the_product(book):
    assert "another product (barrier, one-touch" in refusal(book(CALL | {"barrier": 120}))


def test_picking_a_sheet_names_the_trades_left_out_and_a_sheet_of_sales(tmp_path):
    path = workbook(tmp_path, {"Bought": table(CALL), "Sold": table(CALL)})
    assert "--sheet Bought|Sold" in refusal(path)
    with pytest.warns(ivi.IviWarning, match="'Sold' count as purchases"):
        read(path, reading=(reading := Reading(Hints(sheet="Sold"))))
    assert "the totals leave out the trades of these sheets: Bought" in reading.notes


@pytest.mark.parametrize(
    ("name", "sizes", "note"),
    [
        ("buy_sell", [-100], "a sale counts as a negative"),
        ("totals", [100], "row 3 holds totals"),
        ("thousands", [1000, -500], "marks thousands"),
        ("month_expiry", [100], "third Friday"),
        ("no_hedges", [10, 100], ""),
    ],
)
def test_the_samples_that_must_be_read(name, sizes, note):
    trades = read(shared(f"books/{name}.csv"), spot=4000, reading=(reading := Reading(Hints())))
    assert [trade.quantity for trade in trades] == sizes
    assert note in " ".join(reading.notes)


@pytest.mark.parametrize("day", ["2024-06-28", "28 June 2024", "Jun 28, 2024", "28.06.2024"])
def test_a_title_of_another_day_is_warned_of(tmp_path, day):
    with pytest.warns(ivi.IviWarning, match="2024-06-28, but it is valued on 2024-03-15"):
        read(workbook(tmp_path, [[f"Positions as of {day}"], *table(CALL)]))
    assert read(workbook(tmp_path, [[f"From {day} to 15/03/2024"], *table(CALL)]))


def test_totals_are_left_out_but_no_trade_is(book):
    totals = {"product": "Subtotal", "quantity": 100}, {"quantity": 200}
    assert quantities(book(CALL, totals[0], CALL | {"name": "Total"}, totals[1])) == [100, 100]
    assert "row 3: it has no product" in refusal(book(CALL, {"quantity": 100}))
    assert "row 4: it has no product" in refusal(book(CALL, CALL, {"quantity": 70}))
    assert "product must be" in refusal(book(CALL, {"product": "Total Return Swap", "quantity": 5}))
    assert "it has no product" in refusal(book(CALL, CALL | {"name": "Total", "product": None}))


def test_a_notional_or_a_multiplier_gives_the_quantity(book):
    money = {"quantity": None, "Notional (USD)": "1,000,000"}
    put, stock = CALL | money | {"strike": 80}, {"product": "shares"} | money
    listed = CALL | {"Contract Size": 50, "Notional (USD)": 520_000}
    assert quantities(book(put, NOTE | money, stock, listed)) == [12_500, 1e6, 1e4, 5000]
    assert "not 100: add a column of multipliers" in refusal(book(listed | {"Contract Size": None}))
    assert "vega notional" in refusal(book(SWAP | money))
    for pair in ("EURUSD", "EUR-USD", "EURUSD BGN Curncy"):
        assert "either currency" in refusal(book(put | {"underlying": pair}))
    assert "(JPY, USD)" in refusal(book(put | {"ccy": "JPY"}))
    assert "may give the size" in refusal(book(CALL | {"Notional ('000)": 10}))
    assert "no multiplier" in refusal(book(NOTE | {"quantity": "$5000", "multiplier": 1000}))
    assert "above 0" in refusal(book(CALL | {"multiplier": -1}))


@pytest.mark.parametrize("heading", ["C/P", "P/C", "Call or Put", "CallPut"])
def test_the_type_has_many_headings(book, heading):
    others = {name: x for name, x in CALL.items() if name != "type"}
    assert not read(book(others | {heading: "P"}))[0].product.is_call


def test_a_name_may_have_a_line_break(book):
    assert read(book(CALL | {"name": "hedge,\nrolled"}))[0].name == "hedge, rolled"


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1251", "\u0445\u0435\u0434\u0436"),
        ("gbk", "\u770b\u6da8\u671f\u6743"),
        ("cp932", "\u30d8\u30c3\u30b8"),
        ("cp1252", "Gr\xf6\xdfe \u20ac5"),
    ],
)
def test_a_code_page_is_found_and_named(book, encoding, name):
    (path := book(CALL | {"name": name})).write_bytes(path.read_text("utf-8").encode(encoding))
    assert read(path, reading=(reading := Reading(Hints())))[0].name == name
    assert "not Unicode" in " ".join(reading.notes)
    assert read(path, reading=Reading(Hints(encoding="cp437")))[0].name != name


def dates_of(times):
    return [TODAY + datetime.timedelta(round(365 * time)) for time in np.ravel(times)]


@pytest.mark.parametrize(
    ("name", "exchange"),
    [("nyse", ql.UnitedStates(ql.UnitedStates.NYSE)), ("XLON", ql.UnitedKingdom())],
)
def test_daily_fixings_are_the_exchanges_trading_days(book, name, exchange):
    path = book(CALL | {"product": "asian", "fixings": "daily", "maturity": "2024-12-31"})
    days = exchange.businessDayList(ql.Date(16, 3, 2024), ql.Date(31, 12, 2024))
    (trade,) = read(path, calendar=Calendar(name))
    assert dates_of(trade.product.fixings) == [day.to_date() for day in days]
    assert len(read(path)[0].product.fixings) == np.busday_count("2024-03-16", "2025-01-01")


@pytest.mark.parametrize(
    ("roll", "rule"),
    [
        ("following", ql.Following),
        ("modified-following", ql.ModifiedFollowing),
        ("preceding", ql.Preceding),
    ],
)
def test_dates_roll_by_the_rule(book, roll, rule):
    exchange, end = ql.UnitedStates(ql.UnitedStates.NYSE), ql.Date(29, 3, 2025)
    terms = {"dates": "monthly", "maturity": "2025-03-29"}
    listed = NOTE | {"dates": "2024-03-29 3M"}
    trades = book(
        NOTE | terms, CALL | {"maturity": "2025-03-29"}, listed, CALL | {"maturity": "Apr-25"}
    )
    note, call, other, month = (x.product for x in read(trades, calendar=Calendar("XNYS", roll)))
    truth = [exchange.adjust(end - ql.Period(x, ql.Months), rule).to_date() for x in range(13)]
    assert dates_of(note.dates) == truth[::-1]
    assert dates_of(call.maturity) == truth[:1]
    assert dates_of(other.dates) == [
        truth[-1],
        exchange.adjust(ql.Date(15, 6, 2024), rule).to_date(),
    ]
    assert dates_of(month.maturity) == [datetime.date(2025, 4, 17)]  # Before Good Friday.


def test_a_start_on_a_holiday_is_no_fixing(book):
    terms = {
        "product": "asian",
        "fixings": "weekly",
        "start": "2024-03-29",
        "maturity": "2024-04-26",
    }
    (trade,) = read(book(CALL | terms), calendar=Calendar("XNYS"))
    assert [date.day for date in dates_of(trade.product.fixings)] == [5, 12, 19, 26]


def test_a_calendar_refuses_what_it_cannot_settle(book):
    path = book(NOTE | {"dates": "2024-06-01 2024-06-02"})
    assert "roll to the same trading day" in refusal(path, calendar=Calendar("XNYS"))
    with pytest.raises(ivi.InputError, match=r"calendar must be one of .*XNYS"):
        Calendar("Atlantis")
