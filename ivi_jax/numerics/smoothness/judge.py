"""Whether a JAX function can have jumps or kinks, judged by the operations that it applies.

This is abstract interpretation of its jaxpr: each equation is run on `Facts` in place of arrays.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

from ivi_jax.checks.data import Array
from ivi_jax.numerics.smoothness import operations
from ivi_jax.numerics.smoothness.operations import JUMP, KINK, NO_FAULT, SMOOTH, Fault
from ivi_jax.numerics.smoothness.ranges import (
    ANY,
    POSITIVE,
    Range,
    range_after,
    range_of,
    signs_only,
    union,
)
from ivi_jax.numerics.smoothness.series import Series, is_positive, series_after

_BODIES = {
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
}


class Flaw(NamedTuple):
    """Where `when` is true, a payoff allows only `order` derivatives."""

    order: int
    cause: str  # In a message, this follows the words "its payoff".
    in_spot: bool = True  # If not, the market's Greeks do not feel it.
    when: Array | bool = True


JUMPING, KINKED = Flaw(JUMP, "has a jump"), Flaw(KINK, "has a kink")


class Facts(NamedTuple):
    """What is known of one array."""

    range: Range
    random: bool = False
    series: Series | None = None
    fault: Fault = NO_FAULT  # The worst jump or kink among the operations that made it.


def judge(program: Any, arguments: Sequence[Facts]) -> Fault:
    """The worst jump or kink that a closed jaxpr may have in its random arguments."""
    return _worst(_run(program, arguments, True))


def _worst(facts: Iterable[Facts]) -> Fault:
    return min((x.fault for x in facts), key=lambda fault: fault.order, default=NO_FAULT)


def _inheriting(facts: Facts, sources: Sequence[Facts]) -> Facts:
    random = facts.random or any(x.random for x in sources)
    steady = facts.range.steady or not random
    fault = _worst([*sources, facts]) if random else NO_FAULT
    return Facts(facts.range._replace(steady=steady), random, facts.series, fault)


def _either(*cases: Facts) -> Facts:
    return _inheriting(Facts(union(*(x.range for x in cases))), cases)


def _run(program: Any, arguments: Sequence[Facts], knows_callers: bool) -> list[Facts]:
    jaxpr = getattr(program, "jaxpr", program)
    constants = [Facts(range_of(constant)) for constant in getattr(program, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Facts]:
        return [Facts(range_of(x.val)) if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        results = _apply(equation, read(equation.invars), knows_callers)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, inputs: list[Facts], knows_callers: bool) -> list[Facts]:
    name, params = equation.primitive.name, equation.params
    if knows_callers and (bounds := operations.range_of_smooth_caller(equation)):
        return [_inheriting(Facts(bounds), inputs)] * len(equation.outvars)
    if name in _BODIES:
        return _call(name, params[_BODIES[name]], inputs, knows_callers)
    if name == "cond":
        branches = [_run(branch, inputs[1:], knows_callers) for branch in params["branches"]]
        return [_chosen_by(inputs[0], _either(*cases)) for cases in zip(*branches, strict=True)]
    if name == "scan":
        first, last = _carry_of(equation)
        slices = [x._replace(series=None) for x in inputs[last:]]
        return _loop(params["jaxpr"], inputs[:first], inputs[first:last], slices, knows_callers)
    if name == "while":
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = _loop(params["body_jaxpr"], inputs[first:last], inputs[last:], [], knows_callers)
        (goes_on,) = _run(params["cond_jaxpr"], [*inputs[:first], *carry], knows_callers)
        return [_chosen_by(goes_on, x) for x in carry]
    return [_primitive(equation, position, inputs) for position in range(len(equation.outvars))]


def _carry_of(scan: Any) -> tuple[int, int]:
    """Where a scan's carry starts and ends among its inputs.

    JAX's releases record that differently. In all, only what is scanned over loses an axis inside.
    """
    body = getattr(scan.params["jaxpr"], "jaxpr", scan.params["jaxpr"])
    last, carried = (
        sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))
        for outer, inner in ((scan.invars, body.invars), (scan.outvars, body.outvars))
    )
    return last - carried, last


def _chosen_by(choice: Facts, result: Facts) -> Facts:
    return _inheriting(result._replace(series=None), [choice])


def _call(name: str, body: Any, inputs: list[Facts], knows_callers: bool) -> list[Facts]:
    jaxpr = getattr(body, "jaxpr", body)
    if bounds := operations.range_of_smooth_function(jaxpr):
        return [_inheriting(Facts(bounds), inputs)] * len(jaxpr.outvars)
    is_from_jax = operations.is_from_jax(jaxpr)
    if name.startswith("custom_") and not is_from_jax:
        # Autodiff follows the rule, which need not be the slope of the body.
        rule = f"the {name.removesuffix('_call')} rule of {jaxpr.debug_info.func_name}"
        unknown = Facts(ANY, fault=operations.unknown(rule))
        return [_inheriting(unknown, inputs)] * len(jaxpr.outvars)
    # JAX caches its own functions with the traceback of whoever called them first.
    may_give_sign = jaxpr.debug_info.func_name in operations.LOGSUMEXP
    return _run(body, inputs, knows_callers and (may_give_sign or not is_from_jax))


def _loop(
    body: Any, constants: list[Facts], carry: list[Facts], slices: list[Facts], knows_callers: bool
) -> list[Facts]:
    """The fixed point: facts that hold after any number of turns. They only weaken, so it ends."""
    carry = [x._replace(series=None) for x in carry]
    while True:
        results = _run(body, [*constants, *carry, *slices], knows_callers)
        merged = [_either(old, new) for old, new in zip(carry, results, strict=False)]
        merged = [x._replace(range=signs_only(x.range)) for x in merged]
        if merged == carry:
            return [*carry, *(x._replace(series=None) for x in results[len(carry) :])]
        carry = merged


def _primitive(equation: Any, position: int, inputs: list[Facts]) -> Facts:
    ranges, series = [x.range for x in inputs], [x.series for x in inputs]
    bounds = range_after(equation, position, ranges)
    if is_positive(equation, series):
        bounds = POSITIVE
    fault = NO_FAULT
    if any(x.random for x in inputs):
        fault = operations.fault_of(equation, position, ranges, inputs[0].fault.order < SMOOTH)
    constants = [None if x.random else x.range for x in inputs]
    followed = None if position else series_after(equation, series, constants)
    return _inheriting(Facts(bounds, False, followed, fault), inputs)
