"""What many tests share."""

import contextlib
import io
import json
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.cli.main import main
from ivi_jax.runtime.programs import _executable
from tests.oracles.fits import FILES, FITS

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)

# Table 1 of the paper, with its maturities.
CASES = {
    "case1": (ivi.Heston(0.006, 17.25, 0.018, 2.95, -0.68), 1.0),
    "case2": (ivi.Heston(0.023, 2.15, 0.057, 0.86, -0.7), 1.0),
    "case3": (ivi.Heston(0.04, 0.5, 0.04, 1.0, -0.9), 10.0),
}
MODEL = CASES["case2"][0]
SPX, DAX = ivi.Heston(*FITS["spx"]), ivi.Heston(*FITS["dax"])
MARKET = ivi.Market(100.0, 0.03, 0.01)
CALL = ivi.European(100.0, 1.0)

REAL_FILES = {file.name: file.hints for file in FILES.values()}

each_case = pytest.mark.parametrize(("model", "maturity"), CASES.values(), ids=CASES)


def slow(*values, id=None):
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


def validation(*values, id=None):
    return pytest.param(*values, marks=pytest.mark.validation, id=id)


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent: the project may not ship it")
    return path


def real_surface(name):
    return ivi.read_quotes(shared(f"market/{name}"), **REAL_FILES[name])


def published(section):
    return json.loads(shared("reference/published.json").read_text())[section]


def published_sets(feature):
    sets = json.loads(shared("reference/published_more.json").read_text())["sets"]
    chosen = [entry for entry in sets.values() if entry["feature"] == feature]
    assert chosen
    return chosen


def published_set(name, spot=100.0):
    """An entry with its model and its market."""
    entry = json.loads(shared("reference/published_more.json").read_text())["sets"][name]
    inputs = entry["inputs"]
    market = ivi.Market(spot, inputs["rate"], inputs["dividend"])
    if cash := inputs.get("cash_dividends"):
        columns = ([each[name] for each in cash] for name in ("time", "amount"))
        market = market.replace(cash_dividends=ivi.Dividends(*columns))
    return entry, ivi.Heston(**inputs["heston"]), market


def other_models():
    """One of each kind, all near Black's model with a vol of 20%, and so of one another."""
    calm = 0.04, 1.0, 0.04, 0.01, 0.0
    level = ivi.SpotTable.of(lambda t, s: 1.0 + 0 * s, np.linspace(0, 1, 65)[1:], 100.0)
    return {
        "bates": ivi.Bates(*calm, 0.5, 0.0, 0.001),
        "piecewise": ivi.PiecewiseHeston(0.04, 1.0, 0.04, [0.01, 0.02], 0.0, [0.3]),
        "rough": ivi.RoughHeston(*calm, 0.3),
        "local": ivi.LocalVol(level.replace(values=0.2 * level.values)),
        "lsv": ivi.LocalStochasticVol(*calm, level),
    }


def each_other_model(in_ci):
    """Those not named are left to `make validate`."""
    names = [name if name in in_ci else validation(name) for name in other_models()]
    return pytest.mark.parametrize("name", names)


BLACK = ivi.Heston(0.04, 1.0, 0.04, 0.0, 0.0)


def from_published(params):
    model = ivi.Heston(*(params[name] for name in ("v0", "kappa", "theta", "sigma", "rho")))
    return model, ivi.Market(params["S0"], params["r"], params["q"])


@contextlib.contextmanager
def compilations():
    """The list of those that happen meanwhile, counting programs that are read from disk."""
    seen = []

    def note(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    before = _executable.cache_info().misses
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
        seen += ["program"] * (_executable.cache_info().misses - before)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def assert_agrees(estimate, truth, cap, slack=0.0):
    """Within 4 standard errors, each of which is at most `cap`."""
    value, stderr, truth = flat(estimate[0]), flat(estimate[1]), flat(truth)
    assert (stderr <= cap).all(), f"standard errors {stderr} exceed {cap}"
    misses = abs(value - truth) - slack - 1e-12 * (1 + abs(truth))
    assert (misses <= 4 * stderr).all(), f"{value} +- {stderr} against {truth}"


def mean_of(samples):
    """The mean over the first axis, with its standard error."""
    samples = np.asarray(samples, float)
    return ivi.Estimate(samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples)))


def over_keys(function, count=32):
    """The mean of `function(key)`, flattened, over independent keys."""
    return mean_of([flat(function(key)) for key in jax.random.split(KEY, count)])


def exact_surface(model, market=MARKET, maturities=(1 / 12, 0.25, 0.5, 1, 2, 5), variance=None):
    times = np.array(maturities, float)[:, None]
    forwards = market.forward(times)
    strikes = forwards * np.exp(np.linspace(-2, 2, 11) * np.sqrt((variance or model.theta) * times))
    smiles = map(ivi.European, strikes, times[:, 0], strikes >= forwards)  # All of one shape.
    with warnings.catch_warnings(action="ignore", category=ivi.IviWarning):
        vols = np.array(
            [ivi.implied_vol(ivi.fourier_price(model, x, market), x, market) for x in smiles]
        )
    priced = vols > 0
    return ivi.Surface(strikes[priced], (times + 0 * vols)[priced], vols[priced], market)


class Run(NamedTuple):
    status: int
    out: str
    err: str


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    return Run(status, out.getvalue(), err.getvalue())


def command_json(*words):
    run = command(*words, "--json")
    assert run.status == 0, run.err
    return json.loads(run.out)


def wide_bumps(greeks, product, options):
    """Delta, gamma and the slope in sigma with joint errors, and the same from wide bumps.

    The bumped prices use the raw payoff, so they share nothing with the conditioning. Two widths
    are combined to cancel the leading error of the bump.
    """

    def value(key, spot=0.0, sigma=0.0):
        model, market = MODEL.replace(sigma=0.86 + sigma), MARKET.replace(spot=100 + spot)
        return ivi.price(key, model, product, market, conditioning=False, **options).value

    def differences(key, width):
        down, middle, up = (value(key, spot=width * shift) for shift in (-1, 0, 1))
        return np.array([(up - down) / (2 * width), (up - 2 * middle + down) / width**2])

    def slopes(key):
        in_sigma = (value(key, sigma=0.06) - value(key, sigma=-0.06)) / 0.12
        return (4 * differences(key, 1.5) - differences(key, 3.0)) / 3, in_sigma

    bumped = over_keys(slopes, 16)
    ours, stderr = (flat([part.delta, part.gamma, part.model.sigma]) for part in greeks)
    return ivi.Estimate(ours, np.hypot(stderr, bumped.stderr)), bumped.value
