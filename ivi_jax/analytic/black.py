"""Black's formula and its inverse."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ivi_jax.checks.data import Array, Numeric, as_array, is_traced, known_values
from ivi_jax.checks.errors import warn
from ivi_jax.checks.rules import (
    all_hold,
    enforce,
    nan_unless,
    non_negative,
    require_broadcastable,
    require_type,
)
from ivi_jax.market import Market, market_as_arrays, market_rules
from ivi_jax.numerics import lognormal
from ivi_jax.numerics.complex_plane import real_exp
from ivi_jax.numerics.mills import mills
from ivi_jax.products.base import contract_of, price_shape, product_as_arrays
from ivi_jax.products.european import European, TerminalOption
from ivi_jax.products.machinery.options import sign_of
from ivi_jax.runtime.fused_loops import in_one_loop, shared
from ivi_jax.runtime.jax_settings import usual_promotion
from ivi_jax.runtime.programs import SMALL_KERNELS, program

_ITERATIONS = 4
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_REASONS = (
    "the price is too low, below the option's intrinsic value",
    "the price is too low to tell from the option's intrinsic value, which is 0 out of the money. "
    "An out-of-the-money option and float64 keep the most digits of a time value",
    "the price is too high, at or above the discounted forward for a call or strike for a put",
    "at a maturity or a strike of 0, the price does not depend on the vol",
)


def black_price(vol: Numeric, option: European, market: Market = Market()) -> jax.Array:
    """The Black-Scholes price at `vol` (0.2 is 20%), which broadcasts with the option.

    Args:
        vol: A fraction a year, 0 or more.
        option: A `European`.
        market: The spot and the rates. By default a spot of 1, and no rates.

    Returns:
        Today's value in the spot's currency.

    Example:
        >>> print(round(float(ivi.black_price(0.2, ivi.European(100.0, 1.0), market)), 2))
        8.83
    """
    vol, option, market = _convert("vol", vol, option, market)
    enforce([non_negative("vol", known_values(vol))])
    return _black_price(vol, option, market)


def implied_vol(price: Numeric, option: European, market: Market = Market()) -> jax.Array:
    """The volatility at which `black_price` gives `price`.

    It is NaN, never 0, unless the price is above the intrinsic value and below the upper bound by
    more than rounding. A concrete NaN comes with a warning that says which it missed. An
    in-the-money price holds few digits of its time value, so prefer the out-of-the-money option.

    Args:
        price: Today's value in the spot's currency. It broadcasts with the option.
        option: A `European`.
        market: The spot and the rates. By default a spot of 1, and no rates.

    Returns:
        A fraction: 0.2 is 20%.

    Example:
        >>> print(round(float(ivi.implied_vol(8.83, ivi.European(100.0, 1.0), market)), 3))
        0.2
    """
    vol, failures = quiet_implied_vol(*_convert("price", price, option, market))
    known = known_values(failures)
    if not is_traced(known):
        for failed, reason in zip(np.asarray(known), _REASONS, strict=True):
            if failed.any():
                first = ", ".join(map(str, np.argwhere(failed)[0]))
                where = f" for {failed.sum()} of {failed.size} prices, first at [{first}]"
                warn(f"the implied vol is NaN{where if failed.ndim else ''}: {reason}")
    return vol


def _convert(name: str, value: Numeric, option: European, market: Market) -> tuple[Any, Any, Any]:
    require_type("option", option, European, "a European")
    value, converted = as_array(value, name), product_as_arrays(option)
    market = market_as_arrays(market)
    enforce(market_rules(known_values(market)))
    require_broadcastable(**{name: value.shape, "option": price_shape(converted)})
    return value, converted, market


@program()
def _black_price(vol: Array, option: TerminalOption, market: Market) -> Any:
    strike, maturity = option.strike, option.maturity
    # In units of the forward, the intrinsic value is the same to the last digit as in the inverse.
    forward = market.forward(maturity)
    out_of_the_money = jnp.where(strike >= forward, 1.0, -1.0)
    time_value = lognormal.vanilla(0.0, strike / forward, vol**2 * maturity, out_of_the_money)
    sign = sign_of(option.is_call)
    intrinsic = jnp.where(sign == out_of_the_money, 0.0, sign * (forward - strike))
    valid = all_hold(
        [non_negative("vol", vol), *contract_of(option).all_rules(), *market_rules(market)]
    )
    return nan_unless(
        valid,
        market.discount(maturity + contract_of(option).delay())
        * (intrinsic + forward * time_value),
    )


@program(options=SMALL_KERNELS)
def quiet_implied_vol(
    price: Array, option: TerminalOption, market: Market
) -> tuple[jax.Array, jax.Array]:
    """`implied_vol` of converted inputs, with no warning; and a stacked mask of each `_REASONS`."""
    strike, maturity = option.strike, option.maturity
    forward, sign = market.forward(maturity), sign_of(option.is_call)
    in_the_money = sign != jnp.where(strike >= forward, 1.0, -1.0)
    intrinsic = jnp.where(in_the_money, sign * (forward - strike), 0.0)
    time_value = price / market.discount(maturity + contract_of(option).delay()) - intrinsic
    precision, most = jnp.finfo(time_value.dtype), jnp.minimum(forward, strike)
    # The intrinsic value is only as exact as the forward and the strike themselves.
    rounding = jnp.where(intrinsic > 0, 16 * precision.eps * jnp.maximum(forward, strike), 0.0)
    least = rounding + precision.tiny * jnp.maximum(forward, strike)
    too_low = time_value <= least
    too_high = ~too_low & (time_value >= most * (1 - 4 * precision.eps) - rounding)
    below, certain = time_value < -rounding, (maturity == 0) | (strike == 0)
    failures = jnp.stack(jnp.broadcast_arrays(below, too_low & ~below, too_high)) & ~certain
    failures = jnp.concatenate([failures, jnp.broadcast_to(certain, too_low.shape)[None]])
    valid = all_hold([*contract_of(option).all_rules(), *market_rules(market)])
    solvable = valid & ~failures.any(0) & ~jnp.isnan(time_value)
    forward, strike = (jnp.where(solvable, level, 1.0) for level in (forward, strike))
    deviation = implied_deviation(
        jnp.where(solvable, time_value, 0.1) / (jnp.sqrt(forward) * jnp.sqrt(strike)),
        jnp.log(forward / strike),
        jnp.where(strike >= forward, 1.0, -1.0),
    )
    vol = deviation / jnp.sqrt(jnp.where(solvable, maturity, 1.0))
    return nan_unless(solvable, vol), failures


def _log_vega(h: jax.Array, t: jax.Array) -> jax.Array:
    """log(d value / d s) for `implied_deviation`: s = vol sqrt(T), h = |x| / s and t = s / 2."""
    return -(h * h + t * t) / 2 - _LOG_ROOT_TWO_PI


@in_one_loop
def _first_guess(value: jax.Array, x: jax.Array) -> list[jax.Array]:
    """A bound on s; the target, log(value) or log(upper bound - value); and 1 or -1 for which."""
    bound = real_exp(-abs(x) / 2)
    upper = value > bound / 2
    depth = shared(-jnp.log(jnp.where(upper, jnp.maximum(bound - value, bound * 1e-17), value)))
    root = shared(jnp.sqrt(depth + jnp.sqrt(jnp.maximum(depth**2 - x * x / 4, 0.0))))
    lower_start = jnp.maximum(abs(x) / root, math.sqrt(2 * math.pi) * value)
    return [jnp.where(upper, 2 * root, lower_start), -depth, 1 - 2 * upper.astype(x.dtype)]


@in_one_loop
def _halley_step(
    s: jax.Array, x: jax.Array, target: jax.Array, direction: jax.Array
) -> list[jax.Array]:
    inverse = shared(1 / s)
    h, t = abs(x) * inverse, s / 2
    inner, outer = mills(direction * (h - t)), mills(h + t)
    # The time value over its vega. The difference of two close Mills' ratios is by its series.
    close = (direction > 0) & (t < jnp.finfo(s.dtype).eps ** (1 / 3))
    ratio = jnp.where(close, s * (1 - h * (inner + outer) / 2), inner - direction * outer)
    miss = jnp.log(ratio) + _log_vega(h, t) - target
    bend = direction * ratio * inverse * (h * h - t * t) - 1
    return [s - direction * miss * ratio / jnp.maximum(1 - miss * bend / 2, 0.3)]


@jax.custom_jvp
@jax.jit
def implied_deviation(value: jax.Array, x: jax.Array, sign: jax.Array) -> jax.Array:
    """Solve for vol sqrt(T), given time value / sqrt(F K) and x = log(F / K).

    `sign` is that of the out-of-the-money option. Halley's method runs on the logarithm of the
    value, or of its distance to the upper bound, from a bound on the root.
    """
    start, *aim = _first_guess(value, x)
    return jax.lax.fori_loop(0, _ITERATIONS, lambda _, s: _halley_step(s, x, *aim)[0], start)


@usual_promotion()
def _implied_deviation_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (value, x, sign), (d_value, d_x, _) = primals, tangents
    s = implied_deviation(value, x, sign)
    h, t, slope = -sign * x / s, s / 2, jnp.zeros_like(s)
    if not isinstance(d_value, SymbolicZero):
        slope += d_value * jnp.exp(-_log_vega(h, t))
    if not isinstance(d_x, SymbolicZero):
        slope -= sign * (mills(h - t) + mills(h + t)) / 2 * d_x
    return s, slope


implied_deviation.defjvp(_implied_deviation_jvp, symbolic_zeros=True)
