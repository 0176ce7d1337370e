"""A local volatility's European prices, from its forward equation."""

from typing import Annotated, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ivi_jax.analytic.dupire import Frame, Lattice, all_at_the_forward, lattice_for
from ivi_jax.checks.data import Array, known_values
from ivi_jax.checks.rules import Rule, all_hold, enforce, nan_unless, require_type
from ivi_jax.market import Market, market_rules
from ivi_jax.models.base import model_rules
from ivi_jax.models.local_vol import LocalVol, shifted_vol
from ivi_jax.models.table import SpotTable, row_at
from ivi_jax.numerics.loops import lean_scan
from ivi_jax.products.base import contract_of, product_as_arrays
from ivi_jax.products.european import European, TerminalOption
from ivi_jax.products.machinery.options import sign_of
from ivi_jax.request.checked import checked_setting
from ivi_jax.request.slips import warn_of_slips
from ivi_jax.runtime.programs import SMALL_KERNELS, program

_LONGEST = 100.0
# The time grid is the same for all options, so the prices of separate calls lie on one surface.
_TIMES = np.r_[0.0, np.geomspace(1e-7, 1e-4, 60)[:-1], np.geomspace(1e-4, _LONGEST, 800)]


def pde_price(model: LocalVol, option: European, market: Market = Market()) -> jax.Array:
    """A `LocalVol` model's European prices, without noise, at any strikes and maturities.

    They are convex in the strike and, at a fixed strike / forward, rise with maturity. After the
    last expiry, the last local vol goes on. `implied_vol` turns them into a surface of vols.

    Args:
        model: A `LocalVol`.
        option: A `European`, whose fields may be arrays.
        market: The spot, the rates and any cash dividends. By default a spot of 1, and no rates.

    Returns:
        Today's value in the spot's currency, shaped like the option's fields.

    Example:
        >>> flat = ivi.LocalVol(ivi.SpotTable.of(lambda time, spot: 0.2, [1.0], centre=100.0))
        >>> print(round(float(ivi.pde_price(flat, ivi.European(100.0, 1.0), market)), 2))
        8.83
    """
    require_type("model", model, LocalVol, "a LocalVol (use price() or fourier_price() for others)")
    require_type("option", option, European, "a European (use price() for other products)")
    setting, terms = checked_setting(model, market), cast(TerminalOption, product_as_arrays(option))
    warn_of_slips(*setting)
    enforce([_in_reach(known_values(terms.maturity))])
    return _pde_price(*setting, terms)


def _in_reach(maturity: Array) -> Rule:
    return Rule("maturity", maturity, maturity <= _LONGEST, f"at most {_LONGEST:g} years")


@program(options=SMALL_KERNELS)
def chances_below(table: SpotTable, market: Market, times: Array) -> jax.Array:
    """P(S < each of the table's spots) at `times`: short steps that include the table's times."""
    lattice, lengths = lattice_for(table), jnp.diff(times, prepend=0.0)

    def step(masses: jax.Array, given: Any) -> tuple[jax.Array, jax.Array]:
        length, row, frame, at_end = given
        variances = lattice.local_variances(table, table.values[row] ** 2, frame)
        masses = lattice.advance(masses, length * variances)
        below = jnp.cumsum(jnp.maximum(masses, 0.0))
        return masses, jnp.interp(at_end.node_of(table.spots), lattice.edges[1:], below / below[-1])

    frames = Frame.between(market, times - lengths, times)
    # A step that ends on a dividend has not seen its drop.
    at_ends = Frame.at(market, times)._replace(paid=frames.paid)
    each = lengths, row_at(table, times - lengths / 2), frames, at_ends
    return jax.lax.scan(step, all_at_the_forward(), each)[1]


class Solution(NamedTuple):
    """The forward equation's solution: out-of-the-money prices / forward, by time and strike."""

    lattice: Lattice
    times: jax.Array
    time_values: Annotated[jax.Array, "time cell"]


@program(options=SMALL_KERNELS)
def solve_forward(table: SpotTable, market: Market) -> Solution:
    lattice = lattice_for(table)
    times = jnp.sort(jnp.concatenate([_TIMES, jnp.minimum(table.times, _LONGEST)]))
    middles = (times[1:] + times[:-1]) / 2

    def step(state: Any, given: Any) -> Any:
        (masses, earlier), (length, row, frame) = state, given
        variances = lattice.local_variances(table, table.values[row] ** 2, frame)
        masses = lattice.advance(masses, length * variances)
        values = lattice.time_values(masses)
        values = jnp.where(values >= earlier, values, earlier)
        return (masses, values), values

    start = all_at_the_forward()
    each = jnp.diff(times), row_at(table, middles), Frame.between(market, times[:-1], times[1:])
    history = lean_scan(step, (start, 0 * start), each)[1]
    return Solution(lattice, times, jnp.pad(history, ((1, 0), (0, 0))))


@program(options=SMALL_KERNELS)
def read_prices(solution: Solution, market: Market, option: TerminalOption) -> jax.Array:
    lattice, times, history = solution
    maturity, strike, sign = option.maturity, option.strike, sign_of(option.is_call)
    frame = Frame.at(market, maturity)
    later = jnp.clip(jnp.searchsorted(times, maturity), 1, len(times) - 1)
    share = (maturity - times[later - 1]) / (times[later] - times[later - 1])
    before, after = (lattice.read(history, frame, strike, sign < 0, later - k) for k in (1, 0))
    time_value = jnp.where(maturity > 0, before + share * (after - before), 0.0)
    # At the forward, the time value's slope is that of the call.
    is_out = sign == jnp.where(frame.node_of(strike) >= 1, 1, -1)
    intrinsic = jnp.where(is_out, 0.0, sign * (frame.forward * (1 - frame.paid) - strike))
    discount = market.discount(maturity + contract_of(option).delay())
    return jnp.asarray(discount * (intrinsic + time_value))


@program(options=SMALL_KERNELS)
def _pde_price(model: LocalVol, market: Market, option: TerminalOption) -> jax.Array:
    value = read_prices.function(solve_forward.function(shifted_vol(model), market), market, option)
    rules = [*model_rules(model), *market_rules(market), *contract_of(option).all_rules()]
    valid = all_hold([*rules, _in_reach(option.maturity)])
    return nan_unless(valid, value)
