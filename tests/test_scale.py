"""Many devices, many processes, other platforms and many paths."""

import json
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from tests import sharded
from tests.support import CALL, KEY, MARKET, MODEL, ROOT, assert_agrees, slow


@pytest.fixture(scope="module")
def on_one_device():
    return sharded.results(None)


@pytest.mark.parametrize(("devices", "processes"), [slow(3, 1), (2, 2)])
def test_the_answer_does_not_depend_on_the_devices(on_one_device, devices, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.sharded", *map(str, (devices, processes, rank, port))],
            cwd=ROOT,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(processes)
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        np.testing.assert_allclose(json.loads(output.splitlines()[-1]), on_one_device, 1e-11)


def test_the_hot_path_lowers_for_cuda_without_callbacks():
    def work(model):
        products = [CALL, ivi.Barrier(100, 1, 120, "up-and-out")]
        estimates = ivi.price(KEY, model, products, MARKET, sobol=True)
        return sum(value for value, _ in estimates) + ivi.fourier_price(model, CALL, MARKET)

    exported = jax.export.export(jax.jit(jax.grad(work)), platforms=["cuda"])(MODEL)
    assert exported.platforms == ("cuda",)
    targets = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert not [target for target in targets if "callback" in target]


def test_float32_sums_over_1e8_paths_stay_within_their_error_bars():
    truth = ivi.scheme_price(MODEL, CALL, MARKET, steps=1)
    with jax.enable_x64(False):
        estimate = ivi.price(KEY, MODEL, CALL, MARKET, paths=10**8, steps=1)
    assert estimate.value.dtype == np.float32
    assert_agrees(estimate, truth, cap=4e-4)


@pytest.mark.parametrize(
    "work",
    [
        lambda: ivi.simulate(KEY, MODEL, np.arange(1.0, 10_001), paths=10**9),
        lambda: ivi.fourier_price(MODEL, ivi.European(np.ones(10**6), np.ones((10**6, 1)))),
        lambda: ivi.sweep(print, MODEL, **dict.fromkeys(vars(MODEL), np.ones(1000))),
    ],
    ids=["paths", "prices", "points"],
)
def test_what_cannot_fit_in_memory_is_refused_with_its_size(work):
    with pytest.raises(ivi.InputError, match=r"would need [\d,.]+ GB"):
        work()
