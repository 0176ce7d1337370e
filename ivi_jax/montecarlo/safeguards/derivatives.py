"""Which derivatives of a simulation autodiff would get wrong."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ivi_jax.checks.data import Tree, input_fields, is_traced, known_values, magnitude, namespace
from ivi_jax.models.base import process_of
from ivi_jax.numerics.refusals import Inputs, Refusal, with_refusals
from ivi_jax.numerics.smoothness.operations import JUMP
from ivi_jax.products.abilities import ConditionsOnSurvival
from ivi_jax.products.base import Contract
from ivi_jax.request.request import Request
from ivi_jax.schemes.base import Scheme


def refusing(
    result: Tree,
    refusals: Iterable[Refusal],
    request: Request,
    index: int | None = None,
    *,
    quiet: bool = False,
) -> Tree:
    """`result`, of the product at `index` if any, with NaN for each refused derivative."""

    def values_of(inputs: Inputs) -> list[Any]:
        return [
            [getattr(request.model, name) for name in inputs.parameters],
            request.market if inputs.market else None,
            request.products[index] if inputs.terms and index is not None else None,
            request.schedule.dates if inputs.dates else None,
        ]

    return with_refusals(result, refusals, values_of, quiet=quiet)


def all_inputs(request: Request, market: bool) -> Inputs:
    return Inputs(tuple(input_fields(request.model)), market, terms=True, dates=True)


def bears_on_greeks(refusal: Refusal) -> bool:
    """Whether the refusal affects `Greeks`, whose only second derivative is gamma."""
    return refusal.order == 1 or refusal.inputs.market


def path_refusals(request: Request, scheme: Scheme) -> list[Refusal]:
    """Refusals for any payoff: the model's or the scheme's paths have no valid derivative."""
    process = process_of(known_values(request.model))
    refusals = process.refusals(request.sampling())
    drivers = Inputs(process.variance_parameters(), dates=True)
    for fault, applies in scheme.derivative_faults(process.dynamics()).items():
        reason = (
            f'scheme "{scheme.name}" has no valid pathwise derivative in time or in the parameters '
            f'of the variance, because {fault}: use scheme="ivi"'
        )
        refusals.append(Refusal(drivers, namespace(applies).any(applies), reason, raises=True))
    needs_spot = any(factor.needs_spot for factor in request.factors())
    return [refusal for refusal in refusals if needs_spot or not refusal.spot_only]


def payoff_refusals(request: Request, index: int, conditioning: bool) -> list[Refusal]:
    """Refusals for the position at `index`, from jumps and kinks that conditioning leaves."""
    members = request.positions[index].members()
    return [each for member in members for each in _own_refusals(request, member, conditioning)]


def _own_refusals(request: Request, contract: Contract[Any], conditioning: bool) -> list[Refusal]:
    traits = contract.traits()
    when: Any = True
    if traits.unsmoothed:
        cause = traits.unsmoothed
    elif not conditioning:
        cause = "conditioning, which would smooth it, is off"
    else:
        when, cause = _perfectly_correlated(request), "at |rho| = 1 nothing is left to smooth it"
    refusals, feels_market = [], traits.needs_spot or request.is_local()
    for flaw in contract.flaws():
        if flaw.order == JUMP and not traits.unsmoothed and _sees_drawn_dates(request, contract):
            when, cause = True, "a local vol or a cash dividend leaves only its last date smoothed"
        reason = (
            f"{('first', 'second')[flaw.order]} derivatives of the simulated {contract.label()} "
            f"are NaN{'' if flaw.in_spot else ', except in the market'}: its payoff {flaw.cause}, "
            f"and {cause}"
        )
        inputs = all_inputs(request, market=feels_market and flaw.in_spot)
        refusals.append(Refusal(inputs, when & flaw.when, reason, order=flaw.order + 1))
    return refusals


def _sees_drawn_dates(request: Request, contract: Contract[Any]) -> bool:
    has_earlier = contract.dates().shape[-1] > 1 and not isinstance(contract, ConditionsOnSurvival)
    return has_earlier and not request.scales_with_spot()


def shared_date_refusals(request: Request) -> list[Refusal]:
    """Refuses derivatives in the dates where two options' dates coincide, leaving a leg empty."""
    schedule = request.schedule
    columns = jax.tree.leaves(schedule.columns)
    are_merged = len(columns) > 1 or any(x.size > x.shape[-1] for x in columns)
    if not are_merged or not is_traced(schedule.dates):
        return []
    reason = "the derivative in a date that two listed options share is NaN: price them apart"
    return [
        Refusal(Inputs(dates=True), (schedule.dates[0, 1:] == schedule.dates[0, :-1]).any(), reason)
    ]


def dividend_refusals(request: Request, index: int) -> list[Refusal]:
    """Refuses second derivatives of a continuous barrier under cash dividends.

    Only `price` needs this: the gamma of `greeks` is then a second difference.
    """
    members = request.positions[index].members()
    factors, each = request.factors(), (member.traits() for member in members)
    when = any(x.kinks_at_drops and factors[x.factor].dividends is not None for x in each)
    reason = (
        "second derivatives of a continuous barrier are NaN under cash dividends, whose drops put "
        "a kink in each path's value: use greeks() for gamma"
    )
    return [Refusal(all_inputs(request, market=True), np.bool_(when), reason, order=2)]


def _perfectly_correlated(request: Request) -> Any:
    return (magnitude(request.process.dynamics().rho) == 1).any()
