"""The user's settings of JAX are obeyed, and are left as they were."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.runtime import threads
from tests.support import CALL, KEY, MARKET, MODEL, ROOT

TINY = {"paths": 64, "steps": 1}

ON_TWO_DEVICES = """
import jax, numpy as np
import ivi_jax as ivi
from ivi_jax.runtime import programs

jax.config.update("jax_num_cpu_devices", 2)
first, second = jax.devices()
used, compile = [], programs._Call.compile

def noted(*arguments):
    compiled = compile(*arguments)
    used.extend(compiled.runtime_executable().local_devices())
    return compiled

def value(key, v0):
    model = ivi.SquareRoot(v0, 0.08, -2.0, 0.5)
    return ivi.price(key, model, ivi.VarianceSwap(1.0), paths=2**19, steps=1).value

programs._Call.compile = noted
key = jax.random.key(0)
with jax.default_device(second):
    results = [value(key, 0.04)]
results += [value(jax.device_put(key, second), 0.04), value(key, jax.device_put(0.04, second))]
assert [(x.devices(), x.committed) for x in results] == [({second}, x) for x in (False, True, True)]
assert set(used) == {second}
np.testing.assert_allclose([float(x) for x in results], 0.04, 0.01)
call = ivi.European(1.0, 1.0)
assert ivi.black_price(0.2, call).devices() == {first}
assert ivi.black_price(jax.device_put(0.2, second), call).devices() == {second}
"""


def test_work_is_done_on_the_device_of_its_inputs_or_the_default_one():
    assert subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], cwd=ROOT).returncode == 0


def test_threads_have_their_callers_settings(monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 2)
    with (
        jax.enable_x64(False),
        jax.debug_nans(True),
        jax.default_device(jax.devices()[0]),
        jax.default_matmul_precision("highest"),
        jax.transfer_guard("log"),
        jax.disable_jit(),
    ):
        seen = list(threads.map_on_cores(lambda _: jax.config.values, [1, 2]))
        assert seen == [jax.config.values] * 2


@pytest.mark.filterwarnings("ignore::ivi_jax.IviWarning")
@pytest.mark.parametrize(("check", "bad"), [(jax.debug_nans, -1.0), (jax.debug_infs, 0.0)])
def test_an_invalid_result_raises_each_time_when_asked_to(check, bad):
    def swept(spot):
        return ivi.sweep(lambda market: jnp.log(market.spot), MARKET, spot=[spot])

    assert not np.isfinite(swept(bad))
    with check(True):
        for _ in range(2):
            assert swept(1.0) == 0
            with pytest.raises(FloatingPointError, match="in sweep"):
                swept(bad)


def test_debug_nans_finds_a_bad_payoff_or_lane_and_passes_a_valid_price():
    payoff = ivi.Payoff(lambda path: jnp.log(-path.variance[-1]), [1.0])
    with jax.debug_nans(True), jax.debug_infs(True):
        assert ivi.price(KEY, MODEL, CALL, MARKET).value == pytest.approx(8, abs=0.1)
        with pytest.raises(FloatingPointError, match="nan"):
            ivi.price(KEY, MODEL.variance, payoff, **TINY)
        with pytest.raises(FloatingPointError, match="nan"):
            jax.vmap(lambda vol: ivi.black_price(vol, CALL))(np.array([0.2, -0.2]))


def test_a_global_debug_nans_still_checks_the_users_own_code_after_a_call():
    script = (
        "import jax, pytest, ivi_jax as ivi; jax.config.update('jax_debug_nans', True)\n"
        "log = jax.jit(jax.numpy.log); log(1.0); ivi.black_price(0.2, ivi.European(1.0, 1.0))\n"
        "pytest.raises(FloatingPointError, log, -1.0)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def test_strict_promotion_changes_no_price():
    def value(model):
        return ivi.price(KEY, model, ivi.European([90.0, 100.0], 1.0), MARKET, **TINY).value

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = value(MODEL)
        assert jax.eval_shape(value, MODEL).shape == (2,)
        assert jax.config.jax_numpy_rank_promotion == "raise"
    np.testing.assert_array_equal(strict, value(MODEL))


@pytest.mark.parametrize(
    "value",
    [
        lambda model: ivi.fourier_price(model, CALL, MARKET),
        lambda model: ivi.price(KEY, model, ivi.European([0.9, 1.0], 1.0), **TINY).value,
        lambda model: ivi.price(KEY, model, ivi.Barrier(1, 1, 1.3, "up-and-out"), **TINY).value,
        lambda model: ivi.Market(model.v0 * np.ones(3)).forward(jnp.ones((2, 1))),
        lambda model: ivi.ExponentialKernel(np.ones(3), np.ones(3)).integral(model.v0[None]),
        lambda model: ivi.SpotTable.of(lambda time, spot: model.v0, [1.0], 1.0)(1.0, np.ones(2)),
    ],
)
def test_strict_promotion_breaks_no_method_and_no_derivative_that_is_traced_later(value):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        lowered = jax.jit(jax.grad(jax.jit(lambda model: value(model).sum()))).lower(MODEL)
    assert lowered.out_info.v0.shape == ()


def test_strict_promotion_still_holds_in_the_users_own_functions():
    def mixed(x):
        return (x * jnp.ones((2, 1)) * jnp.ones(2)).sum()

    assert ivi.sweep(lambda market: mixed(market.spot), MARKET, spot=[1.0]) == 4
    with jax.numpy_rank_promotion("raise"):
        with pytest.raises(ValueError, match="rank_promotion"):
            ivi.sweep(lambda market: mixed(market.spot), MARKET, spot=[1.0])
        with pytest.raises(ValueError, match="rank_promotion"):
            ivi.price(KEY, MODEL, ivi.Payoff(lambda path: mixed(path.spot[-1]), [1.0]), **TINY)


def test_a_public_function_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(ivi.price)) is ivi.price
