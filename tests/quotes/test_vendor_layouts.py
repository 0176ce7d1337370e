"""Files as vendors write them: each is read rightly, or its fault is named with a cure."""

import csv
import datetime
import re
import shlex
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import QuantLib as ql

import ivi_jax as ivi
from tests.quotes import chains
from tests.quotes.chains import (
    CALLS,
    FX_GRID,
    FX_STRATEGIES,
    LAYOUTS,
    PAIRS,
    QUOTES,
    assert_is_the_chain,
    lines,
    long_table,
)
from tests.support import command, command_json, shared

CARRY = {"rate": 0.04, "dividend": 0.01}
THREE = [4032.35, 4093.12, 4123.85]
COIN = [40868.47, 42531.68, 43388.50]
OVDV = [4020.22, 4040.53, 4080.81, 4163.24]


@pytest.mark.parametrize(
    ("name", "hints", "count", "vol", "forwards"),
    [
        ("coin_prices.csv", {}, 72, 0.6, COIN),
        ("coin_symbols.csv", {}, 72, 0.6, COIN),
        ("sheets_of_two_days.xlsx", {"sheet": "One", **CARRY}, 15, 0.2, THREE),
        ("sheets_of_two_days.xlsx", {"quote_date": "2024-03-15", **CARRY}, 30, 0.2, THREE),
        ("ovdv_implied_forward.xlsx", {"moneyness": "spot"}, 20, 0.2, OVDV),
        ("ovdv_bid_ask_sheets.xlsx", {"moneyness": "spot"}, 20, 0.2, OVDV),
        ("totals_row.csv", {"dividend": 0.01}, 28, 0.2, THREE),
        ("omon_short_dates.xlsx", {}, 40, 0.2, [4071.98, 4081.36, 4093.12, 4123.85]),
        ("omon_expiry_in_label.xlsx", {}, 30, 0.2, THREE),
        ("cboe_2019_title.dat", {}, 30, 0.2, THREE),
        ("option-chain-ED-XYZ-21-Jun-2024.csv", {"quote_date": "2024-03-15"}, 18, 0.2, THREE[:1]),
        ("xyz-options-exp-2024-06-21-monthly-stacked-03-15-2024.csv", {}, 18, 0.2, THREE[:1]),
        ("broker_blocks.csv", {}, 30, 0.2, THREE),
        ("records.json", {}, 30, 0.2, THREE),
        ("records.parquet", {}, 30, 0.2, THREE),
        ("fx_by_delta.csv", {}, 20, 0.08, [1.0] * 4),
    ],
)
def test_each_sample_reads_as_its_notes_say(name, hints, count, vol, forwards):
    surface = ivi.read_quotes(shared(f"market/layouts/{name}"), **hints)
    assert len(surface) + sum(surface.dropped.values()) == count
    assert len(surface) >= count / 2
    np.testing.assert_allclose(surface.implied_vol, vol, atol=4e-4)
    np.testing.assert_allclose(
        surface.market.forward(np.unique(surface.maturity)), forwards, atol=0.01
    )
    if "bid_ask" in name:
        np.testing.assert_allclose(surface.ask_vol - surface.bid_vol, 0.01)


def test_a_stated_rate_and_yield_beat_stale_puts():
    surface = ivi.read_quotes(shared("market/layouts/rf_rate_stale_puts.csv"))
    np.testing.assert_allclose(surface.forward, 101.08, atol=0.005)
    np.testing.assert_allclose(surface.implied_vol[surface.strike != 100], 0.25, atol=5e-4)


def test_the_american_sample():
    path = shared("market/layouts/american_chain.csv")
    with pytest.warns(ivi.IviWarning, match="--exercise american"):
        ivi.read_quotes(path)
    surface = ivi.read_quotes(path, exercise="american")
    np.testing.assert_allclose(np.unique(surface.forward), [504.99, 519.16, 538.68], rtol=1e-3)
    # One call is worth three cents, and is rounded to the cent.
    is_priced = surface.ask_vol - surface.bid_vol < 0.01
    np.testing.assert_allclose(surface.implied_vol[is_priced], 0.15, atol=1e-3)
    assert (~is_priced).sum() == 1


