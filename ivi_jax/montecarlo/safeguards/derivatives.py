"""Which derivatives of a simulation autodiff would get wrong."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ivi_jax.checks.data import Tree, input_fields, is_traced, known_values, namespace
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
            [functools.reduce(_part, name.split("."), request.model) for name in inputs.parameters],
            request.market if inputs.market else None,
            request.products[index] if inputs.terms and index is not None else None,
            (request.schedule.dates, request.dividend_times()) if inputs.dates else None,
        ]

    return with_refusals(result, refusals, values_of, quiet=quiet)


def _part(whole: Any, name: str) -> Any:
    return whole[int(name)] if name.isdigit() else getattr(whole, name)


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
    needs_spot = any(asset.needs_spot for asset in request.assets())
    return [refusal for refusal in refusals if needs_spot or not refusal.spot_only]


def payoff_refusals(request: Request, index: int, conditioning: bool) -> list[Refusal]:
    """Refusals for the position at `index`, from jumps and kinks that conditioning leaves."""
    position = request.positions[index]
    kinds = zip(position.members(), position.stacked_members(), strict=True)
    each = (_own_refusals(request, x, conditioning, stack.is_spread()) for x, stack in kinds)
    return [refusal for own in each for refusal in own]


def _own_refusals(
    request: Request, contract: Contract[Any], conditioning: bool, is_spread: Any
) -> list[Refusal]:
    traits = contract.traits()
    when: Any = True
    if traits.unsmoothed:
        cause = traits.unsmoothed
    elif not conditioning:
        cause = "conditioning, which would smooth it, is off"
    else:
        when, cause = process_of(known_values(request.model)).unsmoothed()
        if is_traced(is_spread := known_values(is_spread)) or is_spread:
            when, cause = when | is_spread, "a spread leaves nothing to smooth it"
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
    survives = isinstance(contract.unwrapped(), ConditionsOnSurvival)
    has_earlier = contract.dates().shape[-1] > 1 and not survives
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


def kink_refusals(request: Request, index: int) -> list[Refusal]:
    """Refuses second derivatives where each path's value has a kink that no shock smooths.

    Only `price` needs this: the gamma of `greeks` is then a second difference.
    """
    members = request.positions[index].members()
    if any(member.unwrapped() is not member for member in members):
        cause = "a product on several assets are NaN, since one spot's passing another is a kink"
    elif request.dividend_times() and any(x.traits().kinks_at_drops for x in members):
        cause = (
            "a continuous barrier are NaN under cash dividends, whose drops put a kink in each "
            "path's value"
        )
    else:
        return []
    reason = f"second derivatives of {cause}: use greeks() for gamma"
    return [Refusal(all_inputs(request, market=True), np.True_, reason, order=2)]
