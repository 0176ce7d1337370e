"""Damaged files raise only InputError, and a failed write leaves nothing behind."""

import argparse
import contextlib
import functools
import json
import random
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import ivi_jax as ivi
from ivi_jax.cli.config import load_config
from ivi_jax.cli.job import checked, make_job, make_product
from ivi_jax.desk.trades.calendar import Calendar
from ivi_jax.desk.trades.reader import read_trades
from ivi_jax.quotes.correlations.closes import read_closes
from ivi_jax.quotes.correlations.matrix import read_correlations
from ivi_jax.quotes.dividends import read_dividends
from ivi_jax.quotes.hints import Hints, Reading
from tests.quotes.chains import FX_GRID, FX_STRATEGIES, LAYOUTS, RECORDS, TODAY
from tests.support import ROOT, validation

DATA = ROOT / "tests" / "data"
JUNK = [
    "",
    "0",
    "-1",
    "1e999",
    "1e-320",
    "nan",
    "9" * 400,
    '"',
    ",",
    ";",
    "\n",
    "\0",
    "%",
    "[]",
    "{}",
]
JUNK += [
    "true",
    "null",
    '"x"',
    "[[1], 2]",
    "1,5",
    "31/02/2024",
    "ATM",
    "0M",
    "strike",
    "\u0663",
    "C",
]


def mutants(text, count):
    """Tokens replaced by junk or by one another; lines dropped; the file cut."""
    chance = random.Random(0)
    for _ in range(count):
        tokens = re.split(r"([,;\n=]|: )", text)
        for _ in range(chance.choice([1, 1, 2, 8])):
            place = int(len(tokens) * chance.random() ** 2)
            tokens[place] = chance.choice(JUNK if chance.random() < 0.7 else tokens)
        lines = "".join(tokens).splitlines(keepends=True)
        if chance.random() < 0.3:
            lines = lines[: chance.randint(1, 8)] if chance.random() < 0.5 else lines[1:]
        yield "".join(lines)


def outcomes(texts, path, read):
    results = []
    for text in texts:
        path.write_text(text, "utf-8")
        results.append(None)
        with warnings.catch_warnings(), contextlib.suppress(ivi.InputError):
            warnings.simplefilter("ignore", ivi.IviWarning)
            results[-1] = read(path)
    accepted = [result for result in results if result is not None]
    assert 0 < len(accepted) < len(results)
    return accepted


@pytest.mark.parametrize("layout", [x if x == "long" else validation(x) for x in LAYOUTS])
def test_damaged_quotes(tmp_path, layout):
    text, hints = LAYOUTS[layout]
    surfaces = outcomes(
        mutants(text, 120), tmp_path / "quotes.csv", lambda path: ivi.read_quotes(path, **hints)
    )
    for surface in surfaces:
        assert np.isfinite([surface.implied_vol, surface.forward, surface.discount]).all()


@pytest.mark.slow
@pytest.mark.parametrize("text", [FX_STRATEGIES, FX_GRID], ids=["strategies", "grid"])
@pytest.mark.parametrize("hints", [{}, {"delta": "spot-adjusted", "butterfly": "market"}])
def test_damaged_quotes_by_delta(tmp_path, text, hints):
    read = functools.partial(ivi.read_quotes, **hints)
    for surface in outcomes(mutants(text, 150), tmp_path / "quotes.csv", read):
        assert np.isfinite([surface.implied_vol, surface.strike]).all()


@pytest.mark.validation
@pytest.mark.parametrize(
    "text",
    [
        "Term,Type,Delta,Mid\n3M,ATM,,10\n3M,RR,25,-1\n3M,BF,25,0.3\n1Y,ATM,,9\n1Y,RR,25,1\n",
        ",3M,2Y\nATM,10,12\n25D RR,-1,-2\n25D BF,0.3,0.5\n",
        "expiry,strike,iv\nJun 21,95C,0.2\nJun 21,100P,0.2\n1/17,95C,0.2\n",
    ],
    ids=["rows", "transposed", "no-years"],
)
def test_damaged_short_layouts(tmp_path, text):
    read = functools.partial(ivi.read_quotes, spot=100, quote_date=TODAY)
    for surface in outcomes(mutants(text, 400), tmp_path / "quotes.csv", read):
        assert np.isfinite([surface.implied_vol, surface.strike]).all()


@pytest.mark.slow
def test_damaged_american_quotes(tmp_path):
    read = functools.partial(ivi.read_quotes, exercise="american")
    for surface in outcomes(mutants(LAYOUTS["long"][0], 12), tmp_path / "quotes.csv", read):
        assert np.isfinite([surface.implied_vol, surface.forward]).all()


