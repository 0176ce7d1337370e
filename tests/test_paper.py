"""The paper's experiments, in their quick mode."""

import csv

import numpy as np
import pytest

from experiments.paper.__main__ import EXPERIMENTS, main
from tests.support import assert_agrees


@pytest.mark.validation
def test_quick_mode_writes_every_figure_and_the_right_numbers(tmp_path):
    main(["--quick", "--output", str(tmp_path)])

    def columns(name, *wanted, scheme=None):
        with open(tmp_path / f"{name}.csv") as file:
            rows = [row for row in csv.DictReader(file) if row.get("scheme") == scheme]
        return np.array([[float(row[column]) for row in rows] for column in wanted])

    for experiment in EXPERIMENTS:
        assert (tmp_path / f"{experiment.__name__}.png").read_bytes().startswith(b"\x89PNG")
    for name in ("variance_errors", "call_errors"):
        error, stderr, bias = columns(name, "error", "stderr", "exact_bias", scheme="ivi")
        assert_agrees((error, stderr), bias, cap=2e-3)
    value, stderr, exact = columns("greek_bias", "value", "stderr", "exact", scheme="ivi")
    assert_agrees((value, stderr), exact, cap=0.02)
    distances = columns("inverse_gaussian_limits", "model to limit").reshape(2, -1)
    assert (np.diff(distances) < 0).all()
    assert (distances[:, -1] < 0.02).all()
