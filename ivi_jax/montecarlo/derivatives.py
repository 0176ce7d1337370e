"""Which derivatives of a simulation autodiff would get wrong."""

from ivi_jax.products.base import Product
from ivi_jax.request import Request
from ivi_jax.schemes.base import Scheme
from ivi_jax.support.data import Numeric, is_traced, peek
from ivi_jax.support.refusals import Refusal


def path_refusals(request: Request, scheme: Scheme) -> list[Refusal]:
    """Those lost in the paths themselves."""
    model, dates = request.model, request.calendar.dates
    refusals = model._pathwise_refusals()
    drivers = [value for name, value in vars(model).items() if name != "rho"]
    for fault, applies in scheme.derivative_faults(peek(model)._dynamics()).items():
        reason = (
            f'scheme "{scheme.name}" has no valid pathwise derivative in time or in the parameters '
            f'of the variance, because {fault}: use scheme="ivi"'
        )
        refusals.append(Refusal((drivers, dates), applies, reason, raises=True))
    if request.needs_spot():
        reason = "the simulated derivative in rho is NaN at |rho| = 1: use scheme_price"
        refusals.append(Refusal(vars(model)["rho"], _perfectly_correlated(request), reason))
    return refusals


def payoff_refusals(request: Request, product: Product, conditioning: bool) -> list[Refusal]:
    """Those lost at a jump or a kink that conditioning does not smooth."""
    flaws = product._flaws()
    if not flaws:
        return []
    when: Numeric = True
    if not product._conditioned:
        cause = product._roughness_advice
    elif not conditioning:
        cause = "conditioning, which would smooth it, is off"
    else:
        when, cause = _perfectly_correlated(request), "at |rho| = 1 nothing is left to smooth it"
    refusals = []
    for flaw in flaws:
        reason = (
            f"{('first', 'second')[flaw.order]} derivatives of the simulated {product._label()} "
            f"are NaN{'' if flaw.in_spot else ', except in the market'}: its payoff {flaw.cause}, "
            f"and {cause}"
        )
        market = request.market if product._needs_spot and flaw.in_spot else None
        inputs = (request.model, market, product, request.calendar.dates)
        refusals.append(Refusal(inputs, when & flaw.when, reason, order=flaw.order + 1))
    return refusals


def shared_date_refusals(request: Request) -> list[Refusal]:
    """Those lost where two products' dates coincide, so that one interval is empty."""
    calendar = request.calendar
    if len(request.products) < 2 or not is_traced(calendar.dates):
        return []
    reason = "the derivative in a date that two listed products share is NaN: price them apart"
    return [Refusal(calendar.dates, (calendar.intervals()[0, 1:] == 0).any(), reason)]


def _perfectly_correlated(request: Request) -> Numeric:
    return abs(request.dynamics().rho) == 1
