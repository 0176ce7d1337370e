"""Many devices, many processes, other platforms and many paths."""

import json
import re
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.checks.memory import group_limits, require_memory
from tests.runtime import sharded
from tests.support import CALL, KEY, MARKET, MODEL, ROOT, assert_agrees, validation


@pytest.fixture(scope="module")
def on_one_device():
    results = sharded.results(None)
    assert np.isfinite(results).all()
    return results


@pytest.mark.validation
@pytest.mark.parametrize(("devices", "processes"), [(3, 1), (2, 2)])
def test_the_answer_does_not_depend_on_the_devices(on_one_device, devices, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    workers = [
        subprocess.Popen(
            [
                sys.executable,
                "-m",
                "tests.runtime.sharded",
                *map(str, (devices, processes, rank, port)),
            ],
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["price", *map(validation, ["fourier", "barrier", "others", "several"])]
)
def test_under_a_users_own_mesh(name):
    subprocess.run([sys.executable, "-m", "tests.runtime.meshes", name], cwd=ROOT, check=True)


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "500"}),
        ("0::/outside", {"memory.max": "500"}),
        (
            "5:cpu:/x\n4:memory:/job/step",
            {
                "memory/job/step/memory.limit_in_bytes": str(2**63),
                "memory/job/memory.limit_in_bytes": "500",
            },
        ),
    ],
    ids=["nested", "container", "version 1"],
)
def test_the_tightest_control_group_sets_the_memory(tmp_path, membership, files):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(group_limits(tmp_path / "cgroup", tmp_path)) == 500


def test_only_the_devices_of_a_mesh_count_towards_its_memory(monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1e9})
    monkeypatch.setattr(jax, "local_devices", lambda: [card] * 4)
    require_memory(2e8, "this", "", SimpleNamespace(devices=np.array([card] * 2)))
    with pytest.raises(ivi.InputError, match=r"1\.6 GB of memory, and there are 1\.0 GB"):
        require_memory(2e8, "this", "")