@pytest.mark.parametrize("hints", [{}, {"rate": 0.06}, {"rate": 0.06, "dividend": 0.02}])
def test_americans_with_a_skew_against_finite_differences(read, hints):
    today = ql.Settings.instance().evaluationDate
    count = ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, x, count)) for x in (0.02, 0.06)]

    def price(days, strike, side):
        vol = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), chains.vol(days, strike), count)
        )
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(4000)), *curves, vol)
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(1 if side == "C" else -1, strike),
            ql.AmericanExercise(today, today + days),
        )
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 300, 300))
        return option.NPV()

    rows = (f"{q.days},{q.strike},{q.side},{price(*q)},4000,A" for q in QUOTES)
    surface = read(lines("days,strike,type,price,spot,style", rows), **hints)
    np.testing.assert_allclose(surface.forward, 4000 * np.exp(0.04 * surface.maturity), rtol=1e-3)
    truth = list(map(chains.vol, 365 * surface.maturity, surface.strike))
    np.testing.assert_allclose(surface.implied_vol, truth, atol=1e-3)


FX = {"spot": 1.1, "rate": 0.05, "dividend": 0.02}
SMILES = [[0.12, 0.108, 0.1, 0.098, 0.1], [0.155, 0.135, 0.12, 0.115, 0.115]]


@pytest.mark.parametrize("text", [FX_STRATEGIES, FX_GRID], ids=["strategies", "grid"])
@pytest.mark.parametrize(
    ("hints", "kinds", "middle"),
    [
        ({}, ("Spot", "Fwd"), "AtmDeltaNeutral"),
        ({"delta": "spot", "atm": "forward"}, ("Spot", "Spot"), "AtmFwd"),
        ({"delta": "forward", "atm": "spot"}, ("Fwd", "Fwd"), "AtmSpot"),
        ({"delta": "spot-adjusted"}, ("PaSpot", "PaSpot"), "AtmDeltaNeutral"),
        ({"delta": "usual-adjusted"}, ("PaSpot", "PaFwd"), "AtmDeltaNeutral"),
    ],
)
def test_strikes_by_delta_are_quantlibs(read, text, hints, kinds, middle):
    surface, truth = read(text, **FX, **hints), []
    for time, kind, vols in zip((0.25, 2), kinds, SMILES, strict=True):
        for delta, vol in zip((-0.1, -0.25, 0, 0.25, 0.1), vols, strict=True):
            discounts = np.exp(-0.05 * time), np.exp(-0.02 * time)
            theirs = ql.BlackDeltaCalculator(
                1 if delta >= 0 else -1,
                getattr(ql.DeltaVolQuote, kind),
                1.1,
                *discounts,
                vol * time**0.5,
            )
            truth.append(
                theirs.strikeFromDelta(delta)
                if delta
                else theirs.atmStrike(getattr(ql.DeltaVolQuote, middle))
            )
    np.testing.assert_allclose(surface.strike, truth, rtol=1e-8)
    np.testing.assert_allclose(surface.implied_vol, np.ravel(SMILES))


def test_a_smile_prices_the_market_strangle_that_it_came_from(read):
    text = "Tenor,ATM,RR25,BF25\n2Y,12,-4,0.5\n"
    surface = read(text, **FX, butterfly="market")
    flat = read(text.replace("-4", "0"), **FX)
    strangle = ivi.European(flat.strike[[0, 2]], 2.0, [False, True])
    smile = np.polyval(
        np.polyfit(np.log(surface.strike), surface.implied_vol, 2), np.log(strangle.strike)
    )
    ours, theirs = (ivi.black_price(x, strangle, surface.market).sum() for x in (smile, 0.125))
    assert ours == pytest.approx(float(theirs), rel=1e-8)
    assert surface.implied_vol[2] - surface.implied_vol[0] == pytest.approx(-0.04)
    assert surface.implied_vol[[0, 2]].mean() > 0.1255


