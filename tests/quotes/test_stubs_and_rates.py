"""Quotes that say nothing, and rates whose unit or size the rest of the file contradicts."""

import re

import numpy as np
import pytest

import ivi_jax as ivi
from tests.quotes.chains import lines
from tests.quotes.test_curves import black
from tests.support import command, command_json, shared


def price(days, strike, side, rate=0.0, dividend=0.0, discounting=1):
    time = days / 365
    value = black(
        100 * np.exp((rate - dividend) * time), strike, 0.2 * time**0.5, 1 if side == "C" else -1
    )
    return round(float(value * np.exp(-rate * time * discounting)), 2)


def options(sides="CP", days=(189, 371), strikes=(90, 95, 100, 105, 110)):
    return [(day, strike, side) for day in days for strike in strikes for side in sides]


def with_vols(written, sides, **truth):
    rows = (f"{d},{k},{x},{price(d, k, x, **truth)},20,100,{written}" for d, k, x in options(sides))
    return lines("days,strike,type,mid,iv,spot,rate", rows)


@pytest.mark.parametrize("sides", ["P", "C", "CP"])
@pytest.mark.parametrize("written", [0.1, 0.05, 0.02, -0.1])
@pytest.mark.parametrize("unit", [1, 0.01], ids=["fraction", "percent"])
def test_a_files_own_vols_settle_the_unit_of_a_small_rate(read, written, unit, sides, recwarn):
    surface = read(with_vols(written, sides, rate=written * unit))
    np.testing.assert_allclose(surface.discount, np.exp(-written * unit * surface.maturity))
    np.testing.assert_allclose(surface.implied_vol, 0.2, atol=5e-4)
    assert not recwarn or written * unit == -0.1  # A rate of -10% is warned of in any case.


def test_an_unstated_dividend_does_not_pass_for_a_rate_in_percent(read, recwarn):
    surface = read(with_vols(0.05, "P", rate=0.05, dividend=0.05))
    np.testing.assert_allclose(surface.discount, np.exp(-0.05 * surface.maturity))


def test_forwards_that_do_not_grow_cast_doubt_on_a_high_rate(read):
    text = lines("days,strike,vol,spot,forward,rate", ["189,100,0.2,100,99.6,0.1"])
    with pytest.warns(ivi.IviWarning, match="10.0%.*--rate-unit percent"):
        read(text)
    assert read(text, rate_unit="fraction").discount == pytest.approx(np.exp(-0.1 * 189 / 365))


def test_prices_that_are_not_discounted_at_the_stated_rate_are_warned_of(read):
    rows = (
        f"{d},{k},{x},{price(d, k, x, 0.05, discounting=0)},5%"
        for d, k, x in options(strikes=range(80, 121, 5))
    )
    text = lines("days,strike,type,mid,rate", rows)
    with pytest.warns(ivi.IviWarning, match=r"5.00%, is used, but parity gives -?0.0.%.*--rate 0"):
        read(text)
    np.testing.assert_allclose(read(text, rate=0.0).implied_vol, 0.2, atol=1e-3)


def quoted(terms):
    return "{},{},{},{:.2f},{:.2f}".format(*terms, price(*terms) - 0.02, price(*terms) + 0.02)


@pytest.mark.parametrize(
    "stubs", [[(371, 15, "P"), (371, 25, "P")], options(days=[371], strikes=[95, 100, 105])]
)
def test_stubs_are_dropped_and_move_no_forward(read, stubs, recwarn):
    rows = [
        *map(quoted, options(days=[98, 189])),
        *(f"{d},{k},{x},0.01,{k / 5}" for d, k, x in stubs),
    ]
    surface = read(lines("days,strike,type,bid,ask", rows), spot=100)
    assert surface.dropped["stub"] == len(stubs)
    np.testing.assert_allclose(surface.implied_vol, 0.2, atol=1e-3)
    assert surface.market.forward(371 / 365) == pytest.approx(100, abs=0.02)


def test_a_wing_alone_gives_no_vol_at_the_money(tmp_path):
    rows = map(quoted, [*options(days=[98]), *options("P", [371], [65, 70])])
    (path := tmp_path / "quotes.csv").write_text(lines("days,strike,type,bid,ask", rows))
    near, far = command_json("inspect", path)["expiries"]["vol at the money"]
    assert (near, far) == (pytest.approx(0.2, abs=1e-3), None)
    assert re.search(r"371 days.*% +2 *\n", command("inspect", path).out)


def after_the_close(noise):
    """Only the first expiry has bids and asks. No settlement is under a cent."""
    random, strikes = np.random.default_rng(0), [40, 45, 50, *range(85, 116, 5)]
    rows = (
        (quoted(x) if x[0] == 98 else "{},{},{},0.01,0".format(*x))
        + f",{max(price(*x) * (1 + noise * random.normal()), 0.01)}"
        for x in options(days=(98, 126, 189), strikes=strikes)
    )
    return lines("days,strike,type,bid,ask,last", rows)


def test_settlements_serve_where_whole_expiries_have_only_stubs(read):
    with pytest.warns(ivi.IviWarning, match="only stubs.*--quoted price"):
        unasked = read(after_the_close(0.0))
    for surface in (unasked, read(after_the_close(0.0), quoted="price", max_deviations=9)):
        assert len(np.unique(surface.maturity)) == 3
        np.testing.assert_allclose(surface.implied_vol, 0.2, atol=1e-3)


def test_last_trades_of_different_hours_do_not_serve(read):
    surface = read(after_the_close(0.1))
    assert set(surface.maturity) == {98 / 365}
    assert any("parity does not vouch" in note for note in surface.notes)


def test_a_vendors_vols_of_stubs_are_warned_of(read):
    rows = (f"98,{k},{0.08 if k % 4 else 0.2},100" for k in range(90, 112, 2))
    with pytest.warns(ivi.IviWarning, match="vols leap"):
        read(lines("days,strike,vol,spot", rows))


@pytest.mark.filterwarnings("ignore:the file's rate to 2.14 years")
@pytest.mark.parametrize(
    ("name", "expiries", "vol"), [("SPX", 16, 0.166), ("NKY", 16, 0.207), ("HSI", 10, 0.242)]
)
def test_three_indices_after_the_close(name, expiries, vol):
    path = shared(f"market/three_indices/{name}.xlsx")
    columns = {} if name == "SPX" else {"Ticker": "ignore"}
    surface = ivi.read_quotes(path, quote_date="2023-11-10", quoted="price", columns=columns)
    assert len(np.unique(surface.maturity)) == expiries
    last = surface.maturity == surface.maturity.max()
    smile = surface.strike[last], surface.implied_vol[last]
    assert np.interp(surface.forward[-1], *smile) == pytest.approx(vol, abs=0.001)
