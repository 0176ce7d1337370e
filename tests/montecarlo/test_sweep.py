"""Sweeps, in Python and on the command line, and streamed paths."""

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.cli.checkpoint import Checkpoint
from tests.support import CALL, KEY, MARKET, MODEL, command, command_json

SMALL = ("--spot", 100, "--rate", 0.03, "--dividend", 0.01, "--paths", 500, "--steps", 2)


def call(model):
    return ivi.price(KEY, model, CALL, MARKET, paths=500, steps=2)


def test_a_grid_equals_a_loop_on_the_same_random_numbers():
    sigmas, rhos = [0.2, 0.5, 0.9], np.linspace(-0.9, 0.1, 7)
    swept = ivi.sweep(call, MODEL, sigma=sigmas, rho=rhos, batch_size=4)
    looped = [[call(MODEL.replace(sigma=sigma, rho=rho)) for rho in rhos] for sigma in sigmas]
    np.testing.assert_allclose(np.stack(swept, -1), looped, 1e-12)


def test_a_list_of_sets_comes_first_and_invalid_points_are_counted():
    listed = MODEL.replace(v0=np.array([0.01, -0.01, 0.09]), kappa=[1, 2, 3])
    with pytest.warns(
        ivi.IviWarning, match="4 of 6 points are NaN, the first at v0=0.01.*rho=-1.5"
    ):
        value = ivi.sweep(call, listed, rho=[0.0, -1.5]).value
    np.testing.assert_array_equal(np.isnan(value), [[0, 1], [1, 1], [0, 1]])
    np.testing.assert_allclose(value[2, 0], call(MODEL.replace(v0=0.09, kappa=3, rho=0)).value)


def test_a_market_can_be_swept_and_a_sweep_differentiated():
    def total(spots):
        return ivi.sweep(lambda market: market.forward(2.0), MARKET, spot=spots).sum()

    np.testing.assert_allclose(jax.grad(total)(np.array([90.0, 110.0])), np.exp(0.04))


@pytest.mark.slow
def test_a_sweeps_memory_is_that_of_one_batch():
    def scratch(count):
        def run(sigmas):
            return ivi.sweep(call, MODEL, sigma=sigmas)

        return jax.jit(run).lower(np.ones(count)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(3200) < 1.5 * scratch(32)


def test_the_command_resumes_after_an_interrupt(tmp_path, monkeypatch):
    table, append = tmp_path / "sweep.csv", Checkpoint.append
    words = ("sweep", "case2", "--vary", "sigma=-0.2:1:7", "rho=-0.5,0,-0.1", *SMALL, "-o", table)

    def interrupted(self, rows):
        append(self, rows if not len(self) else rows[0, :1])
        if len(rows) < 16:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "append", interrupted)
        assert command(*words).status == 130
    assert not table.exists()
    assert "a different sweep" in command(*words, "--seed", 1).err
    summary = command_json(*words, "--plot", tmp_path / "map.png")
    assert (summary["points"], summary["resumed"], summary["invalid"]) == (21, 16, 3)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.png", "sweep.csv"]
    rows = np.genfromtxt(table, delimiter=",", names=True)
    truth = [call(MODEL.replace(sigma=row["sigma"], rho=row["rho"])).value for row in rows[3:]]
    np.testing.assert_allclose(rows["value"], [np.nan] * 3 + truth, 1e-12)


def test_the_command_sweeps_a_greek_over_a_list(tmp_path):
    points, table = tmp_path / "points.csv", tmp_path / "sweep.csv"
    points.write_text("Spot;\r\n99,5;\r\n1.000,0;\r\n", encoding="utf-16")
    words = ("--points", points, "--quantity", "delta", "--plot", tmp_path / "line.png")
    command_json("sweep", "case2", *words, *SMALL, "-o", table)
    rows = np.genfromtxt(table, delimiter=",", names=True)
    up, down = (
        ivi.price(KEY, MODEL, CALL, MARKET.replace(spot=99.5 + h), paths=500, steps=2).value
        for h in (1e-4, -1e-4)
    )
    np.testing.assert_array_equal(rows["spot"], [99.5, 1000])
    np.testing.assert_allclose(rows["value"], [(up - down) / 2e-4, np.exp(-0.01)], 0.02)


@pytest.mark.slow
def test_streamed_paths_are_those_of_one_run(tmp_path, monkeypatch):
    monkeypatch.setattr("ivi_jax.cli.commands.simulate._ROWS_AT_ONCE", 600)
    words = ("simulate", "case2", "--dates", 2, *SMALL, "--plot", tmp_path / "paths.png")
    truth = ivi.simulate(KEY, MODEL, [0, 0.5, 1], MARKET, paths=500, steps=2)
    for name in ("paths.csv", "paths.npy"):
        assert command(*words, "-o", tmp_path / name).status == 0
    table = np.genfromtxt(tmp_path / "paths.csv", delimiter=",", names=True).reshape(500, 3)
    np.testing.assert_array_equal(table["path"][:, 1], np.arange(500))
    for records in (table, np.load(tmp_path / "paths.npy")):
        for field in ivi.Paths._fields[1:]:
            np.testing.assert_allclose(records[field], getattr(truth, field), 1e-12, 1e-15)
