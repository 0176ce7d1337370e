"""Other simulators of the at-the-money call in Case 2."""

import math

import numba
import numpy as np
import pyfeng

from experiments.bench.timing import CASE2


def pyfeng_call(scheme: str, paths: int, steps: int, seed: int = 1) -> float:
    v0, kappa, theta, sigma, rho = vars(CASE2).values()
    engine = getattr(pyfeng, scheme)(v0, vov=sigma, rho=rho, mr=kappa, theta=theta)
    engine.configure(n_path=paths, dt=1 / steps, rn_seed=seed)
    return float(engine.price(1.0, 1.0, 1.0))


@numba.njit(parallel=True, fastmath=True)
def numba_call(v0, kappa, theta, sigma, rho, paths, steps):
    """iVi in its cancellation-free form, with the same conditioning as ours."""
    a, b, dt = kappa * theta, -kappa, 1 / steps
    e1 = math.expm1(b * dt) / b
    level, noise, gain = a * (e1 - dt) / b, sigma * e1, math.exp(b * dt) / e1
    floor, total = a * (dt * gain - 1) / b, 0.0
    for _path in numba.prange(paths):
        variance, u, z = v0, 0.0, 0.0
        for _ in range(steps):
            alpha, x = variance * e1 + level, abs(np.random.standard_normal())
            root = noise * x / 2 + math.sqrt(alpha + (noise * x) ** 2 / 4)
            if np.random.random() * (root * root + alpha) < root * root:
                root = -alpha / root
            u, z, variance = u + root * root, z + x * root, gain * root * root + floor
        mean, deviation = rho * z - u / 2, math.sqrt((1 - rho * rho) * u)
        shares = math.exp(mean + deviation**2 / 2) * math.erfc(
            -(mean / deviation + deviation) / 2**0.5
        )
        total += (shares - math.erfc(-mean / deviation / 2**0.5)) / 2
    return total / paths
