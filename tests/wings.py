"""Small prices by mpmath, from textbook transforms. The forward is 1 and nothing is discounted."""

import mpmath
import numpy as np


def heston_interval(model, length, z, psi):
    """(phi, psi') of E[exp(z R + psi V)] over one interval."""
    _, kappa, theta, sigma, rho = model
    beta = kappa - z * rho * sigma
    d = mpmath.sqrt(beta**2 + sigma**2 * (z - z * z))
    low, high, decay = (beta - d) / sigma**2, (beta + d) / sigma**2, mpmath.exp(-d * length)
    g = (low - psi) / (high - psi)
    phi = kappa * theta * (low * length - 2 * mpmath.log((1 - g * decay) / (1 - g)) / sigma**2)
    return phi, (low - high * g * decay) / (1 - g * decay)


def ivi_interval(model, length, z, psi):
    """The same for one step of the scheme, from the Inverse Gaussian's generating function."""
    _, kappa, theta, sigma, rho = model
    first = -mpmath.expm1(-kappa * length) / kappa
    level, s = theta * (length - first), sigma * first
    # V' = V + kappa theta length - kappa U + sigma Z, where Z = (U - alpha) / s.
    of_z = z * rho + psi * sigma
    of_u = -z / 2 + z * z * (1 - rho**2) / 2 - psi * kappa + of_z / s
    of_alpha = (1 - mpmath.sqrt(1 - 2 * s * s * of_u)) / s**2 - of_z / s
    return psi * kappa * theta * length + of_alpha * level, psi + of_alpha * first


def exponent(model, lengths, powers=lambda z: [z], interval=heston_interval):
    """z -> log E[exp(powers(z) . R)]."""
    model = [mpmath.mpf(parameter) for parameter in model]

    def value(z):
        total, psi = 0, 0
        for length, power in zip(lengths[::-1], powers(z)[::-1], strict=True):
            phi, psi = interval(model, length, power, psi)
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