@pytest.mark.parametrize(
    "text",
    [
        "Delta,3M,1Y\n-10,12,\n-25,10.8,\n25,9.8,\n10,10,\n",
        "tenor,delta,type,vol\n3M,10,P,12\n3M,25,P,10.8\n3M,25,C,9.8\n3M,10,C,10\n",
        ",10D Put EUR,25D Put EUR,25D Call EUR,10D Call EUR,ATM\n3M,12,10.8,9.8,10,\n",
    ],
    ids=["signed", "long", "wings"],
)
def test_other_ways_to_write_deltas(read, text):
    np.testing.assert_allclose(read(text, **FX).strike, read(FX_GRID, **FX).strike[[0, 1, 3, 4]])


def workbook(tmp_path, edit):
    book = openpyxl.Workbook()
    for row in [[], [], *csv.reader(long_table().splitlines())]:
        book.active.append(row)
    edit(book)
    book.save(path := tmp_path / "quotes.xlsx")
    return path


def test_merged_cells_hidden_sheets_and_row_numbers(tmp_path):
    def edit(book):
        stale = book.copy_worksheet(book.active)
        stale.sheet_state = "hidden"
        for row in range(4, 46):
            stale.cell(row, 5, float(stale.cell(row, 5).value) + 0.2)
        for first in (4, 18, 32):
            book.active.merge_cells(f"B{first}:B{first + 13}")
        book.active.append(["2024-03-15", "2024-04-19", 4050, "C", "#REF", 3, 4000])

    surface = ivi.read_quotes(workbook(tmp_path, edit))
    assert_is_the_chain(surface)
    assert any("'#REF' in Sheet row 46" in note for note in surface.notes)


def test_a_hidden_sheet_of_facts_counts_and_sheets_named_for_days_stay_apart(tmp_path):
    book = openpyxl.Workbook()
    book.active.sheet_state = "hidden"
    for row in (("Spot", 4000), ("Rate", 0.04), ("Dividend", 0.015)):
        book.active.append(row)
    for name, shift in (("2024-03-14", 0.1), ("2024-03-15", 0.0)):
        book.create_sheet(name).append(["expiry", "strike", "vol"])
        for q in CALLS:
            book[name].append([q.expiry, q.strike, chains.vol(*q[:2]) + shift])
    book.active = 1
    book.save(path := tmp_path / "quotes.xlsx")
    assert_is_the_chain(ivi.read_quotes(path, quote_date=chains.TODAY))


def test_a_header_of_two_rows_keeps_its_spreads(read):
    rows = (f"{c.bid_ask},{c.strike},{c.days},{p.bid_ask}" for c, p in PAIRS)
    surface = read(lines("Calls,,Strike,Days,Puts,\nBid,Ask,,,Bid,Ask", rows))
    assert_is_the_chain(surface)
    assert (surface.ask_vol > surface.bid_vol).all()


def test_the_quote_date_is_counted_back_from_the_expiries(read):
    text, hints = LAYOUTS["vols as bid and ask"]
    assert read(text, **hints).quote_date == chains.TODAY


def test_a_month_and_a_day_are_not_a_month_and_a_year(read):
    text = "Exp. Date,Strike,IV\nMar 28,95,27\nMar 28,100,25\n"
    with pytest.raises(ivi.InputError, match="'Mar 28'"):
        read(text, quote_date="2025-03-03", spot=100)


def test_strategies_keep_their_own_units(read):
    surface = read("Tenor,ATM,25D RR,25D BF\n1M,0.08,-0.5%,0.2%\n")
    np.testing.assert_allclose(surface.implied_vol, [0.0845, 0.08, 0.0795])
    with pytest.raises(ivi.InputError, match="butterfly is nearly as large"):
        read("Tenor,ATM,25D RR,25D Strangle\n1M,8,-0.5,8.2\n")


def test_puts_at_their_value_of_exercise_are_a_sign_and_have_no_vol(read):
    text = "days,strike,type,mid\n109,100,P,4.22\n109,115,P,15\n109,120,P,20\n"
    carry = {"spot": 100, "rate": 0.11, "dividend": 0}
    with pytest.warns(ivi.IviWarning, match="just their value of exercise"):
        read(text, **carry)
    assert read(text, **carry, exercise="american").strike.tolist() == [100]


@pytest.mark.parametrize("orient", ["columns", "records", "index", "split", "table"])
def test_a_frame_as_json(read, orient):
    assert_is_the_chain(
        read(pd.DataFrame(chains.RECORDS).drop(columns="greeks").to_json(orient=orient))
    )


