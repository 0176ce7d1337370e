import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from ivi_jax.numerics import complex_plane
from ivi_jax.numerics.mills import mills, scalar_mills
from ivi_jax.runtime.fused_loops import holomorphic


@pytest.mark.parametrize(
    ("ours", "truth", "largest"),
    [
        (complex_plane.sqrt, mpmath.sqrt, 1e30),
        (complex_plane.reciprocal, lambda z: 1 / z, 1e15),
        (complex_plane.log1p, mpmath.log1p, 1e15),
        (complex_plane.exp, mpmath.exp, 80),
        (complex_plane.expm1, mpmath.expm1, 80),
    ],
    ids=["sqrt", "reciprocal", "log1p", "exp", "expm1"],
)
def test_complex_functions_are_as_exact_as_their_argument(ours, truth, largest, precision):
    random = np.random.default_rng(0)
    sizes = np.exp(random.uniform(np.log(1e-12), np.log(largest), 500))
    turns = np.r_[np.exp(2j * np.pi * random.uniform(size=480)), [1, 1j, -1, -1j] * 5]
    z = np.complex64(sizes * turns).astype(complex)
    (values,) = jax.jit(holomorphic(lambda z: [ours(z)], outputs=1))(z)
    with mpmath.workdps(40):
        exact = np.array([complex(truth(mpmath.mpc(x))) for x in z])
    rounded_angle = abs(z.imag) * np.exp(z.real.clip(max=80)) * (largest == 80)
    assert (abs(values - exact) <= 4 * np.finfo(precision).eps * (abs(exact) + rounded_angle)).all()


def test_the_exponential_overflows_and_underflows():
    values = complex_plane.real_exp(np.array([-np.inf, -1e4, 0, 1e4, np.inf, np.nan]))
    np.testing.assert_array_equal(values, [0, 0, 1, np.inf, np.inf, np.nan])


def test_a_holomorphic_kernel_has_the_derivatives_of_its_function():
    def function(a, b):
        return [complex_plane.log1p(a * b), complex_plane.sqrt(a) * complex_plane.expm1(b)]

    def plain(a, b):
        return [jnp.log1p(a * b), jnp.sqrt(a) * jnp.expm1(b)]

    def hessian(own):
        def value(x):
            first, second = own(x[0] + 1j * x[1], x[2] + np.array([2j, -0.5j]))
            return (first * second).imag.sum()

        return jax.jit(jax.hessian(value))(np.array([-0.3, 0.8, 0.4]))

    np.testing.assert_allclose(hessian(holomorphic(function, outputs=2)), hessian(plain), 1e-12)


def test_mills_ratio():
    points = np.r_[np.linspace(-3, 40, 200), 0, 1e3, 1e8]
    with mpmath.workdps(50):
        truth = [float(mpmath.ncdf(-d) / mpmath.npdf(d)) for d in points]
    np.testing.assert_allclose(mills(points), truth, 2e-15)
    np.testing.assert_allclose(list(map(scalar_mills, points)), truth, 2e-15)
