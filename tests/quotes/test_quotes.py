"""Reading and cleaning quote files."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ivi_jax as ivi
from tests.quotes import chains
from tests.quotes.chains import LAYOUTS, QUOTES, assert_is_the_chain, long_table
from tests.support import shared


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_surface(read, layout):
    text, hints = LAYOUTS[layout]
    # With calls alone, the deepest in the money is left out.
    assert_is_the_chain(read(text, **hints), 20 if layout in ("calls only", "semicolons") else 21)


@pytest.mark.parametrize(
    ("layout", "hint"),
    [
        ("calls only", "rate"),
        ("semicolons", "expiry_unit"),
        ("semicolons", "spot"),
        ("grid of moneyness", "quote_date"),
        ("grid of moneyness", "moneyness"),
    ],
)
def test_what_a_file_lacks_is_named_with_its_flag(read, layout, hint):
    text, hints = LAYOUTS[layout]
    with pytest.raises(ivi.InputError, match=f"--{hint.replace('_', '-')} .*{hint}= in Python"):
        read(text, **{name: value for name, value in hints.items() if name != hint})


def german(text):
    return re.sub(r";(\d)(\d{3})([;,])", r";\1.\2\3", text.replace(",", ";").replace(".", ","))


SPELLINGS = {
    "utf-16": lambda: long_table().encode("utf-16"),
    "byte-order mark and CRLF": lambda: long_table().replace("\n", "\r\n").encode("utf-8-sig"),
    "code page title": lambda: ("Cours \xe0 l'\xe9ch\xe9ance\n\n" + long_table()).encode("cp1252"),
    "tabs": lambda: long_table().replace(",", "\t"),
    "padded pipes": lambda: long_table().replace(",", " | "),
    "spaces": lambda: long_table().replace(",", "  "),
    "german numbers": lambda: german(long_table()),
    "thousands": lambda: re.sub(r",(\d)(\d{3}),", r',"\1,\2",', long_table()),
    "upper case": lambda: long_table().upper().replace(",C,", ",Call,").replace(",P,", ",PUT,"),
    "empty rows and a footer": lambda: (
        long_table().replace("\n", "\n,,,\n\n") + "Source: synthetic"
    ),
    "header repeated": lambda: long_table() + long_table().splitlines()[0],
    "month first": lambda: long_table("%m/%d/%Y"),
    "day first": lambda: long_table("%d.%m.%y"),
    "month names": lambda: long_table("%d-%b-%Y"),
    "full-width digits": lambda: long_table().replace("4", "\uff14"),
    "time stamps": lambda: long_table("%Y-%m-%dT16:00:00Z"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_changes_nothing(read, spelling):
    assert_is_the_chain(read(SPELLINGS[spelling]()))


def test_frames_and_arrays():
    frame = pd.read_csv(io.StringIO(long_table()), parse_dates=["quote_date", "expiration"])
    arrays = {name: frame[name].to_numpy() for name in frame}
    for source in (frame, frame.set_index("strike"), arrays, frame.to_records(index=False)):
        assert_is_the_chain(ivi.read_quotes(source))
    vols = [[chains.vol(days, strike) for days in chains.DAYS] for strike in chains.STRIKES]
    grid = pd.DataFrame(vols, chains.STRIKES, ["5W", "13W", "1Y"])
    assert_is_the_chain(ivi.read_quotes(grid, spot=4000, rate=0.04, dividend=0.015))


def test_a_workbook_with_a_sheet_for_each_expiry(read):
    book = openpyxl.Workbook()
    book.active.append(["Valuation date", chains.TODAY])
    for call, put in chains.PAIRS:
        if (name := f"{call.expiry:%d %b %Y}") not in book:
            book.create_sheet(name).append(["Call Mid", "Strike", "Put Mid"])
        book[name].append([call.mid, call.strike, put.mid])
    book.save(content := io.BytesIO())
    assert_is_the_chain(read(content.getvalue()))
    with pytest.raises(ivi.InputError, match="not a readable workbook"):
        read(content.getvalue()[:-100])


def test_every_quote_is_accounted_for_and_bad_ones_do_no_harm(read):
    bad = {
        "expired": "2024-03-15,4000,C,1,2",
        "before min_days": "2024-03-18,4000,C,1,2",
        "zero bid": "2024-04-19,5000,C,0,0.05",
        "with no ask": "2024-04-19,5100,C,0.05,-",
        "crossed": "2024-04-19,4050,C,90,80",
        "duplicate": "2024-04-19,4100,C,10,90",
        "below intrinsic value": "2024-04-19,3000,C,900,910",
        "above the upper bound": "2024-04-19,2000,P,2100,2110",
        "beyond max_deviations": "2024-04-19,6000,C,0.001,0.002",
        "unreadable": "2024-04-19,4150,C,#REF!,3",
    }
    surface = read(long_table() + "".join(f"2024-03-15,{row},4000\n" for row in bad.values()))
    assert surface.dropped == dict.fromkeys(bad, 1) | {"in the money": 21}
    assert any("'#REF!' in row 53" in note for note in surface.notes)
    assert_is_the_chain(surface)
    assert ((surface.bid_vol < surface.implied_vol) & (surface.implied_vol < surface.ask_vol)).all()


def test_parity_ignores_a_stale_quote(read):
    assert_is_the_chain(read(long_table().replace(QUOTES[2].bid_ask, "300,300.5")))


def test_series_that_settle_at_different_times_stay_apart(read):
    rows = [f"{q.symbol(root)},{q.mid}" for q in QUOTES for root in ("SPX", "SPXW")]
    text = chains.lines("symbol,mid", rows)
    surface = read(text, quote_date="2024-03-15")
    times = np.unique(surface.maturity)
    assert len(surface) == 42
    np.testing.assert_allclose(times[1::2] - times[::2], 6.5 / 24 / 365)
    assert surface.labels[times[0]] == "2024-04-19 AM"
    with pytest.raises(ivi.InputError, match=r"mixes the roots NDX, SPX.*--root"):
        read(text.replace("SPXW", "NDX"), quote_date="2024-03-15")


def test_american_options_are_flagged(read):
    with pytest.warns(ivi.IviWarning, match="American"):
        read(LAYOUTS["strikes times 1000"][0].replace(",E\n", ",A\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (bytes(range(256)) * 4, "not a text file"),
        (long_table()[:-20], "truncated"),
        (long_table().splitlines()[0], "found no quotes"),
        ("a,b,c\n1,2,3\n4,5,6\n", "--columns"),
        ("days,strike,vol,spot\n30,100,0,2,100\n", "has 5 cells"),
        ("days,strike,vol,spot\n30,100,2.0,100\n", "--vol-unit"),
        ("days,strike,vol,spot,rate\n30,100,0.2,100,0.5\n", "--rate-unit"),
        ("days;strike;vol;spot\n30;4,100;20;4,000\n", "--decimal"),
        ("date,expiry,strike,vol,spot\n01/02/2024,03/04/2024,100,0.2,100\n", "--date-order"),
        ("days,strike,price,spot\n30,100,5,100\n", "--option-type"),
        (long_table().replace("2024-03-15", "2024-03-14", 3), "several days.*--quote-date"),
        ("days,strike,vol,spot\n-1,100,0.2,100\n", "no usable quotes.*1 expired"),
        ("days,strike,vol\n" + "1\n" * 1_000_100, "over the limit of 1,000,000"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_a_file_that_cannot_be_read_says_why(read, content, message):
    with pytest.raises(ivi.InputError, match=message):
        read(content)


def test_unusual_headers_can_be_named(read):
    text = long_table().replace("bid,ask", "Achat,Vente")
    assert_is_the_chain(read(text, columns={"Achat": "bid", "vente": "ask"}))


@pytest.mark.parametrize(
    ("name", "hints", "forward", "most_rmse"),
    [
        ("gatheral_spx_ivols_2023-02-15.csv", {}, 4147.6, 0.025),
        ("cboe_legacy_spx_2011-01-24.csv", {}, 1290.59, 0.03),
        ("cboe_spx_quotedata_2022-06-11.csv", {}, 3900.86, 0.04),
        ("cboe_datashop_spxw_2019-06-26.csv", {}, 2918.11, 0.02),
        ("optionmetrics_spx_2020-12-01.csv", {}, 3660.7, 0.02),
        ("yfinance_spx_2026-03-13.csv", {"rate": 0.037, "dividend": 0.012}, 6632.19, 0.03),
        (
            "semicolon_decimal_comma_spx.csv",
            {"spot": 4523, "rate": 0, "expiry_unit": "days"},
            4523,
            0.01,
        ),
        ("ivgrid_cac40_2025-02-26.xlsx", {"moneyness": "spot"}, 8154.2, 0.02),
    ],
)
def test_real_files_calibrate(name, hints, forward, most_rmse):
    fit = ivi.calibrate(ivi.read_quotes(shared(f"market/{name}"), **hints))
    assert fit.converged
    assert fit.rmse < most_rmse
    assert fit.expiries[0].forward == pytest.approx(forward, rel=0.003)


def test_a_grids_columns_may_come_in_any_order_and_its_titles_keep_their_own_mark(read):
    titles, table = LAYOUTS["grid of tenors in percent"][0].split("\n\n")
    rows = [row.split(",") for row in table.splitlines()]
    moved = "\n".join(";".join([b, a, d, c, "remark"]) for a, b, c, d in rows).replace(".", ",")
    assert_is_the_chain(read(titles.replace(",", ";") + "\n" + moved))


def blocks(label, quotes_of, keys):
    header = "Strike,Type,Bid,Ask" if "Expiry" in label else "Strike,Days,Bid,Ask"
    second = 2 if "Expiry" in label else 0
    return "".join(
        chains.lines(
            f"{label.format(key)}\n{header}",
            (f"{q.strike},{q[second]},{q.bid_ask}" for q in QUOTES if quotes_of(q) == key),
        )
        for key in keys
    )


GRID = LAYOUTS["grid of tenors in percent"][0].split("\n\n")[1]
CARRY = {"spot": chains.SPOT, "rate": chains.RATE, "dividend": chains.DIVIDEND}
FORWARDS = "Forward," + ",".join(str(chains.forward(days)) for days in chains.DAYS) + "\n"
MONEYNESS = LAYOUTS["grid of moneyness"][0]
DATED = CARRY | {"quote_date": chains.TODAY}
LOOKALIKES = {
    "a block for each expiry": (
        blocks("Expiry: {}", lambda q: q.expiry, sorted({q.expiry for q in QUOTES})),
        {"quote_date": chains.TODAY},
    ),
    "a block for each side": (
        blocks("{}", lambda q: {"C": "Calls", "P": "Puts"}[q.side], ["Calls", "Puts"]),
        {},
    ),
    "volume headed Vol": (
        chains.lines(
            "Days,Strike,Type,Last,Vol",
            (f"{q.days},{q.strike},{q.side},{q.mid},40" for q in QUOTES),
        ),
        {},
    ),
    "percent in a title's label": ("Spot,4000\nRate (%),4\nDividend (%),1.5\n" + GRID, {}),
    "facts under their labels": ("Spot,Rate,Dividend,Note\n4000,0.04,0.015,x\n" + GRID, {}),
    "forwards above a grid": (FORWARDS + GRID, {"rate": chains.RATE}),
    "forwards below a grid": (GRID + FORWARDS, {"rate": chains.RATE}),
    "a title with both sides": (
        "Put/Call ratio 0.9\n"
        + chains.lines(
            "Days,Bid,Ask,Strike,Bid,Ask",
            (f"{c.days},{c.bid_ask},{c.strike},{p.bid_ask}" for c, p in chains.PAIRS),
        ),
        {},
    ),
    "sides without spaces": (
        chains.lines(
            "days,strike,callbid,callask,PBid,PAsk",
            (f"{c.days},{c.strike},{c.bid_ask},{p.bid_ask}" for c, p in chains.PAIRS),
        ),
        {},
    ),
    "moneyness named in the title": (
        "Vols by moneyness (% of spot)\n" + MONEYNESS.replace("%", ""),
        DATED,
    ),
    "offsets": (
        ",-10%,-5%,-2.5%,ATM,+2.5%,+5%,+10%\n" + MONEYNESS.split("\n", 1)[1],
        DATED | {"moneyness": "spot"},
    ),
    "spot over strike": (
        chains.lines(
            "Tenor (M),Moneyness (S/K),IV",
            (f"{q.days * 12 / 365},{4000 / q.strike},{chains.vol(*q[:2])}" for q in chains.CALLS),
        ),
        CARRY,
    ),
    "year first": (long_table("%y/%m/%d"), {"date_order": "ymd"}),
    "compound tenors": (GRID.replace("5W", "4W7D"), CARRY),
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_layouts_that_look_like_others(read, name):
    text, hints = LOOKALIKES[name]
    assert_is_the_chain(read(text, **hints))


@pytest.mark.parametrize(
    ("text", "hints", "message"),
    [
        ("Tenor,90,100,110\n1M,20,19,20\n1Y,21,20,21\n", {"spot": 150}, "strikes or moneyness"),
        ("Strike,3M,1Y\n90,11.2,15.3\n100,4.4,9.4\n120,0.2,2.7\n", {"spot": 100}, "--quoted"),
        ("Rate,0.15\n" + GRID, {"spot": 4000}, "--rate-unit"),
        (long_table("%y/%m/%d").replace("/14", "/01"), {}, "year or its day first"),
        (
            long_table().replace(",C,", ",X,").replace(",P,", ",C,").replace(",X,", ",P,"),
            {},
            "wrong way",
        ),
        (long_table(), {"columns": {"Fwd": "forward"}}, "the file has none"),
        (
            "Ticker,Days,Strike,IV\n" + "AAPL,30,90,0.2\nMSFT,30,90,0.3\n" * 4,
            {},
            "AAPL, MSFT.*--root",
        ),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_what_could_be_misread_is_refused(read, text, hints, message):
    with pytest.raises(ivi.InputError, match=message):
        read(text, **hints)


def test_a_file_that_mixes_two_moments_is_flagged(read):
    later = (
        f"{q.days},{q.strike},{vol},{spot}"
        for vol, spot in ((0.2, 4000), (0.3, 3900))
        for q in chains.CALLS
    )
    with pytest.warns(ivi.IviWarning) as caught:
        read(chains.lines("days,strike,vol,spot", later))
    assert ["spot varies" in str(caught[0].message), "repeat" in str(caught[1].message)] == [1, 1]