def test_records_and_parquet(tmp_path):
    pd.DataFrame(chains.RECORDS).to_parquet(tmp_path / "quotes.parquet")
    for source in (chains.RECORDS, tmp_path / "quotes.parquet"):
        assert_is_the_chain(ivi.read_quotes(source))


VOLS = "quote_date,expiry,strike,vol,spot\n{},{},100,0.2,100\n"


@pytest.mark.parametrize(
    ("text", "days"),
    [
        (VOLS.format("2011-01-24", "2011-02-19"), [25]),
        (VOLS.format("2024-01-22", "2024-02-17"), [26]),
        ("Date,2024-03-15\nSpot,100\nStrike,Jun-24,Mar-25\n90,21,22\n100,20,21\n", [98, 371]),
        ("date,expiry,dte,strike,vol,spot\n2025-03-03,Apr-25,14,100,0.2,100\n", [14]),
        ("date,expiry,maturity,strike,vol,spot\n2025-03-03,Apr-25,2025-03-17,100,0.2,100\n", [14]),
        ("date,updated,expiry,strike,vol,spot\n2025-03-03,2025-03-20,202504,100,0.2,100\n", [46]),
        (
            "updated,expiry,strike,vol,spot\n2025-03-03,202504,90,0.2,100\n2025-02-20,202504,95,0.2,100\n",
            [46],
        ),
        ("timestamp,symbol,vol,spot\n2024-03-16 02:10:00,AB240419C00100000,0.2,100\n", [35]),
        ("timestamp,symbol,vol,spot\n2024-03-16 02:10:00,ETH-USD-240419-100-C,0.2,100\n", [34]),
    ],
)
def test_expiries(read, text, days):
    np.testing.assert_allclose(365 * np.unique(read(text).maturity), days)


ONE_EXPIRY = lines("Strike,Call,Put", (f"{c.strike},{c.mid},{p.mid}" for c, p in PAIRS[:7]))


def test_a_files_name_gives_the_expiry_but_not_the_day_of_its_download(tmp_path):
    (named := tmp_path / "chain_19Apr24_20240315.csv").write_text(ONE_EXPIRY)
    assert ivi.read_quotes(named, quote_date=chains.TODAY).maturity[0] == 35 / 365
    (stamped := tmp_path / "chain_2024-03-18.csv").write_text(ONE_EXPIRY)
    with pytest.raises(ivi.InputError, match="--expiry"):
        ivi.read_quotes(stamped, quote_date=chains.TODAY)
    assert ivi.read_quotes(stamped, expiry="5W").maturity[0] == pytest.approx(35 / 365)


def with_column(header, value, text=None):
    rows = (text or long_table()).splitlines()
    return lines(
        f"{rows[0]},{header}", (f"{x},{value(q)}" for x, q in zip(rows[1:], QUOTES, strict=True))
    )


TYPED_VOLS = lines(
    "days,strike,type,vol,spot",
    (f"{q.days},{q.strike},{q.side},{chains.vol(*q[:2])},4000" for q in QUOTES),
)
SUSPECTS = {
    "a wrong forward": (
        with_column("fwd", lambda q: 1.01 * chains.forward(q.days)),
        "points .* puts'.*'fwd=ignore'",
    ),
    "other vols": (
        with_column("iv", lambda q: 150 * chains.vol(*q[:2])),
        "0.667 times those under 'iv'",
    ),
    "an odd rate": (
        with_column("USD Rate 3M", lambda q: 4.0, TYPED_VOLS),
        "'USD Rate 3M' looks like a rate",
    ),
    "an odd forward": (
        with_column("Terme", lambda q: chains.forward(q.days), TYPED_VOLS),
        "'Terme' looks like a forward",
    ),
    "another spot": (
        long_table().replace(",4000.0\n", ",4400.0\n"),
        "a yield of 101% on a spot of 4400",
    ),
    "a drifting spot": (with_column("spot", lambda q: 4000 + q.days / 5), "spot varies"),
    "lost expiries": (long_table().replace("2025-03-15", ""), r"14 of 42 .*\(with no expiry\)"),
    "tiny vols": (
        lines(
            "days,strike,type,mid,spot,rate",
            (f"35,{k},C,{x},40000,0" for k, x in ((40100, 0.9), (40150, 0.1))),
        ),
        "vols are near 0..%.*--price-unit",
    ),
}


