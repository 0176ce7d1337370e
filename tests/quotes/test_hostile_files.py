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
from ivi_jax.desk.trades.reader import read_trades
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


def test_damaged_trades(tmp_path):
    def read(path):
        return read_trades(path, Reading(Hints()), TODAY, ivi.Market(4000.0))

    text = (ROOT / "docs" / "sample_book.csv").read_text()
    for trades in outcomes(mutants(text, 400), tmp_path / "trades.csv", read):
        assert np.isfinite([trade.quantity for trade in trades]).all()


@pytest.mark.parametrize("name", ["config_v1.toml", "calibration_v1.json"])
def test_damaged_configs(tmp_path, name):
    def read(path):
        config = load_config(argparse.Namespace(configs=["case2", str(path)]))
        job = make_job(config)
        return checked(job, make_product(config, job.market))

    for request, _ in outcomes(mutants((DATA / name).read_text(), 1000), tmp_path / name, read):
        assert request.model.v0 >= 0
