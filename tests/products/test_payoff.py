"""A user's own payoff: each Greek is right, or is NaN with the reason."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special, stats

import ivi_jax as ivi
from ivi_jax.checks.data import as_arrays
from ivi_jax.numerics.smoothness.operations import JUMP, KINK
from ivi_jax.products.base import contract_of
from tests.oracles.laws import true_greeks
from tests.support import CALL, KEY, MARKET, MODEL, assert_agrees, flat, over_keys

QUARTERS = np.arange(5) / 4
SMALL = {"paths": 2**14, "steps": 1}


def exact(product, steps):
    return true_greeks(MODEL, product, MARKET, steps)


def flaws(function, parameters=None):
    return contract_of(as_arrays(ivi.Payoff(function, QUARTERS, parameters))).flaws()


def of_spot(function):
    """`function` takes the spots, and the last one less the strike."""
    return lambda path: function(path.spot, path.spot[-1] - 100)


@jax.custom_jvp
def halved_slope(x):
    return x


halved_slope.defjvp(lambda primals, tangents: (primals[0], tangents[0] / 2))


def windows(s, start, operation):
    return lax.reduce_window(s, start, operation, (2,), (1,), "VALID").sum()


def delayed_sign(carry, spot):
    """The jump reaches the output only on the third turn."""
    return (carry[1], spot, jnp.sign(carry[0] - 100)), carry[2]


@pytest.mark.parametrize(
    ("function", "order", "named"),
    [
        (lambda s, x: jnp.where(x > 0, 1.0, 0.0), JUMP, "gt"),
        (lambda s, x: (s > 100).any(), JUMP, "gt"),
        (lambda s, x: jnp.floor(x), JUMP, "floor"),
        (lambda s, x: QUARTERS @ s[jnp.argsort(s)], JUMP, "sort"),
        (lambda s, x: s[lax.top_k(s[::-1], 1)[1][0]], JUMP, "top_k"),
        (lambda s, x: abs(x) / x, JUMP, "div"),
        (lambda s, x: x / jnp.sqrt(x * x), JUMP, "div"),
        (lambda s, x: x * lax.rsqrt(x * x), JUMP, "rsqrt"),
        (lambda s, x: jnp.arctan(x**-1), JUMP, "integer_pow"),
        (lambda s, x: (x * x) ** 0.1, JUMP, "pow"),
        (lambda s, x: jnp.sqrt(abs(x)), JUMP, "sqrt"),
        (lambda s, x: jnp.cbrt(x), JUMP, "cbrt"),
        (lambda s, x: jnp.log(x * x), JUMP, "log"),
        (lambda s, x: jnp.arcsin(jnp.sin(x)), JUMP, "asin"),
        (lambda s, x: jnp.arctan2(x, -1.0), JUMP, "atan2"),
        (lambda s, x: jnp.log(1j * x - 1).imag, JUMP, "complex"),
        (lambda s, x: windows(s, 1.0, lax.mul), JUMP, "reduce_window"),
        (lambda s, x: lax.stop_gradient(x), JUMP, "stop_gradient"),
        (lambda s, x: halved_slope(x), JUMP, "halved_slope"),
        (lambda s, x: nn.logsumexp(s, b=s - 100, return_sign=True)[1], JUMP, "sign"),
        (lambda s, x: lax.cond(x > 0, lambda: 1.0, lambda: 0.0), JUMP, "gt"),
        (lambda s, x: lax.while_loop(lambda c: c < 300, lambda c: c + s[-1], 0.0), JUMP, "lt"),
        (lambda s, x: lax.scan(delayed_sign, (0.0, 0.0, 0.0), s)[1].sum(), JUMP, "sign"),
        (lambda s, x: s.max(), KINK, "reduce_max"),
        (lambda s, x: nn.relu(x), KINK, "max"),
        (lambda s, x: jnp.clip(s, 90, 110).sum(), KINK, "max"),
        (lambda s, x: lax.top_k(jnp.append(x, 0), 1)[0][0], KINK, "top_k"),
        (lambda s, x: windows(s, -jnp.inf, lax.max), KINK, "reduce_window_max"),
        (lambda s, x: jnp.sqrt(x**2), KINK, "sqrt"),
        (lambda s, x: (x * x) ** 0.5, KINK, "pow"),
        (lambda s, x: jnp.linalg.norm(s - 100), KINK, "sqrt"),
        (lambda s, x: jnp.linalg.norm(jnp.diff(s[:2])), KINK, "sqrt"),
        (lambda s, x: jnp.linalg.norm(jnp.diff(s) * np.eye(4)[0]), KINK, "sqrt"),
        (lambda s, x: lax.scan(lambda c, y: (jnp.maximum(c, y), c), 0.0, s)[0], KINK, "max"),
        # JAX reuses the programs that its smooth functions have traced.
        (lambda s, x: special.ndtr(x) + abs(x), KINK, "abs"),
        (lambda s, x: nn.logsumexp(s) + s.max(), KINK, "reduce_max"),
    ],
)
def test_jumps_and_kinks_are_found_and_named(function, order, named):
    (flaw,) = flaws(of_spot(function))
    assert (flaw.order, flaw.in_spot) == (order, True)
    assert named in flaw.cause


@pytest.mark.parametrize(
    "function",
    [
        of_spot(lambda s, x: nn.softmax(s) @ s + nn.log_softmax(s)[0] + nn.logsumexp(s)),
        of_spot(lambda s, x: special.ndtr(x) + stats.norm.cdf(x, 1, 2) + stats.norm.logcdf(x)),
        of_spot(lambda s, x: jnp.log(nn.softplus(x)) + nn.sigmoid(x) + jnp.logaddexp(x, 0)),
        of_spot(lambda s, x: jnp.log(s).sum() + jnp.sqrt(s.mean()) + s.prod() ** 0.2 + jnp.var(s)),
        of_spot(lambda s, x: x / jnp.sqrt(x * x + 1) + 1 / (1 + jnp.exp(-x))),
        of_spot(lambda s, x: jnp.sqrt((jnp.diff(jnp.log(s)) ** 2).sum())),
        of_spot(lambda s, x: jnp.sqrt(252 * jnp.mean((s[1:] / s[:-1] - 1) ** 2))),
        of_spot(lambda s, x: jnp.log1p(s[1:] / s[:-1] - 1).sum() + windows(s, 0.0, lax.add)),
        of_spot(lambda s, x: jnp.sqrt(lax.scan(lambda c, y: (c + y, c), 0.0, s)[0])),
        of_spot(lambda s, x: lax.fori_loop(0, 4, lambda i, c: c + (i > 1) * s[i], 0.0)),
        lambda path: lax.cond(path.times[0] > 0, jnp.sum, jnp.prod, path.spot),
        lambda path: jnp.where(path.times > 0.7, nn.sigmoid(path.spot), 0).sum(),
        lambda path: jnp.sqrt(jnp.diff(path.integrated_variance) / jnp.diff(path.times)).sum(),
    ],
)
def test_smooth_functions_keep_their_greeks(function):
    assert all(
        flaw.when is not True for flaw in contract_of(ivi.Payoff(function, QUARTERS)).flaws()
    )


def test_a_verdict_can_rest_on_a_parameters_sign():
    def rounded(path, terms):
        return jnp.sqrt((path.spot[-1] + terms["shift"]) ** 2 + terms["floor"])

    assert not any(flaw.when for flaw in flaws(rounded, {"floor": 1.0, "shift": -100.0}))
    assert {x.order for x in flaws(rounded, {"floor": 0.0, "shift": -100.0}) if x.when} == {KINK}


def ramp(path, width):
    return jnp.clip((path.spot[-1] - 100) / width + 0.5, 0, 1)


def test_a_ramp_has_the_digitals_delta_until_too_few_paths_land_on_it():
    payoff = ivi.Payoff(ramp, [1.0], 1.0)
    with pytest.warns(ivi.IviWarning, match="second derivatives.*kink"):
        value, stderr = ivi.greeks(KEY, MODEL, payoff, MARKET, **SMALL)
    up, down = (exact(CALL.replace(strike=100 + shift), 1) for shift in (0.5, -0.5))
    assert_agrees((value.delta, stderr.delta), down.delta - up.delta, cap=2e-3)
    for width in (1e-2, 1e-6):  # About 5 paths land on the first, and none on the second.
        with pytest.warns(ivi.IviWarning) as caught:
            steep = ivi.greeks(KEY, MODEL, payoff.replace(parameters=width), MARKET, **SMALL)
        assert any("too few paths" in str(warning.message) for warning in caught)
        assert np.isfinite(steep.value.price)
        assert np.isnan(flat([part[1:] for part in steep])).all()


@pytest.mark.slow
def test_autodiff_of_price_is_guarded_too():
    def value(spot, width):
        payoff, market = ivi.Payoff(ramp, [1.0], width), MARKET.replace(spot=spot)
        return ivi.price(KEY, MODEL, payoff, market, **SMALL).value

    with pytest.warns(ivi.IviWarning, match="too few paths"):
        assert np.isnan(jax.grad(value)(100.0, 1e-6))
    slopes = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(100.0, jnp.array([1e-6, 1.0]))
    assert np.isnan(slopes).tolist() == [True, False]


def mixture(path, weights):
    """Smooth by its operations. Each weight switches one term on."""
    spot, variance = path.spot[-1], path.integrated_variance[-1]
    terms = {
        "constant": 7.0,
        "linear": spot,
        "return": nn.softplus(100 * (spot / path.spot[0] - 1)),
        "variance": jnp.sqrt(variance),
        "steep": nn.sigmoid(1e6 * (spot - 100)),
        "far and steep": nn.sigmoid(1e6 * (spot - 175)),
        "steep in variance": nn.sigmoid(1e9 * (variance - 0.04)),
        "sharp": nn.softplus(1e6 * (spot - 100)) / 1e6,
    }
    return sum(weights[name] * term for name, term in terms.items())


def greeks_of_mixture(*names):
    steep = ["steep", "far and steep", "steep in variance", "sharp"]
    weights = {x: float(x in names) for x in ["constant", "linear", "return", "variance", *steep]}
    payoff = ivi.Payoff(mixture, [0.0, 1.0], weights)
    return ivi.greeks(KEY, MODEL, payoff, MARKET, paths=2**17, steps=1)


@pytest.mark.parametrize("name", ["constant", "linear", "return", "variance"])
def test_greeks_that_are_truly_zero_survive(name):
    value, stderr = greeks_of_mixture(name)
    assert np.isfinite(flat(value)).all()
    truth = [np.exp(-0.01) if name == "linear" else 0.0, 0.0]
    assert_agrees(((value.delta, value.gamma), (stderr.delta, stderr.gamma)), truth, cap=1e-3)


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        (["steep"], []),
        (["steep", "linear"], []),
        (["far and steep"], []),
        (["steep in variance"], ["delta", "gamma", "rho"]),
        (["sharp"], ["delta", "vega", "theta", "rho"]),
    ],
    ids=str,
)
def test_what_a_steep_ramp_hides_is_nan(names, kept):
    with pytest.warns(ivi.IviWarning, match="too few paths"):
        value, _ = greeks_of_mixture(*names)
    finite = [name for name in value._fields[:-1] if np.isfinite(getattr(value, name))]
    assert finite == ["price", *kept]


@pytest.mark.slow
def test_a_jump_that_one_path_passes_is_not_given_a_delta_of_zero():
    options = {"paths": 2**20, "steps": 1}
    spot = ivi.simulate(KEY, MODEL, [1.0], MARKET, **options).spot
    payoff = ivi.Payoff(
        lambda path, level: nn.sigmoid(1e6 * (path.spot[-1] - level)), [1.0], spot.max() - 0.1
    )
    with pytest.warns(ivi.IviWarning, match="too few paths"):
        value, _ = ivi.greeks(KEY, MODEL, payoff, MARKET, **options)
    assert value.price > 0
    assert np.isnan(value.delta)


@pytest.mark.slow
@pytest.mark.parametrize("smoothness", ["kink", "smooth"])
def test_smoothness_overrules_the_reading_of_the_function_but_not_the_paths(smoothness):
    call = of_spot(lambda s, x: jnp.where(x > 0, x, 0))
    payoff = ivi.Payoff(call, [1.0], smoothness=smoothness)
    with pytest.warns(ivi.IviWarning, match="second derivatives"):
        value, stderr = ivi.greeks(KEY, MODEL, payoff, MARKET, **SMALL)
    assert np.isnan(value.gamma)
    assert_agrees((value.delta, stderr.delta), exact(CALL, 1).delta, cap=5e-3)


@pytest.mark.slow
def test_a_smoothed_digital_has_the_greeks_of_a_strip_of_digitals():
    payoff = ivi.Payoff(of_spot(lambda s, x: stats.norm.cdf(x / 5)), [1.0])
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    strip = exact(ivi.Digital(100 + 5 * nodes, 1.0), 2)
    truth = jax.tree.map(lambda x: x @ weights / weights.sum(), strip)
    estimate = ivi.greeks(KEY, MODEL, payoff, MARKET, steps=2)
    assert_agrees(estimate, truth, cap=0.02 * abs(flat(truth)) + 1e-3)


@pytest.mark.slow
def test_a_jump_in_the_variance_spares_the_markets_greeks():
    payoff = ivi.Payoff(lambda path: path.spot[-1] * (path.variance[-1] > 0.04), [1.0])
    with pytest.warns(ivi.IviWarning, match="except in the market.*jump"):
        value, _ = ivi.greeks(KEY, MODEL, payoff, MARKET, **SMALL)
    np.testing.assert_allclose([value.delta, value.gamma], [value.price / 100, 0], atol=1e-12)
    assert np.isnan(flat([value.vega, value.theta, value.model])).all()


def autocallable(path, times=None):
    above = nn.sigmoid((path.spot - 100) / 0.5).at[0].set(0)
    alive = jnp.cumprod(1 - above)
    called = above * jnp.append(1, alive[:-1])
    safe = nn.sigmoid((path.spot[-1] - 70) / 0.5)
    last = alive[-1] * (100 * safe + path.spot[-1] * (1 - safe))
    return (called * (100 + 8 * (path.times if times is None else times))).at[-1].add(last)


@pytest.mark.validation
def test_time_passing_leaves_the_autocallables_coupons_alone():
    payoff, options = ivi.Payoff(autocallable, QUARTERS, cashflows=True), {"steps": 8}
    value, stderr = ivi.greeks(KEY, MODEL, payoff, MARKET, **options)

    def difference(key):
        later, earlier = (
            ivi.price(
                key, MODEL, payoff.replace(times=times, parameters=QUARTERS), MARKET, **options
            )
            for times in (QUARTERS - shift * (QUARTERS > 0) for shift in (0.02, -0.02))
        )
        return (later.value - earlier.value) / 0.04

    bumped = over_keys(difference, 8)
    assert np.isfinite(flat(value)).all()
    assert_agrees((value.theta, np.hypot(stderr.theta, bumped.stderr)), bumped.value, cap=0.4)


@pytest.mark.slow
def test_theta_holds_the_contracts_times_and_their_gradient_moves_them():
    def accrual(path):
        return 8 * path.times[-1]

    def value(times):
        return ivi.price(KEY, MODEL, ivi.Payoff(accrual, times), MARKET, **SMALL).value

    theta = ivi.greeks(KEY, MODEL, ivi.Payoff(accrual, [2.0]), MARKET, **SMALL).value.theta
    discount = np.exp(-0.06)
    np.testing.assert_allclose(theta, 0.03 * 16 * discount)
    np.testing.assert_allclose(jax.grad(value)(jnp.array([2.0])), (8 - 0.03 * 16) * discount)


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (ivi.Payoff(3, [1.0]), "function must be"),
        (ivi.Payoff(lambda path: 1.0, [1.0, 2.0], cashflows=True), "one amount for each"),
    ],
)
def test_bad_terms_name_the_cause(payoff, message):
    with pytest.raises(ivi.InputError, match=message):
        ivi.price(KEY, MODEL, payoff, paths=10, steps=1)


@pytest.mark.slow
def test_a_users_payoff_has_greeks_up_to_its_smoothness():
    def call(path, strike):
        return jnp.stack([0 * strike, jnp.maximum(path.spot[-1] - strike, 0)])

    payoff = ivi.Payoff(call, [0.0, 1.0], 100.0, cashflows=True)
    with pytest.warns(ivi.IviWarning, match="second derivatives.*softplus"):
        value, stderr = ivi.greeks(KEY, MODEL, payoff, MARKET, steps=3)
    truth = flat(exact(CALL, 3))
    known = np.arange(11) != 2
    assert np.isnan(value.gamma)
    assert_agrees((flat(value)[known], flat(stderr)[known]), truth[known], cap=0.3)


def test_cash_flows_are_discounted_from_their_own_dates():
    coupons = ivi.Payoff(lambda path: jnp.array([1.0, 2.0]), [1.0, 3.0], cashflows=True)
    estimate = ivi.price(KEY, MODEL.variance, coupons, MARKET, paths=10, steps=1)
    np.testing.assert_allclose(estimate, [np.exp(-0.03) + 2 * np.exp(-0.09), 0], atol=1e-14)


def test_a_value_that_the_function_closes_over_is_checked_as_a_parameter_is():
    def value(strike, pays):
        payoff = ivi.Payoff(lambda path: pays(path.spot[-1] - strike), [1.0])
        return ivi.price(KEY, MODEL, payoff, paths=2**10, steps=2).value

    with pytest.warns(ivi.IviWarning, match="first derivatives of the simulated Payoff are NaN"):
        assert np.isnan(jax.grad(value)(1.0, lambda gain: gain > 0))
    assert jax.grad(value)(1.0, lambda gain: 3 * gain) == pytest.approx(-3)