@pytest.mark.parametrize("name", SUSPECTS)
def test_nonsense_is_warned_of(read, name):
    text, message = SUSPECTS[name]
    with warnings.catch_warnings(record=True, action="always") as seen:
        surface = read(text)
    assert any(re.search(message, str(each.message)) for each in seen), [
        str(x.message) for x in seen
    ]
    assert any(note.startswith("warning: ") for note in surface.notes) or "drifting" in name


GRID = LAYOUTS["grid of tenors in percent"][0]


@pytest.mark.parametrize(
    ("text", "header"),
    [
        (SUSPECTS["a wrong forward"][0], "fwd"),
        (
            with_column("code", lambda q: q._replace(days=7).symbol()).replace(",C,", ",call,"),
            "code",
        ),
        (
            GRID.replace("1Y", "1Y,Forward").replace("0\n3", "0,1\n3").replace("4000,1", "4000"),
            "Forward",
        ),
        ("Date,2024-03-15\nLast: 1\n" + GRID, "Last"),
        (
            "\n".join(x + ",99" * (i > 3) for i, x in enumerate(GRID.splitlines())).replace(
                "1Y,99", "1Y,9Y"
            )
            + "\n",
            "9Y",
        ),
    ],
    ids=["forward", "symbol", "margin", "title", "axis"],
)
def test_an_ignored_column_is_ignored(read, text, header):
    assert_is_the_chain(read(text, columns={header: "ignore"}))


FACTS = {
    **{"quote-date": "2024-03-15", "expiry": "2024-04-19", "spot": 4000, "rate": 0.04},
    **{"date-order": "mdy", "decimal": ",", "expiry-unit": "days", "moneyness": "spot"},
    **{"vol-unit": "percent", "rate-unit": "percent", "option-type": "call", "quoted": "price"},
    **{"root": "AAPL", "strike-scale": 100, "columns": "Niveau=strike"},
}
LACKING = [
    *(text for name, (text, hints) in LAYOUTS.items() if hints and name != "vols as bid and ask"),
    ONE_EXPIRY,
    "days,strike,vol,spot\n30,100,2.5,100\n",
    "days;strike;vol;spot\n30;4,100;20;4,000\n",
    "date,expiry,strike,vol,spot\n01/02/2024,03/04/2024,100,0.2,100\n",
    "days,strike,price,spot\n30,100,5,100\n",
    "days,strike,type,price,spot\n30,100,,5,100\n",
    "days,bid,ask,strike,bid,ask,spot\n30,5,6,100,4,5,100\n",
    "Strike,3M,1Y\n3600,450,600\n4000,180,380\n4800,8,100\n",
    "Ticker,Days,Strike,IV\n" + "AAPL,30,4000,0.2\nMSFT,30,4000,0.3\n" * 4,
    with_column(
        "rate",
        lambda q: 0.1,
        lines(
            "days,strike,type,mid",
            (
                f"{q.days},{q.strike},{q.side},{q.mid * np.exp(0.039 * q.days / 365)}"
                for q in QUOTES
            ),
        ),
    ),
    long_table().replace("strike", "Niveau"),
    lines("days,strike,vol,spot", (f"{q.days},{q.strike}00,0.2,4000" for q in CALLS)),
    long_table().replace("2024-03-15", "2024-03-14", 3),
]


@pytest.mark.parametrize("text", LACKING, ids=range(len(LACKING)))
def test_following_each_errors_advice_ends_in_a_surface(tmp_path, text):
    (path := tmp_path / "quotes.csv").write_text(text)
    flags = []
    while (run := command("inspect", path, *flags)).status:
        advised = re.search(r"give --([a-z-]+) [^:]*= in Python", run.err)[1]
        assert f"--{advised}" not in flags, f"{shlex.join(map(str, flags))} gives {run.err}"
        flags += [f"--{advised}", FACTS[advised]]
    assert flags


