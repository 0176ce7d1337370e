import subprocess
import sys

import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.cli.config import load_config
from ivi_jax.cli.job import make_product
from ivi_jax.cli.main import make_parser
from ivi_jax.cli.reports.tables import csv_bytes
from tests.oracles.laws import true_price
from tests.quotes.chains import long_table
from tests.support import CASES, MODEL, assert_agrees, command, command_json, exact_surface

SMALL = ("--paths", "20000", "--steps", "4")


@pytest.mark.parametrize("name", CASES)
def test_built_in_cases_are_the_papers(name):
    model, maturity = CASES[name]
    result = command_json("price", name, *SMALL)
    assert result["model"] == {"type": "heston", **vars(model)}
    (row,) = result["results"]
    assert row["fourier"] == pytest.approx(true_price(model, ivi.European(1, maturity)))
    assert_agrees((row["price"], row["stderr"]), row["fourier"] + row["bias"], cap=1e-3)


def test_flags_override_later_configs_which_override_earlier_ones(tmp_path):
    config = tmp_path / "mine.toml"
    config.write_text("[model]\nsigma = 0.5\nrho = 0.1\n[market]\nspot = 50\n")
    result = command_json("price", "case2", config, "--rho", "-0.2", "--put", *SMALL)
    assert result["model"] == {"type": "heston", **vars(MODEL.replace(sigma=0.5, rho=-0.2))}
    assert (result["results"][0]["strike"], result["results"][0]["is_call"]) == (50, False)


def test_the_table_shows_the_same_numbers():
    (row,) = command_json("price", "case2", *SMALL)["results"]
    assert f"{row['price']:.6g}" in command("price", "case2", *SMALL).out


