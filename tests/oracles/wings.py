"""Small prices by mpmath, from textbook transforms. The forward is 1 and nothing is discounted."""

import mpmath
import numpy as np

from tests.oracles.laws import heston_interval


def exponent(model, lengths, powers=lambda z: [z], interval=heston_interval):
    """z -> log E[exp(powers(z) . R)]."""
    model = [mpmath.mpf(parameter) for parameter in model]

    def value(z):
        total, psi = 0, 0
        for length, power in zip(lengths[::-1], powers(z)[::-1], strict=True):
            phi, psi = interval(model, length, power, psi, mpmath)
            total += phi
        return total + psi * model[0]

    return value


def out_of_the_money(exponent, strike, digital=False, digits=50):
    """By Lewis's contour with digits to spare, so that it shares no search with the library.

    The path leans a little to the side where the strike's wave decays. With u = sinh(t) / 2, the
    trapezoid rule converges geometrically.
    """
    with mpmath.workdps(digits):
        x = mpmath.log(strike)
        lean, step = mpmath.sign(x) * mpmath.mpf(0.4), mpmath.mpf(0.9) / digits
        total = 0
        for n in range(40 * digits):
            t = mpmath.mpc(n * step, -lean)
            z = 0.5 + 0.5j * mpmath.sinh(t)
            term = mpmath.exp(exponent(z) - z * x) * mpmath.cosh(t) / z
            term *= 1 if digital else strike / (z - 1)
            total += term.real / (1 if n else 2)
            if abs(term) < mpmath.mpf(10) ** -digits:
                break
        else:
            raise AssertionError("the integrand has not died out")
        integral = total * step / (2 * mpmath.pi)
        if digital:
            return float(integral if strike > 1 else 1 - integral)
        return float(integral + min(mpmath.exp(exponent(mpmath.mpf(1))).real, mpmath.mpf(strike)))


def single(values):
    """Numbers that both precisions hold exactly."""
    return np.float32(values).astype(float)