def test_inspect_shows_the_reading_and_writes_a_surface_that_reads_back(tmp_path):
    (path := tmp_path / "quotes.csv").write_text(with_column("[b]volume", lambda q: q.strike % 7))
    cleaned, dropped = tmp_path / "clean.csv", tmp_path / "dropped.csv"
    run = command("inspect", path, "-o", cleaned, "--dropped", dropped)
    assert re.search(r"underlying_price +spot", run.out)
    assert "unused: [b]volume" in run.out
    assert re.search(r"2025-03-15 +1 +4101.26 +0.960789 +4.00% +1.50% +7", run.out)
    assert dropped.read_text().splitlines()[:2] == ["place,reason", "row 2,in the money"]
    again, first = ivi.read_quotes(cleaned), ivi.read_quotes(path)
    for name in ("strike", "maturity", "forward", "discount", "bid_vol", "ask_vol"):
        np.testing.assert_allclose(getattr(again, name), getattr(first, name), rtol=1e-12)
    assert again.quote_date == datetime.date(2024, 3, 15)
    assert command_json("inspect", path)["columns"]["expiration"] == "expiry"


def test_a_volume_that_is_headed_vol_is_never_taken_for_one(tmp_path):
    (path := tmp_path / "quotes.csv").write_text(with_column("Vol", lambda q: int(q.strike)))
    assert "unused: Vol" in command("inspect", path).out
    assert "'Vol' is a trading volume" in command("inspect", path, "--quoted", "vol").err


