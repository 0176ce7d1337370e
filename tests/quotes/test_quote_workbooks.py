"""Workbooks of quotes: percentages, error cells, sheets of several days, and advice on them."""

import numpy as np
import pytest

import ivi_jax as ivi
from tests.quotes import chains
from tests.quotes.chains import CALLS, QUOTES, TODAY, assert_is_the_chain, lines, long_table
from tests.quotes.workbooks import WRITERS, Error, Formula, Shown, percent, workbook
from tests.support import shared

CARRY = {"spot": chains.SPOT, "rate": chains.RATE, "dividend": chains.DIVIDEND}
NOT_AVAILABLE, BROKEN = Error("#N/A"), Error("#REF!")


def vols(cell=float, header="IV", **columns):
    """A further column is one value, or a function of the quote."""
    further = [x if callable(x) else lambda q, x=x: x for x in columns.values()]
    rows = [[q.days, q.strike, cell(chains.vol(*q[:2])), *(x(q) for x in further)] for q in CALLS]
    return [["Days", "Strike", header, *columns], *rows]


@pytest.mark.parametrize("kind", WRITERS)
def test_percentages_under_a_heading_that_says_so(tmp_path, kind):
    titles = [["Spot", Shown(4000, '"$"0')], ["Dividend (%)", percent(0.015)]]
    rows = titles + vols(percent, "IV (%)", **{"Rate %": percent(0.04)})
    assert_is_the_chain(ivi.read_quotes(workbook(tmp_path, rows, kind)))


def test_a_percentage_leaves_no_doubt_of_its_unit(tmp_path):
    header = ["Days", "Strike", "IV", "Rate"]
    path = workbook(tmp_path, [header, [365, percent(1.1), percent(2), percent(0.15)]])
    hints = {"vol_unit": "percent", "rate_unit": "percent"}
    for given in ({}, hints):
        surface = ivi.read_quotes(path, spot=50, moneyness="spot", **given)
        found = surface.strike, surface.implied_vol, surface.discount
        np.testing.assert_allclose(np.ravel(found), [55, 2, np.exp(-0.15)])


def test_a_grid_by_moneyness_in_percent(tmp_path):
    rows = [["Tenor", *(percent(strike / 4000) for strike in chains.STRIKES)]] + [
        [f"{days}D", *(percent(chains.vol(days, strike)) for strike in chains.STRIKES)]
        for days in chains.DAYS
    ]
    assert_is_the_chain(ivi.read_quotes(workbook(tmp_path, rows), moneyness="spot", **CARRY))


def test_a_discount_factor_in_percent(tmp_path):
    rows = vols(DF=lambda q: percent(np.exp(-chains.RATE * q.days / 365)))
    assert_is_the_chain(ivi.read_quotes(workbook(tmp_path, rows), spot=4000, dividend=0.015))


def test_prices_in_percent_are_prices_only_on_a_spot_of_100(tmp_path):
    def at_the_money(spot):
        rows = [["Days", "Strike", "Type", "Mid"], [365, spot, "C", percent(0.0796557)]]
        return ivi.read_quotes(workbook(tmp_path, rows), spot=spot, rate=0, dividend=0)

    assert at_the_money(100).implied_vol[0] == pytest.approx(0.2, abs=1e-6)
    with pytest.raises(ivi.InputError, match="'Mid' holds percentages"):
        at_the_money(200)


@pytest.mark.parametrize(
    "error", [NOT_AVAILABLE, "#N/A N/A", "#N/A Field Not Applicable", Error("#NUM!"), Formula("1")]
)
def test_missing_quotes_may_be_most_of_a_file_and_are_counted(tmp_path, error):
    rows = vols(Forward=lambda q: chains.forward(q.days), Delta=NOT_AVAILABLE)
    rows += [[35, 5000 + strike, error, NOT_AVAILABLE] for strike in range(40)]
    surface = ivi.read_quotes(workbook(tmp_path, rows), spot=4000, rate=chains.RATE)
    assert_is_the_chain(surface)
    assert sum(surface.dropped.values()) == 40
    assert any(
        "hold an error" in note and "of #N/A, from S row 2" in note for note in surface.notes
    )


