"""The bias of iVi's grid for a European, in NumPy, so that nothing has to be compiled.

It is Lewis's integral of the difference of the two transforms, by a plain rule that checks itself.
Whatever it cannot vouch for is left to the Fourier engine. This second route is kept because it
halves the time of a first `price_to_tolerance` of a Heston call.
"""

import numpy as np

from ivi_jax.checks.data import Array
from ivi_jax.models.dynamics import Dynamics
from ivi_jax.models.heston import Heston
from ivi_jax.products.base import contract_of
from ivi_jax.products.european import European
from ivi_jax.request.request import Request
from ivi_jax.schemes.ivi import Ivi, step_exponent
from ivi_jax.schemes.stepping import Stepping

_EDGES = np.append(0.0, 2 ** np.arange(-1, 13.1, 0.5))  # Of the panels of frequencies.
# Two Gauss-Legendre rules, whose results must agree.
_RULES = [np.polynomial.legendre.leggauss(nodes) for nodes in (8, 11)]
_MOST_WORK = 2**11  # The limit on maturities times steps, and on the number of strikes.


def plain_bias(request: Request, accuracy: float) -> np.ndarray | None:
    """The one product's mean in the scheme less its true price, to `accuracy`; None if unsure."""
    (option,), market, stepping = request.products, request.market, request.grid.stepping
    if type(option) is not European or type(request.model) is not Heston or market.cash_dividends:
        return None
    contract, model, maturities = contract_of(option), request.process.dynamics(), request.grid.ends
    # Outside this range, the textbook transform can cancel or leave its branch.
    is_safe = model.c > 0.01 and max(model.rho * model.c, 0) < -model.b and maturities.min() > 0
    if not is_safe or max(maturities.size * stepping.steps, contract.width()) > _MOST_WORK:
        return None
    strike, maturity = np.asarray(option.strike), np.asarray(option.maturity)
    forward, widths = market.forward(maturity), np.diff(_EDGES)[:, None] / 2
    scale = np.sqrt(forward * strike) * market.discount(maturity + contract.delay())

    def by_rule(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bias by this quadrature rule, and a bound on the integral beyond the last panel."""
        u = (_EDGES[:-1, None] + widths * (1 + nodes)).ravel()
        ours, true = _transforms(model, maturities, stepping, 0.5 + 1j * u)[
            :, request.schedule.rows[0]
        ]
        waves = np.exp(1j * u * np.log(forward / strike)[..., None])
        integral = ((true - ours) * waves).real @ ((widths * weights).ravel() / (u * u + 0.25))
        return scale / np.pi * integral, scale * (abs(ours) + abs(true))[..., -1] / u[-1]

    with np.errstate(all="ignore"):
        (rough, _), (bias, rest) = (by_rule(*rule) for rule in _RULES)
    is_sure = (abs(bias - rough) + rest <= accuracy).all()
    return np.broadcast_to(bias, contract.shape()) if is_sure else None


def _transforms(model: Dynamics, times: Array, stepping: Stepping, z: np.ndarray) -> np.ndarray:
    """E[(S / forward)^z] under the scheme and under the model, with the axes (time, z)."""
    v0, a, b, c, rho = model.v0, model.a, model.b, model.c, model.rho
    phi = psi = np.zeros((len(times), len(z)), complex)
    constants = np.stack(Ivi().init(model, stepping.shares()[::-1, None, None] * times), 1)
    for slope, level, sigma, gain, floor in constants:
        exponent = step_exponent(rho, sigma, z, gain * psi)
        phi, psi = phi + psi * floor + exponent * level, exponent * slope
    beta = -b - rho * c * z
    root = np.sqrt(beta * beta - c * c * z * (z - 1))
    ratio, decay = (beta - root) / (beta + root), np.exp(-root * times)
    level = (beta - root) * times - 2 * np.log((1 - ratio * decay) / (1 - ratio))
    true = (a * level + v0 * (beta - root) * (1 - decay) / (1 - ratio * decay)) / (c * c)
    return np.exp(np.stack([phi + psi * v0, true]))
