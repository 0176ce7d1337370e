"""Run by test_scale in processes of its own: print results with and without a mesh."""

import json
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils

import ivi_jax as ivi


def results(mesh):
    key, model = jax.random.key(0), ivi.Heston(0.023, 2.15, 0.057, 0.86, -0.7)
    call = ivi.European(1.0, 1.0)

    def value(model, paths=140_001, mesh=mesh):
        return ivi.price(key, model, call, paths=paths, steps=2, mesh=mesh)

    def swept(sigmas):
        return ivi.sweep(lambda own: value(own, 100, None).value, model, sigma=sigmas, mesh=mesh)

    spot = ivi.simulate(key, model, [1.0], paths=1001, mesh=mesh).spot
    local = ivi.LocalVol(ivi.SpotTable.of(lambda time, spot: 0.2 / spot**0.5, [1.0], 1.0))
    found = (
        ivi.price(key, local, call, paths=1001, mesh=mesh),
        jax.value_and_grad(value, has_aux=True)(model),
        jax.value_and_grad(lambda sigmas: swept(sigmas) @ np.arange(5.0))(np.linspace(0.2, 1, 5)),
        spot if spot.is_fully_addressable else multihost_utils.process_allgather(spot, tiled=True),
    )
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)]).tolist()


if __name__ == "__main__":
    devices, processes, rank, port = map(int, sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
    print(json.dumps(results(jax.make_mesh((processes, devices), ("hosts", "cores")))))
