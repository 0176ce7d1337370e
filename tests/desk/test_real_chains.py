"""Long checks of `risk` and `quote_vegas` on the real files: their error bars, and true refits."""

import functools

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.calibration.vegas import vega_samples_by_asset
from ivi_jax.desk.vegas import per_point
from tests.desk.test_conventions import (
    FILES,
    by_fitting_again,
    exotics,
    in_units_of_the_spot,
    local_fit,
    moved_quotes,
    simulated,
)
from tests.oracles.local_vol import by_backward_equation
from tests.support import KEY, assert_agrees

pytestmark = pytest.mark.validation
each_file = pytest.mark.parametrize("chain", FILES)
KEYS = jax.random.split(KEY, 30)


@functools.cache
def lsv_fit(chain):
    return ivi.calibrate_leverage(KEY, local_fit(chain))


def assert_covered(runs, truth, slack=0.0):
    """Two standard errors cover it 9 times in 10. With `slack`, no number alone is far below."""
    scores = np.array([(value - truth) / stderr for value, stderr in runs])
    covered = (abs(scores) < 2).mean(0)
    print(covered.mean(), covered, scores.mean(0), scores.std(0), np.median(runs, 0), sep="\n")
    assert covered.mean() >= 0.9
    each = np.mean([abs(value - truth) < 2 * stderr + slack for value, stderr in runs], 0)
    assert each.min() >= 0.75  # With a chance of 0.95 each, less is one in 1,000.


@each_file
def test_a_local_vols_error_bars_cover_finite_differences(chain):
    fit = local_fit(chain)
    truth = in_units_of_the_spot(by_fitting_again(chain)["moneyness"], float(fit.market.spot))
    assert_covered([simulated(key, fit, "moneyness") for key in KEYS], truth)


@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
@each_file
def test_the_error_bars_cover_the_truth_under_a_leverage(chain, sticky):
    """The call's is the local vol's. For the others, the mean of all keys stands in."""
    fit = lsv_fit(chain)
    runs = [simulated(key, fit, sticky) for key in KEYS]
    truth = np.mean([run.value for run in runs], 0)
    known = in_units_of_the_spot(by_fitting_again(chain)[sticky], float(fit.market.spot))
    truth[:, -1], slack = known[:, -1], np.zeros_like(truth)
    if (chain, sticky) == ("2011", "strike"):  # The limit on a call's delta in docs/risk.md.
        slack[1, -1] = 0.003 * known[1, -1]
    assert_covered(runs, truth, slack)


@each_file
def test_exotics_agree_with_new_particles_for_each_move(chain):
    """Delta, gamma and vega. The moves are wide, since each calibration has noise of its own."""
    fit, bump, vol = lsv_fit(chain), 0.02, 0.01
    spot = float(fit.market.spot)
    variance = ivi.Heston(
        *(getattr(fit.model, x) for x in ("v0", "kappa", "theta", "sigma", "rho"))
    )

    def values(scale=1.0, vol=0.0):
        new = ivi.calibrate_leverage(KEY, moved_quotes(fit, scale, vol), variance, paths=2**20)
        options = {"paths": 2**18, "control": "hedge"}
        return np.transpose([ivi.price(KEY, new.model, x, new.market, **options) for x in trades])

    def combined(*terms):
        """The errors are bounded as if the prices were independent."""
        value = sum(weight * own[0] for weight, own in terms)
        return value, np.sqrt(sum((weight * own[1]) ** 2 for weight, own in terms))

    trades, step = exotics(spot)[:3], bump * spot
    down, level, up = map(values, (1 - bump, 1.0, 1 + bump))
    truth, noise = np.swapaxes(
        [
            combined((0.5 / step, up), (-0.5 / step, down)),
            combined((step**-2, up), (step**-2, down), (-2 * step**-2, level)),
            combined((0.5 / vol, values(vol=vol)), (-0.5 / vol, values(vol=-vol))),
        ],
        0,
        1,
    )
    units = spot ** np.array([[1], [2], [0]]) / np.array([spot, spot, 1])
    value, stderr = (x[1:4, :3] for x in simulated(KEY, fit, "strike"))
    ours = ivi.Estimate(value, np.hypot(stderr, noise * units))
    print(value, truth * units, ours.stderr, sep="\n")
    caps = np.repeat([0.01, 1.0, 0.015], 3)
    assert_agrees(ours, truth * units, caps, slack=0.01 * abs(value).ravel())


@pytest.mark.parametrize("fitted", [local_fit, lsv_fit])
def test_each_expirys_vega_scatters_as_its_error_bar_says(fitted):
    fit = fitted("2011")
    note = exotics(float(fit.market.spot))[2]
    samples = (vega_samples_by_asset(key, fit, note, paths=2**16) for key in KEYS)
    runs = [per_point(fit, *own).by_expiry() for own in samples]
    values, errors = np.swapaxes(runs, 0, 1)[..., runs[0].stderr > 0]
    ratios = values.std(0, ddof=1) / np.sqrt((errors**2).mean(0))
    covered = (abs(values - values.mean(0)) < 2 * errors).mean()
    print(ratios, covered, values.mean(0), errors.mean(0), errors.max(0), sep="\n")
    assert (abs(ratios - 1) < 0.4).all()  # 30 keys leave each with an error of 0.13.
    assert covered >= 0.9


def test_the_grid_biases_a_two_month_delta_by_little():
    fit = local_fit("2022")
    call, spots = ivi.European(fit.market.spot, 1 / 6), fit.market.spot * np.array([0.999, 1.001])
    down, up = (by_backward_equation(fit.model, call, fit.market.replace(spot=x)) for x in spots)
    value, stderr = ivi.greeks(KEY, fit.model, call, fit.market, paths=2**19, control="hedge")
    truth = (up - down) / (spots[1] - spots[0])
    print(value.delta, stderr.delta, truth)
    assert_agrees((value.delta, stderr.delta), truth, cap=0.002 * truth, slack=0.002 * truth)