@pytest.mark.parametrize("column", ["Rate", "Dividend", "Spot"])
@pytest.mark.parametrize("in_title", [False, True])
def test_a_broken_market_is_not_taken_for_none(tmp_path, column, in_title):
    def book(error):
        return workbook(
            tmp_path, [[column, error], *vols()] if in_title else vols(**{column: error})
        )

    others = {name: x for name, x in CARRY.items() if name != column.lower()}
    with pytest.raises(ivi.InputError, match=f"'#REF!'.* give --{column.lower()}"):
        ivi.read_quotes(book(BROKEN), **others)
    assert_is_the_chain(ivi.read_quotes(book(BROKEN), **CARRY))
    if column != "Spot":
        with pytest.warns(ivi.IviWarning, match=f"'#N/A'.* as if it had no {column.lower()}"):
            ivi.read_quotes(book(NOT_AVAILABLE), **others)


def test_an_expiry_whose_forward_is_not_available_is_warned_of(tmp_path):
    rows = vols(Forward=lambda q: NOT_AVAILABLE if q.days == 91 else chains.forward(q.days))
    with pytest.warns(ivi.IviWarning, match="'Forward' holds '#N/A' for the expiry in S row 9"):
        assert_is_the_chain(ivi.read_quotes(workbook(tmp_path, rows), spot=4000, rate=0.04))


def test_an_error_does_not_take_the_expiry_above_it(tmp_path):
    rows = [["Expiry", "Strike", "IV"], ["2024-04-19", 3900, 0.2], [None, 4000, 0.2]]
    rows += [[None, 4100, 0.2], [NOT_AVAILABLE, 4200, 0.3]]
    surface = ivi.read_quotes(workbook(tmp_path, rows), quote_date=TODAY, **CARRY)
    assert (surface.strike.tolist(), surface.dropped) == ([3900, 4000, 4100], {"unreadable": 1})
    blocks = [["Strike", "IV", "Volm"], ["19-Apr-24 (35d)"], [4000, 0.2], [BROKEN], [4100, 0.3]]
    with pytest.raises(ivi.InputError, match="row 4 may be a block's label"):
        ivi.read_quotes(workbook(tmp_path, blocks), **CARRY)


def test_an_error_as_a_heading_is_warned_of(tmp_path):
    rows = vols(Rate=0.04)
    rows[0][-1] = BROKEN
    with pytest.warns(ivi.IviWarning, match="a heading in S row 1 is '#REF!'"):
        ivi.read_quotes(workbook(tmp_path, rows), spot=4000)


def monitor(label, month, vol=20):
    rows = [[strike, f"XYZ {month} C{strike}", vol] for strike in (100, 102, 105)]
    return [["Strike", "Ticker", "IVM"], *([[label]] if label else []), *rows]


@pytest.mark.parametrize("hints", [{}, {"root": "XYZ"}])
def test_a_ticker_without_a_year_is_of_the_same_root(tmp_path, hints):
    sheets = {"A": monitor("19-Apr-24 (35d)", "4"), "B": monitor("17-Jan-25 (308d)", "1/25")}
    surface = ivi.read_quotes(workbook(tmp_path, sheets), spot=100, **hints)
    assert (len(surface), list(surface.labels.values())) == (6, ["2024-04-19", "2025-01-17"])


def test_an_expiry_picks_among_tickers_that_give_only_a_month(tmp_path):
    path = workbook(tmp_path, {"A": monitor("", "4"), "B": monitor("", "1/25", 30)})
    with pytest.raises(ivi.InputError, match=r"only the months 4, 1/25.*--expiry"):
        ivi.read_quotes(path, spot=100, quote_date=TODAY)
    surface = ivi.read_quotes(path, spot=100, quote_date=TODAY, expiry="2025-01-17")
    np.testing.assert_allclose(surface.implied_vol, [0.3] * 3)


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (("14032024", "15032024"), ("", "")),
        (("03142024", "03152024"), ("", "")),
        (("XYZ_20240314", "XYZ_20240315"), ("", "")),
        (("Thu", "Fri"), ("19-Apr-24 (36d)", "19-Apr-24 (35d)")),
        (("14.03.2024", "15.03.2024"), ("19-Apr-24 (35d)", "19-Apr-24 (34d)")),
    ],
)
def test_sheets_of_several_days_are_told_apart(tmp_path, names, labels):
    days = zip(names, labels, (60, 20), strict=True)
    path = workbook(tmp_path, {name: monitor(x, "4/19/24", vol) for name, x, vol in days})
    for hints in ({}, {"quote_date": "2024-03-13"}):
        with pytest.raises(ivi.InputError, match="several days, 2024-03-14 to 2024-03-15"):
            ivi.read_quotes(path, spot=100, **hints)
    surface = ivi.read_quotes(path, spot=100, quote_date=TODAY)
    np.testing.assert_allclose([surface.implied_vol, 365 * surface.maturity], [[0.2] * 3, [35] * 3])