@pytest.mark.slow
def test_price_takes_a_saved_calibration(tmp_path):
    surface = exact_surface(MODEL)
    columns = [365 * surface.maturity, surface.strike, surface.forward, surface.implied_vol]
    quotes, saved = tmp_path / "quotes.csv", tmp_path / "fit.json"
    header = "days,strike,forward,implied_vol"
    np.savetxt(quotes, np.transpose(columns), delimiter=",", header=header, comments="")
    assert command("calibrate", quotes, "-o", saved).status == 0
    (row,) = command_json("price", saved, "--maturity", 2, "--strike", 95, *SMALL)["results"]
    truth = true_price(MODEL, ivi.European(95, 2), ivi.Market(100 * np.exp(0.04)))
    assert row["fourier"] == pytest.approx(float(truth), 1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("price case2 --v0 -0.1", "v0 must be"),
        ("price case2 --rho 1.5", "rho must be"),
        ("price case2 --sigma nan", "sigma must be"),
        ("price case2 --paths 0", "paths must be"),
        ("price case2 --paths many", "--paths"),
        ("price case3 --rho 0.9 --steps 4", "steps=7 or more"),
        ("price case4", "no file case4"),
        ("price", "no model"),
        ("price case2 --product asian", "needs --fixings"),
        ("sweep case2 --vary spot=90,100 -o unused.csv", "give --strike"),
        ("sweep case2 --vary rho=0,1 --vary rho=0.5 -o unused.csv", "one name twice"),
        ("calibrate absent.csv --learning-rate 0.1", "takes no learning_rate"),
        ("price --v0 0.1", "lacks kappa, theta, sigma, rho"),
        ("calibrate absent.csv", "cannot read absent.csv"),
    ],
)
def test_bad_arguments_exit_with_the_cause(words, message):
    run = command(*words.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model]\nkapa = 1", "unknown key 'kapa' in [model]"),
        ("[modle]\nkappa = 1", "did you mean 'model'"),
        ("[model", "not valid TOML"),
        ("version = 4", "format version 4; this release reads 1 to 3"),
        ("[product]\ndates = 12", 'product "european", the default, has no dates: give --product'),
        ("[product]\ntype = 'asian'\ndates = 4\nmaturity = [1, 2]", "needs one maturity"),
        ("[simulation]\npaths = 'many'", "paths must be"),
        ("[market]\nrate = {times = [1], rates = [0]}", "unknown key 'rates'"),
        ('{"model": 1}', "not a saved calibration"),
    ],
)
def test_bad_configs_exit_with_the_cause(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    run = command("price", "case2", tmp_path / "bad.toml")
    assert run.status == 2
    assert message in run.err


def test_a_failing_process_prints_one_line_and_no_traceback():
    words = [sys.executable, "-m", "ivi_jax", "price", "case2", "--rho", "2"]
    run = subprocess.run(words, capture_output=True, text=True)
    assert run.returncode == 2
    assert run.stderr.startswith("ivi-jax: error: rho")
    assert run.stderr.count("\n") == 1


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = (
        "import sys, ivi_jax.cli.main; assert 'jax' not in sys.modules\n"
        "import jax; before = dict(jax.config.values)\n"
        "from ivi_jax import price, greeks, simulate, fourier_price\n"
        "assert not {'matplotlib', 'scipy.stats', 'optax', 'pandas'} & set(sys.modules)\n"
        "from ivi_jax import *\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
def test_a_product_with_no_law_gets_a_simulated_bias():
    words = "--product asian --dates 3 --paths 100000 --steps 1 --put --sobol"
    result = command_json("price", "case2", *words.split())
    (row,) = result["results"]
    assert result["product"]["fixings"] == pytest.approx([1 / 3, 2 / 3, 1])
    # The geometric average has nearly the same bias, and there it is known exactly.
    geometric = ivi.Asian(1.0, result["product"]["fixings"], False, "geometric")
    bias = true_price(MODEL, geometric, steps=1) - true_price(MODEL, geometric)
    assert_agrees((row["bias"], row["bias_stderr"]), bias, cap=3e-4, slack=0.2 * abs(bias))


@pytest.mark.slow
def test_greeks_come_with_errors_bias_and_units():
    result = command_json("greeks", "case2", "--spot", 100, "--strike", 90, 110, *SMALL)
    rows = {(row["strike"], row["greek"]): row for row in result["results"]}
    assert len(rows) == 22
    assert rows[110, "theta"]["unit"] == "per year"
    assert rows[90, "delta"]["value"] > 0.8 > 0.4 > rows[110, "delta"]["value"]
    for row in rows.values():
        assert_agrees((row["value"], row["stderr"]), row["fourier"] + row["bias"], cap=0.5)


@pytest.mark.slow
def test_price_to_a_tolerance():
    (row,) = command_json("price", "case2", "--tolerance", "2e-4")["results"]
    assert abs(row["price"] - 0.06880) < 3 * 2e-4
    assert np.hypot(row["stderr"], row["bias"]) <= 2e-4


def test_calibrate_accounts_for_the_quotes_and_writes_its_files(tmp_path):
    quotes = tmp_path / "$x^{ \x1b[31m.csv"
    quotes.write_text(long_table() + "2024-03-15,2024-04-19,4150,C,\x1b[2J[bold],3,4000\n")
    files = {"-o": "fit.json", "--plot": "fit.svg", "--residuals": "errors.csv"}
    flags = [word for flag, name in files.items() for word in (flag, tmp_path / name)]
    run = command("calibrate", quotes, "--fixed", "kappa=2", "--bounds", "rho=-0.5:", *flags)
    assert run.status == 0, run.err
    assert "43 quotes: 21 used; dropped: 1 unreadable; 21 in the money" in run.out
    assert "on a bound" in run.out
    assert "[bold]" in run.out
    assert "\x1b" not in run.out
    assert "$x^{" in (tmp_path / "fit.svg").read_text()
    errors = np.loadtxt(tmp_path / "errors.csv", delimiter=",", skiprows=1, usecols=-1)
    fit = ivi.Calibration.load(tmp_path / "fit.json")
    assert (fit.model.kappa, fit.model.rho) == (2, -0.5)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(fit.rmse)
    assert "would overwrite" in command("calibrate", quotes, "--residuals", quotes).err


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("asian", "fixings"),
        ("bermudan", "dates"),
        ("barrier --barrier 2 --kind up-and-out", "monitoring"),
    ],
)
@pytest.mark.parametrize("dates", ["0.5,1", "2"])
def test_dates_are_a_list_or_a_number_of_them(flags, name, dates):
    words = f"price --product {flags} --dates {dates} --maturity 1"
    config = load_config(make_parser().parse_args(words.split()))
    assert getattr(make_product(config, ivi.Market()), name).tolist() == [0.5, 1.0]


def test_text_in_a_csv_cannot_run_as_a_formula():
    assert csv_bytes({"a": ["=1+1", "x"], "b": [-1.5, 2]}) == b"a,b\n'=1+1,-1.5\nx,2.0\n"


@pytest.mark.parametrize(
    ("flags", "product"),
    [
        ("--product barrier", {"type": "barrier", "strike": 95, "dates": 4, "maturity": 1}),
        ("--product variance-swap", {"type": "variance-swap", "maturity": 1}),
        ("--fixings 0.5", {"type": "asian", "strike": 95, "fixings": [0.5]}),
    ],
)
def test_flags_keep_only_the_earlier_terms_that_still_mean_the_same(tmp_path, flags, product):
    (config := tmp_path / "asian.toml").write_text(
        '[product]\ntype = "asian"\nstrike = 95\ndates = 4\n'
    )
    arguments = make_parser().parse_args(["price", "case2", str(config), *flags.split()])
    assert load_config(arguments)["product"] == product
