"""The folder of compiled programs: which version's it returns, and whose files it changes."""

import compileall
import contextlib
import os
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import ivi_jax as ivi
from ivi_jax.runtime import cache, programs, versions
from tests.support import CALL, ROOT, command, compilations
from tests.test_release import imports

FOLDER, THRESHOLD = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


def install(place, form, number):
    """A package of the real `versions` and one other module. Returns its entry for `sys.path`."""
    package = place / "ivi_jax"
    (package / "runtime").mkdir(parents=True, exist_ok=True)
    shutil.copy(versions.__file__, package / "runtime")
    (package / "prices.py").write_text(f"PRICE = {number}")
    os.utime(package / "prices.py", (1e9, 1e9))  # Two versions then differ in no size or date.
    for folder in (package, package / "runtime"):
        (folder / "__init__.py").touch()
    if form == "sourceless":
        compileall.compile_dir(package, force=True, quiet=1, legacy=True)
        for source in list(package.rglob("*.py")):
            source.unlink()
    if form != "zip":
        return place
    with zipfile.ZipFile(place / "all.zip", "w") as archive:
        for source in package.rglob("*.py"):
            archive.write(source, source.relative_to(place))
    return place / "all.zip"


def imported(entry, monkeypatch):
    """`running_code`, as in a new process that has just imported the package from `entry`."""
    with monkeypatch.context() as patch:
        for name in ("ivi_jax", "ivi_jax.runtime", "ivi_jax.runtime.versions"):
            patch.delitem(sys.modules, name)
        patch.syspath_prepend(entry)
        scope = runpy.run_module("ivi_jax.runtime.versions")
    assert scope["__file__"].startswith(str(entry))
    return scope["running_code"]


@pytest.mark.parametrize("form", ["sources", "sourceless", "zip"])
def test_each_version_has_its_own_key_and_an_upgrade_after_the_import_has_none(
    form, tmp_path, monkeypatch
):
    entry = install(tmp_path, form, 1)
    used, unused = (imported(entry, monkeypatch) for _ in range(2))
    old = used()
    assert old is not None
    assert imported(entry, monkeypatch)() == old
    install(tmp_path, form, 2)
    assert (used(), unused()) == (None, None)
    assert imported(entry, monkeypatch)() not in (old, None)


def test_the_import_itself_notes_the_files():
    script = "import sys, ivi_jax; assert sys.modules['ivi_jax.runtime.versions']._AT_IMPORT"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def test_every_library_that_the_engines_import_is_in_the_key(monkeypatch):
    engines = {
        target[0]
        for source, target in imports()
        if source[1] not in ("cli", "quotes") and source[1:3] != ("desk", "trades")
    }
    engines -= {"ivi_jax", "chardet", "pandas"}  # The last two only read files and make frames.
    assert engines - sys.stdlib_module_names <= set(versions.LIBRARIES)
    before = versions.running_code()
    monkeypatch.setattr("optax.__version__", "99")
    assert versions.running_code() not in (before, None)
    monkeypatch.delitem(sys.modules, "optax")
    assert versions.running_code() == before


@contextlib.contextmanager
def new_process(monkeypatch, folder=None, threshold=1.0):
    """The state of the cache before `enable_cache`, with these settings of JAX, under umask 0."""
    before, umask = jax.config.values, os.umask(0)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(cache, "_folder", None)
            patch.setattr(cache, "_lent", None)
            jax.config.update(FOLDER, folder)
            jax.config.update(THRESHOLD, threshold)
            compilation_cache.reset_cache()
            programs._executable.cache_clear()
            yield
    finally:
        os.umask(umask)
        for name in (FOLDER, THRESHOLD):
            jax.config.update(name, before[name])
        compilation_cache.reset_cache()


def files_in(folder):
    found = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in found}


def test_a_program_is_kept_once_and_only_for_the_code_that_made_it(tmp_path, monkeypatch):
    def compiles():
        programs._executable.cache_clear()
        with compilations() as seen:
            ivi.black_price(0.2, CALL)
        return any("backend_compile" in event for event in seen)

    with new_process(monkeypatch, str(tmp_path), threshold=0.0):
        ivi.enable_cache()
        assert [compiles(), compiles()] == [True, False]
        assert not list(tmp_path.glob("*black*"))
        ours = set(tmp_path.glob("ivi-jax-*"))
        monkeypatch.setattr(programs, "running_code", lambda: None)
        assert compiles()
        assert set(tmp_path.glob("ivi-jax-*")) == ours


@pytest.mark.parametrize("is_jaxs", [True, False])
def test_nothing_of_others_is_touched_in_a_shared_folder(is_jaxs, tmp_path, monkeypatch):
    shared = tmp_path / "shared"
    shared.mkdir()
    for name, content in (("zstd", b"\x28\xb5\x2f\xfd..."), ("cut", b"x"), ("big", bytes(9999))):
        (shared / f"jit_{name}-{'0' * 64}-cache").write_bytes(content)
    theirs = files_in(shared)
    monkeypatch.setattr(cache, "_LIMIT", 0)
    with new_process(monkeypatch, str(shared) if is_jaxs else None, threshold=7.0):
        assert ivi.enable_cache(None if is_jaxs else shared) == ivi.enable_cache() == shared
        cache.store(b"ours", b"code")
        assert command("price", "case2", "--rho", 2).status == 2
        ivi.enable_cache(tmp_path / "other")
        assert jax.config.values[THRESHOLD] == 7.0
        assert (jax.config.values[FOLDER] == str(shared)) == is_jaxs
    assert theirs.items() <= files_in(shared).items()
    assert not list(shared.glob(cache._OURS))


def test_another_users_entries_are_neither_read_nor_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    cache.store(b"name", b"theirs")
    theirs = files_in(tmp_path)
    monkeypatch.setattr(cache, "_USER", cache._USER + 1)
    monkeypatch.setattr(cache, "_LIMIT", 0)
    assert cache.fetch(b"name") is None
    cache.store(b"name", b"ours")
    assert theirs.items() <= files_in(tmp_path).items()


def test_no_one_else_may_write_an_entry_whatever_the_umask(tmp_path, monkeypatch):
    with new_process(monkeypatch):
        folder = ivi.enable_cache(tmp_path / "programs")
        jax.jit(lambda x: x + 1)(np.ones(3))
        cache.store(b"name", b"code")
        cache._path(b"name").chmod(0o664)
        assert cache.fetch(b"name") is None
        cache.store(b"name", b"code")
        assert cache.fetch(b"name") == b"code"
    assert list(folder.rglob("*-cache"))
    assert [x for x in (folder, *folder.rglob("*")) if x.stat().st_mode & 0o022] == []