def test_sheets_names_may_leave_the_month_in_doubt(tmp_path):
    days = {"04032024": monitor("", "4/19/24", 60), "05032024": monitor("", "4/19/24")}
    path = workbook(tmp_path, days)
    with pytest.raises(ivi.InputError, match="--date-order"):
        ivi.read_quotes(path, spot=100, quote_date="2024-03-05")
    surface = ivi.read_quotes(path, spot=100, quote_date="2024-03-05", date_order="dmy")
    np.testing.assert_allclose(surface.implied_vol, [0.2] * 3)


def test_the_samples_read_as_their_notes_say():
    surface = ivi.read_quotes(shared("market/layouts/ticker_without_year.xlsx"))
    assert list(surface.labels.values()) == ["2024-04-19", "2025-01-17"]
    np.testing.assert_allclose(surface.implied_vol, 0.2, atol=1e-3)
    path = shared("market/layouts/sheet_per_day.xlsx")
    with pytest.raises(ivi.InputError, match="--quote-date"):
        ivi.read_quotes(path, spot=100, rate=0)
    surface = ivi.read_quotes(path, spot=100, rate=0, quote_date=TODAY)
    np.testing.assert_allclose(surface.implied_vol, [0.2] * 3, atol=1e-3)


@pytest.mark.filterwarnings("ignore:the prices give vols", "ignore:.*margined like futures")
@pytest.mark.parametrize(
    ("name", "expiries", "vol"), [("SPX", 16, 0.166), ("NKY", 16, 0.207), ("HSI", 10, 0.242)]
)
def test_three_indices_read_whole(name, expiries, vol):
    path = shared(f"market/three_indices/{name}.xlsx")
    surface = ivi.read_quotes(path, quote_date="2023-11-10", quoted="price")
    last = surface.maturity == surface.maturity.max()
    assert len(np.unique(surface.maturity)) == expiries
    smile = surface.strike[last], surface.implied_vol[last]
    assert np.interp(surface.forward[-1], *smile) == pytest.approx(vol, abs=1e-3)


def test_picking_an_expiry_does_not_give_it_to_rows_with_none(read):
    with pytest.warns(ivi.IviWarning, match="14 of 28 .*with no expiry"):
        surface = read(long_table().replace("2025-03-15", ""), expiry="2024-04-19")
    np.testing.assert_allclose(
        surface.implied_vol, [chains.vol(35, x) for x in chains.STRIKES], 1e-4
    )


def test_picking_a_root_says_what_else_it_leaves_out(read):
    rows = [
        f"{root},{q.days},{q.strike},0.2" for root in ("SPX", "SPXW", "NDX", "") for q in QUOTES
    ]
    with pytest.warns(ivi.IviWarning, match="42 quotes name no root"):
        surface = read(lines("root,days,strike,vol", rows), root="SPX", **CARRY)
    assert "--root SPX leaves out SPXW, on the same underlying" in surface.notes


def test_one_sheets_spot_is_not_that_of_another_root_or_day(tmp_path):
    roots = {"A": vols(Root="AAA"), "B": [["Spot", 4500], *vols(Root="BBB")]}
    with pytest.raises(ivi.InputError, match="--spot"):
        ivi.read_quotes(path := workbook(tmp_path, roots), root="AAA")
    assert ivi.read_quotes(path, root="BBB").market.spot == 4500
    days = {
        "2024-03-14": [["Spot", 99], *monitor("", "4/19/24")],
        "2024-03-15": monitor("", "4/19/24"),
    }
    with pytest.raises(ivi.InputError, match="--spot"):
        ivi.read_quotes(workbook(tmp_path, days), quote_date=TODAY)


def test_a_sheet_of_bids_alone_is_warned_of(tmp_path):
    path = workbook(tmp_path, {"Bid": vols(), "Ask": vols()})
    with pytest.warns(ivi.IviWarning, match="bids alone"):
        ivi.read_quotes(path, sheet="Bid", **CARRY)