def test_damaged_parquet(tmp_path):
    pd.DataFrame(RECORDS).to_parquet(path := tmp_path / "quotes.parquet")
    data, chance, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(100):
        place = chance.randrange(len(data))
        path.write_bytes(data[:place] + chance.randbytes(3) + data[place + 3 :])
        try:
            with warnings.catch_warnings(action="ignore", category=ivi.IviWarning):
                assert np.isfinite(ivi.read_quotes(path).implied_vol).all()
        except ivi.InputError:
            refused += 1
    assert 0 < refused < 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 100_000, "nested deeper"),
        ("[" * 100 + "{}" + "]" * 100, "nested deeper"),
        ('{"a":' * 100 + "1" + "}" * 100, "nested deeper"),
        ('{"a":[' * 100 + "{}" + "]}" * 100, "nested deeper"),
        (json.dumps([{f"f{i}": 1} for i in range(501)]), "limit of 500 fields"),
        ("[" + "{}," * 1_000_000 + "{}]", "over the limit of 1,000,000"),
    ],
    ids=range(6),
)
def test_json_has_limits(tmp_path, text, message):
    (path := tmp_path / "quotes.json").write_text(text)
    with pytest.raises(ivi.InputError, match=message):
        ivi.read_quotes(path)


def test_parquet_has_limits_and_names_its_extra(tmp_path, monkeypatch):
    pd.DataFrame({"strike": np.zeros(1_000_001)}).to_parquet(path := tmp_path / "quotes.parquet")
    with pytest.raises(ivi.InputError, match="over the limit of 1,000,000"):
        ivi.read_quotes(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ivi.InputError, match=r"ivi-jax\[parquet\]"):
        ivi.read_quotes(path)


DESK_BOOK = """Positions of 15 Mar 2024
product,side,quantity,notional,multiplier,C/P,strike,expiry,fixings
asian,buy,10,,50,C,4100,Dec-24,weekly
future,sell,,1e6,,,,3M,
stock,buy,5,20000,,,,,
Total,,15,,,,,,
"""


@pytest.mark.parametrize(
    ("text", "calendar"),
    [((ROOT / "docs" / "sample_book.csv").read_text(), None), (DESK_BOOK, Calendar("XNYS"))],
    ids=["sample", "desk"],
)
def test_damaged_trades(tmp_path, text, calendar):
    def read(path):
        return read_trades(path, Reading(Hints()), TODAY, ivi.Market(4000.0), calendar=calendar)

    for trades in outcomes(mutants(text, 400), tmp_path / "trades.csv", read):
        assert np.isfinite([trade.quantity for trade in trades]).all()


CLOSES = "date,A,B\n" + "".join(
    f"{day:%Y-%m-%d},{100 + number % 7},{50 - number % 5}\n"
    for number, day in enumerate(pd.bdate_range(end=TODAY, periods=40))
)


def dividends_in(path):
    reading = Reading(Hints(cash_dividends=path))
    reading.quote_date = TODAY
    cash = read_dividends(reading, {})
    return [cash.times, cash.amounts] if cash else None


@pytest.mark.parametrize(
    ("text", "read"),
    [
        (CLOSES, lambda path: read_closes(path, ["A", "B"], Reading(Hints()), TODAY)),
        (",A,B,C\nA,1,0.5,0.2\nB,0.5,1,0\nC,0.2,0,1\n", lambda x: read_correlations(x, ["A", "B"])),
        ("x,y,correlation\nA,B,0.5\nA,C,0.2\n", lambda x: read_correlations(x, ["A", "B"])),
        ("ex-date,amount,type\n2024-06-03,0.5,cash\n0.7,1,cash\n300d,2,special\n", dividends_in),
    ],
    ids=["closes", "matrix", "pairs", "dividends"],
)
def test_damaged_or_huge_closes_correlations_and_dividends(tmp_path, text, read):
    for numbers in outcomes(mutants(text, 200), path := tmp_path / "file.csv", read):
        assert np.isfinite(numbers).all()
    path.write_text(text + "\n" * 1_100_000)
    with pytest.raises(ivi.InputError, match="over the limit"):
        read(path)


@pytest.mark.parametrize("name", ["config_v1.toml", "calibration_v1.json"])
def test_damaged_configs(tmp_path, name):
    def read(path):
        config = load_config(argparse.Namespace(configs=["case2", str(path)]))
        job = make_job(config)
        return checked(job, make_product(config, job.market))

    for request, _ in outcomes(mutants((DATA / name).read_text(), 1000), tmp_path / name, read):
        assert request.model.v0 >= 0