@pytest.mark.parametrize(
    ("name", "hints"),
    [
        ("strike_with_side.csv", {"expiry": "2024-06-14", "quote_date": "2024-03-15"}),
        ("french_title.csv", {}),
        ("stub_quotes.csv", {}),
        ("fx_and_chain_sheets.xlsx", {"sheet": "XYZ 21Jun24 expiry", "quote_date": "2024-03-15"}),
    ],
)
def test_the_samples_at_a_forward_of_100(name, hints):
    surface = ivi.read_quotes(shared(f"market/layouts/{name}"), **hints)
    assert surface.quote_date == datetime.date(2024, 3, 15)
    np.testing.assert_allclose(surface.implied_vol, [0.2] * 3, atol=4e-4)
    np.testing.assert_allclose(surface.forward, 100, atol=0.01)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fx_and_chain_sheets.xlsx", "give --sheet FX"),
        ("header_longer_than_rows.csv", "the header has 7 cells and the rows 6"),
    ],
)
def test_the_samples_that_must_be_refused(name, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.read_quotes(shared(f"market/layouts/{name}"))


@pytest.mark.parametrize("day", ["15 mars 2024", "15. M\xe4rz 2024", "15 de marzo de 2024"])
def test_a_month_in_another_language(read, day):
    rows = (f"{q.expiry},{q.strike},{q.side},{q.bid_ask}" for q in QUOTES)
    assert_is_the_chain(read(f"Date: {day}\n" + lines("expiry,strike,type,bid,ask", rows)))


STRATEGIES = [("3M", 10, -1, 0.3), ("2Y", 12, -2, 0.5)]


def one_to_a_row(header, row, labels):
    each = ((tenor, *x) for tenor, *own in STRATEGIES for x in zip(labels, own, strict=True))
    return lines(header, (row(*x) for x in each))


@pytest.mark.parametrize(
    "text",
    [
        one_to_a_row("Tenor,Quote,Value", "{},{},{}".format, ["ATM", "25RR", "25BF"]),
        one_to_a_row("Term,Type,Delta,Mid", "{},{},{}".format, ["ATM,", "RR,0.25", "BF,25"]),
        one_to_a_row("Ticker,PX_LAST", "EURUSD{1}{0} Curncy,{2}".format, ["V", "25R", "25B"]),
        one_to_a_row(
            "Strategy,Expiry,Bid,Ask",
            lambda tenor, label, x: f"{label},{tenor},{x - 0.1:.1f},{x + 0.1:.1f}",
            ["ATM", "25D Risk Reversal", "25D Butterfly"],
        ),
        ",3M,2Y\nATM,10,12\n25D RR,-1,-2\n25D BF,0.3,0.5\n",
        "3M,2Y\nATM,10,12\n25D RR,-1,-2\n25D BF,0.3,0.5\n",
        "Tenor,Kind,Mid\n3M,ATM,10\n,25RR,-1\n,25BF,0.3\n2Y,ATM,12\n,25RR,-2\n,25BF,0.5\n",
        "Term,ATM,25 RR,25 BF,,Term,ATM\n3M,10,-1,0.3,,3M,10\n2Y,12,-2,0.5,,2Y,12\n",
    ],
)
def test_strategies_one_to_a_row_or_stated_twice(read, text):
    surface = read(text, spot=1.1)
    np.testing.assert_allclose(surface.maturity, np.repeat([0.25, 2], 3))
    np.testing.assert_allclose(100 * surface.implied_vol, [10.8, 10, 9.8, 13.5, 12, 11.5])


def test_strategies_of_two_pairs_or_two_days_are_not_mixed(read):
    text = one_to_a_row("Ticker,PX_LAST", "EURUSD{1}{0},{2}".format, ["V", "25R", "25B"])
    with pytest.raises(ivi.InputError, match="again, at another value"):
        read(text + "EURUSDV3M,11\n")
    with pytest.raises(ivi.InputError, match="mixes the roots"):
        read(text + "USDJPYV3M,11\nUSDJPY25R3M,1\nUSDJPY25B3M,0.2\n")


@pytest.mark.filterwarnings("ignore:the vols are near")
def test_a_strategys_row_keeps_its_unit_and_takes_no_other_column_for_it(read):
    rows = "3M,ATM,0.9{0}\n3M,25RR,0.2{0}\n3M,25BF,0.1{0}\n".format
    surface = read("Tenor,Strategy,Vol (%)\n" + rows(""))
    np.testing.assert_allclose(surface.implied_vol, [0.009, 0.009, 0.011])
    with pytest.raises(ivi.InputError, match="needs a bid and an ask"):
        read("Tenor,Strategy,PX_BID,Chg\n" + rows(",0.2"))
    assert_is_the_chain(read("Statistics\nATM vol,20\n25D RR,-3\n25D BF,0.5\n" + long_table()))
    with pytest.raises(ivi.InputError, match="'25P'"):
        read("Tenor,Strike,Vol\n3M,25P,0.2\n3M,25C,0.2\n", spot=25)


def with_expiries(*expiries):
    rows = (f"{x},{strike},0.2" for x in expiries for strike in (95, 100, 105))
    return lines("expiry,strike,iv", rows)


@pytest.mark.parametrize(
    ("expiries", "days"),
    [
        (["Jun 21", "Jan 17"], [98, 308]),
        (["21-Jun", "17-Jan"], [98, 308]),
        (["6/21", "1/17"], [98, 308]),
        (["Fri Jun 21", "Fri Jun 20"], [98, 462]),
    ],
)
def test_expiries_without_a_year(read, expiries, days):
    surface = read(with_expiries(*expiries), quote_date="2024-03-15", spot=100)
    np.testing.assert_allclose(365 * np.unique(surface.maturity), days)


@pytest.mark.parametrize(
    "expiries",
    [["Jun 21", "Jan 17", "Jun 20"], ["Dec 20", "Jun 20"], ["Jun 22"], ["06/24"], ["Jun 25"]],
)
def test_years_that_cannot_be_told_are_asked_for(read, expiries):
    with pytest.raises(ivi.InputError, match="write"):
        read(with_expiries(*expiries), quote_date="2024-03-15", spot=100)


def test_cmes_settlement_file(read):
    header = (
        "BizDt,Sym,ID,StrkPx,SecTyp,MMY,MatDt,PutCall,LastTrdDt,BidPrice,SettlePrice,PrevDayVol"
    )
    rows = [
        f"2024-03-15,EW,EW,{q.strike},OOF,{q.expiry:%Y%m},{q.expiry},{int(q.side == 'C')},"
        f"{q.expiry},,{sum(map(float, q.bid_ask.split(','))) / 2},7"
        for q in QUOTES
    ]
    rows.append(f"2024-03-15,EW,EW,9000,OOF,202406,{QUOTES[0].expiry},1,{QUOTES[0].expiry},,CAB,0")
    assert_is_the_chain(read(lines(header, rows)))
