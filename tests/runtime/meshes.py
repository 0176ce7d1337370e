"""Run by test_scale in a process with two devices: JAX's ways of sharding, against no sharding."""

import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import ivi_jax as ivi  # noqa: E402

ivi.enable_cache()
KEY, MODEL, CALL = (
    jax.random.key(0),
    ivi.Heston(0.023, 2.15, 0.057, 0.86, -0.7),
    ivi.European(1.0, 1.0),
)
MESH, SIGMAS, SHARED = (
    jax.make_mesh((2,), ("x",)),
    np.array([0.3, 0.6, 0.9, 1.2]),
    PartitionSpec("x"),
)
SMALL = {"paths": 1000, "steps": 4}


def assert_same(found, wanted, tolerance=1e-7):
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(own, other, tolerance, 1e-10, equal_nan=False)


def check(function, with_gradient=True):
    """The gradient is in a parameter that the devices share, and in one that they do not."""

    def each(sigmas, v0):
        return jax.vmap(lambda sigma: function(MODEL.replace(sigma=sigma, v0=v0)))(sigmas)

    def gradient(function, sigmas):
        return jax.jit(jax.grad(lambda *x: (function(*x) ** 2).sum(), (0, 1)))(sigmas, 0.023)

    mapped = jax.shard_map(each, mesh=MESH, in_specs=(SHARED, PartitionSpec()), out_specs=SHARED)
    sharded, wanted = jax.device_put(SIGMAS, NamedSharding(MESH, SHARED)), each(SIGMAS, 0.023)
    assert_same(each(sharded, 0.023), wanted)
    assert_same(mapped(sharded, 0.023), wanted)
    if with_gradient:
        wanted = gradient(each, SIGMAS)
        with jax.set_mesh(MESH):
            assert_same(gradient(mapped, sharded), wanted)
            assert_same(gradient(each, sharded), wanted)


def price():
    def value(model, **options):
        return ivi.price(KEY, model, CALL, **SMALL, **options).value

    check(value, with_gradient=False)
    wanted = value(MODEL)
    with jax.set_mesh(MESH):
        assert_same(value(MODEL, mesh=MESH), wanted)
        with pytest.raises(ivi.InputError, match=r"that of jax\.set_mesh"):
            value(MODEL, mesh=jax.make_mesh((2,), ("y",)))


def fourier():
    check(lambda model: ivi.implied_vol(ivi.fourier_price(model, CALL), CALL))
    local = ivi.LocalVol(ivi.SpotTable.of(lambda time, spot: 0.2, [1.0], 1.0))
    check(lambda x: ivi.pde_price(local.replace(shift=x.sigma), CALL), with_gradient=False)


def barrier(with_gradient=True):
    option = ivi.Barrier(1.0, 1.0, 1.3, "up-and-out")
    check(lambda model: ivi.price(KEY, model, option, **SMALL).value, with_gradient)


def others():
    barrier(with_gradient=False)
    check(lambda model: ivi.price(KEY, model, CALL, **SMALL).value)
    check(lambda model: ivi.greeks(KEY, model, CALL, **SMALL).value.vega, with_gradient=False)
    check(lambda model: ivi.simulate(KEY, model, [1.0], paths=3).spot, with_gradient=False)

    def spread(mesh):
        swept = ivi.sweep(
            lambda x: ivi.price(KEY, x, CALL, **SMALL), MODEL, sigma=SIGMAS, mesh=mesh
        )
        slopes = jax.grad(lambda x: ivi.price(KEY, x, CALL, mesh=mesh, **SMALL).value)(MODEL)
        return swept, slopes, ivi.simulate(KEY, MODEL, [1.0], paths=5, mesh=mesh)

    wanted = spread(None)
    with jax.set_mesh(MESH):
        assert_same(spread(MESH), wanted)


def several():
    note = ivi.WorstOf(ivi.Autocallable([0.5, 1.0], 1.0, 0.02, 0.7), [1.0, 1.0])

    def pair(model, correlation=0.5):
        return ivi.MultiAsset([model, MODEL], correlation)

    def spread(mesh):
        def value(correlation):
            return ivi.price(KEY, pair(MODEL, correlation), note, mesh=mesh, **SMALL).value

        paths = ivi.simulate(KEY, pair(MODEL), [1.0], paths=5, mesh=mesh)
        return jax.value_and_grad(value)(0.5), paths

    check(lambda model: ivi.price(KEY, pair(model), note, **SMALL).value, with_gradient=False)
    # The assets' normals are mixed in float32, and each device's sums round differently.
    assert_same(spread(MESH), spread(None), 1e-5)


if __name__ == "__main__":
    checks = price, fourier, barrier, others, several
    {check.__name__: check for check in checks}[sys.argv[1]]()
