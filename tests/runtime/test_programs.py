"""What compiles when, the cache on disk, and the threads that run the blocks."""

import gc
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import ivi_jax as ivi
from ivi_jax.runtime import cache, mappings, programs, threads
from ivi_jax.runtime.collection import with_rare_collection
from tests.support import CALL, KEY, MARKET, MODEL, SPX, compilations, flat

SCRIPT = """
import json, sys, warnings, jax
import ivi_jax as ivi

warnings.simplefilter("error")
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
key, model = jax.random.key(0), ivi.Heston(0.04, 2.0, 0.04, 0.5, -0.7)
ivi.enable_cache(sys.argv[1])
events.clear()
value = float({})
print(json.dumps([value, sum("jaxpr_trace" in x or "backend_compile" in x for x in events)]))
"""


def run_script(folder, work):
    words = sys.executable, "-c", SCRIPT.format(work), folder
    return json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)


def test_new_paths_and_new_values_compile_nothing():
    ivi.price(KEY, MODEL, CALL, MARKET)
    with compilations() as seen:
        for paths in (1, 1000, 2049, 300_001):
            ivi.price(KEY, SPX.replace(rho=0.6), CALL, MARKET, paths=paths)
    assert seen == []
    with compilations() as seen:
        ivi.price(KEY, MODEL, CALL, MARKET, steps=31)
    assert seen


@pytest.mark.parametrize("paths", [5, 70_001])
def test_python_runs_the_same_paths_as_one_program_does(paths):
    def run(model):
        return ivi.price(KEY, model, CALL, MARKET, paths=paths)

    np.testing.assert_allclose(flat(run(MODEL)), flat(jax.jit(run)(MODEL)), 1e-11)


def test_the_number_of_threads_does_not_change_a_bit(monkeypatch, precision):
    results = []
    for cores in (2, 5):
        monkeypatch.setattr(threads, "core_count", lambda cores=cores: cores)
        results.append(ivi.price(KEY, MODEL, CALL, MARKET))
    assert results[0] == results[1]
    assert results[0].value.dtype == precision


@pytest.mark.slow
def test_a_second_run_neither_traces_nor_compiles_and_a_cut_entry_heals(tmp_path):
    work = "ivi.price(key, model, ivi.European(1.0, 1.0), steps=1).value"
    value, steps = run_script(tmp_path, work)
    assert steps > 0
    assert run_script(tmp_path, work) == [value, 0]
    entry = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:1000])
    assert run_script(tmp_path, work) == [value, steps]
    assert entry.stat().st_size > 1000


@pytest.mark.slow
def test_a_changed_payoff_is_never_taken_from_the_cache(tmp_path):
    work = "ivi.price(key, model, ivi.Payoff(lambda p: {} * p.spot[-1], [1.0]), steps=1).value"
    first, second = (run_script(tmp_path, work.format(size))[0] for size in (1, 2))
    assert second == pytest.approx(2 * first)
    jaxs = list(tmp_path.rglob("*-cache"))
    assert jaxs
    for entry in jaxs:  # JAX would warn of these for ever.
        entry.write_bytes(entry.read_bytes()[:100])
    assert run_script(tmp_path, work.format(2))[0] == second


def test_a_stored_program_that_solves_equations_runs_in_a_new_process(tmp_path):
    local = "ivi.LocalVol(ivi.SpotTable.of(lambda time, spot: 0.2, [1.0], 1.0))"
    first, second = (
        run_script(tmp_path, f"ivi.pde_price({local}, ivi.European(1.0, 1.0))") for _ in range(2)
    )
    assert second[0] == first[0] == pytest.approx(0.07966, abs=2e-5)
    assert second[1] < first[1]


def test_the_cache_drops_its_oldest_entries_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    monkeypatch.setattr(cache, "_LIMIT", 2500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    contents = {name: np.random.default_rng(0).bytes(1000) for name in (b"a", b"b", b"c")}
    for age, name in enumerate([b"a", b"b"]):
        cache.store(name, contents[name])
        os.utime(cache._path(name), (age, age))
    assert cache.fetch(b"a") == contents[b"a"]
    cache.store(b"c", contents[b"c"])
    assert [cache.fetch(name) is not None for name in contents] == [True, False, True]
    assert (tmp_path / "notes.txt").exists()


def test_a_folder_that_cannot_hold_a_cache_is_refused_by_name(tmp_path):
    (tmp_path / "file").touch()
    for folder, cause in ((tmp_path / "file", "exists"), (3, "path of a"), ("gs://x", "local")):
        with pytest.raises(ivi.InputError, match=cause):
            ivi.enable_cache(folder)


@pytest.mark.skipif(not mappings.mapping_count(), reason="only Linux limits memory mappings")
@pytest.mark.parametrize("is_transformed", [False, True], ids=["kept by us", "kept by JAX"])
def test_programs_are_dropped_before_memory_mappings_run_out(is_transformed, monkeypatch):
    power = programs.program("order")(lambda x, order: x**order)

    def run(order):
        own = jax.vmap(lambda x: power(x, order)) if is_transformed else lambda x: power(x, order)
        assert own(np.full(1, 2.0)) == 2**order
        return mappings.mapping_count()

    monkeypatch.setattr(cache, "is_enabled", lambda: False)
    run(2)
    jax.clear_caches()
    gc.collect()
    start, first, second = mappings.mapping_count(), run(3), run(4)
    limit = first + 12 * (second - first)
    assert limit > first > start
    monkeypatch.setattr(mappings, "mapping_limit", lambda: limit)
    monkeypatch.setattr(programs._budget, "held", start)
    assert max(map(run, range(5, 25))) < limit


def test_an_option_unknown_to_xla_is_left_out_and_a_real_error_is_raised(monkeypatch):
    monkeypatch.setitem(programs._CPU_OPTIONS, "xla_of_another_release", True)
    assert programs.program(options={"xla_gone": 1})(lambda x: x + 1)(1.0) == 2
    assert programs._is_known_option("xla_backend_optimization_level", 2)
    missing = jax.ffi.ffi_call("no_such_kernel", jax.ShapeDtypeStruct((), float))
    with pytest.raises(jax.errors.JaxRuntimeError, match="no_such_kernel"):
        programs.program()(lambda x: missing(x))(1.0)


@pytest.mark.parametrize("is_on", [True, False])
def test_overlapping_threads_leave_the_garbage_collector_as_the_user_set_it(is_on):
    before, (first, second) = gc.get_threshold(), (with_rare_collection() for _ in range(2))
    try:
        first.__enter__()
        second.__enter__()
        assert gc.isenabled()
        if not is_on:
            gc.disable()
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert (gc.isenabled(), gc.get_threshold()) == (is_on, before)
    finally:
        gc.enable()
