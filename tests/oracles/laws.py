"""True prices and Greeks in NumPy: they share no code with the library, and compile nothing.

They are for options on the spot under Heston, Bates and piecewise Heston, with sigma > 0. With
`steps` they are the means of the iVi scheme, and without it those of the model.
"""

import functools

import jax
import numpy as np

import ivi_jax as ivi

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def heston_interval(model, length, z, psi, xp=np):
    """(phi, psi') of E[exp(z R + psi V)] over one interval."""
    _, kappa, theta, sigma, rho = model
    beta = kappa - z * rho * sigma
    d = xp.sqrt(beta**2 + sigma**2 * (z - z * z))
    low, high, decay = (beta - d) / sigma**2, (beta + d) / sigma**2, xp.exp(-d * length)
    g = (low - psi) / (high - psi)
    phi = kappa * theta * (low * length - 2 * xp.log((1 - g * decay) / (1 - g)) / sigma**2)
    return phi, (low - high * g * decay) / (1 - g * decay)


def ivi_interval(model, length, z, psi, xp=np):
    """The same for one step of the scheme, from the Inverse Gaussian's generating function."""
    _, kappa, theta, sigma, rho = model
    first = -xp.expm1(-kappa * length) / kappa
    level, s = theta * (length - first), sigma * first
    # V' = V + kappa theta length - kappa U + sigma Z, where Z = (U - alpha) / s.
    of_z = z * rho + psi * sigma
    of_u = -z / 2 + z * z * (1 - rho**2) / 2 - psi * kappa + of_z / s
    of_alpha = 2 * of_u / (1 + xp.sqrt(1 - 2 * s * s * of_u)) - of_z / s
    return psi * kappa * theta * length + of_alpha * level, psi + of_alpha * first


def _moment(model, dates, tilts, weights, steps, graded, others, z):
    """E[exp((tilts + z weights) . R)], where log(S / forward) gains R_j up to date j."""
    breaks, phi, psi = np.asarray(getattr(model, "times", [])), 0.0, 0.0
    ends = np.unique([0.0, *dates, *(x for x in (*breaks, *others) if x < dates[-1])])
    for start, end in zip(ends[-2::-1], ends[:0:-1], strict=True):
        date, piece = np.searchsorted(dates, end), np.searchsorted(breaks, end)
        own = [np.resize(x, len(breaks) + 1)[piece] for x in list(vars(model).values())[:5]]
        power, count = tilts[date] + z * weights[date], steps or 1
        for length in (end - start) * np.diff(np.linspace(0, 1, count + 1) ** (1 + graded)):
            more, psi = (ivi_interval if steps else heston_interval)(own, length, power, psi)
            phi = phi + more
        if isinstance(model, ivi.Bates):
            jump, mean = (
                np.expm1(x * model.jump_mean + (x * model.jump_std) ** 2 / 2) for x in (power, 1)
            )
            phi = phi + model.intensity * (end - start) * (jump - power * mean)
    return np.exp(phi + psi * model.v0)


def _option(moment, level, strike, is_call, is_digital):
    """On level exp(weights . R), by Lewis's formula."""
    if abs(moment(0.5 + 1e3j) - 1) < 1e-12:  # It has expired.
        return max(level - strike if is_call else strike - level, 0.0)
    reach = next(x for x in 2.0 ** np.arange(4, 18) if abs(moment(0.5 + 1j * x)) < 1e-12)
    edges = np.r_[0, 0.5, 1, 2, np.arange(4, reach + 1, 4)]
    halves = np.diff(edges)[:, None] / 2
    z = 0.5 + 1j * (edges[:-1, None] + halves * (1 + NODES))
    terms = halves * WEIGHTS * moment(z) * (level / strike) ** z / (np.pi * z)
    if is_digital:
        return terms.real.sum() if is_call else 1 - terms.real.sum()
    whole = level * moment(1 + 0j).real if is_call else strike
    return whole + strike * (terms / (z - 1)).real.sum()


def _element(model, product, market, elapsed, grid):
    scale, tilts, weights = 1.0, [0.0], [1.0]
    if isinstance(product, ivi.Asian):
        assert product.average == "geometric"
        dates = np.array(product.fixings, float)
    else:
        dates = np.array([getattr(product, x) for x in ("start", "maturity") if x in vars(product)])
    dates = dates - elapsed * (dates > 0)
    forwards = market.forward(dates)
    level = np.exp(np.log(forwards).mean())
    if isinstance(product, ivi.Asian):
        tilts, weights = 0 * dates, 1 - np.arange(len(dates)) / len(dates)
    if isinstance(product, ivi.ForwardStart):
        scale, level, tilts, weights = forwards[0], forwards[1] / forwards[0], [1, 0], [0, 1]
    moment = functools.partial(_moment, model, dates, tilts, weights, *grid)
    value = _option(moment, level, product.strike, product.is_call, type(product) is ivi.Digital)
    return scale * market.discount(dates[-1]) * value


def true_price(model, product, market=ivi.Market(), steps=None, graded=False, others=(), elapsed=0):
    """`others` are more dates for the grid, and `elapsed` brings the product's own nearer."""
    names = [x for x in ("strike", "start", "maturity", "is_call") if x in vars(product)]

    def value(*terms):
        alone = product.replace(**dict(zip(names, terms, strict=True)))
        return _element(model, alone, market, elapsed, (steps, graded, others))

    return np.vectorize(value, otypes=[float])(*(getattr(product, name) for name in names))


def true_greeks(model, product, market=ivi.Market(), steps=None):
    """By central differences."""

    def value(model=model, elapsed=0.0, **changes):
        if isinstance(model, ivi.PiecewiseHeston):
            model = model.replace(times=np.array(model.times) - elapsed)
        return true_price(model, product, market.replace(**changes), steps, elapsed=elapsed)

    def slope(function):
        return (function(1e-5) - function(-1e-5)) / 2e-5

    def in_parameter(name):
        own = np.array(getattr(model, name), float)
        ways = np.eye(own.size).reshape(-1, *own.shape)
        each = [slope(lambda x, way=y: value(model.replace(**{name: own + x * way}))) for y in ways]
        return np.reshape(each, own.shape + price.shape)

    price, bump = value(), 5e-4 * market.spot
    slopes = model.replace(**{name: in_parameter(name) for name in vars(model)})
    greeks = ivi.Greeks(
        price=price,
        delta=slope(lambda x: value(spot=market.spot * (1 + x))) / market.spot,
        gamma=sum(value(spot=market.spot + x) - price for x in (bump, -bump)) / bump**2,
        vega=2 * np.sqrt(model.v0) * slopes.v0,
        theta=slope(lambda x: value(elapsed=x)),
        rho=slope(lambda x: value(rate=market.rate + x)),
        model=slopes,
    )
    return jax.tree.map(np.asarray, greeks)
