import os

# Before NumPy loads. Its idle threads spin, which makes some tests 20 times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc

import jax
import numpy as np
import pytest

import ivi_jax as ivi

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # Tracing makes many objects that stay.


def _refusing_all_nan(compare):
    """NumPy takes NaN for equal to NaN, so a test would pass if both sides were lost."""

    def strictly(actual, *args, **kwargs):
        values = np.asarray(actual)
        is_lost = values.dtype.kind in "fc" and values.size and np.isnan(values).all()
        assert not is_lost, "nothing but NaN"
        return compare(actual, *args, **kwargs)

    return strictly


np.testing.assert_allclose = _refusing_all_nan(np.testing.assert_allclose)
np.testing.assert_array_equal = _refusing_all_nan(np.testing.assert_array_equal)


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def _private_cache(request):
    """Shared by all files, workers and runs. A change to the package compiles its programs anew."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(request.config.cache.mkdir("programs")))
        ivi.enable_cache()
        yield


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        path = tmp_path / "quotes.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ivi.read_quotes(path, **hints)

    return read
