"""Damaged files raise only InputError, and a failed write leaves nothing behind."""

import argparse
import contextlib
import errno
import random
import re
import warnings

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.cli.config import load_config
from ivi_jax.cli.job import checked, make_job, make_product
from tests.chains import LAYOUTS
from tests.support import ROOT, command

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


@pytest.mark.parametrize("layout", LAYOUTS)
def test_damaged_quotes(tmp_path, layout):
    text, hints = LAYOUTS[layout]
    surfaces = outcomes(
        mutants(text, 120), tmp_path / "quotes.csv", lambda path: ivi.read_quotes(path, **hints)
    )
    for surface in surfaces:
        assert np.isfinite([surface.implied_vol, surface.forward, surface.discount]).all()


@pytest.mark.parametrize("name", ["config_v1.toml", "calibration_v1.json"])
def test_damaged_configs(tmp_path, name):
    def read(path):
        config = load_config(argparse.Namespace(configs=["case2", str(path)]))
        job = make_job(config)
        return checked(job, make_product(config, job.market))

    for request, _ in outcomes(mutants((DATA / name).read_text(), 1000), tmp_path / name, read):
        assert request.model.v0 >= 0


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch, failure, status):
    def fail(descriptor):
        raise failure

    (output := tmp_path / "paths.csv").write_text("yesterday's")
    monkeypatch.setattr("os.fsync", fail)
    run = command("simulate", "case2", "--paths", 5, "--dates", 2, "-o", output)
    assert (run.status, run.err.count("\n")) == (status, 1)
    assert [(path, path.read_text()) for path in tmp_path.iterdir()] == [(output, "yesterday's")]
