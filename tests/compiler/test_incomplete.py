"""The incomplete gamma and beta functions, their derivatives and the polygammas, against mpmath."""

import mpmath as mp
import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_hug.compiler.graph.shortening import shortened
from pymc_hug.compiler.math.incomplete import SHAPES
from tests.helpers import Compiled


def with_slopes(op, *columns):
    """The values, and then the derivatives in each argument."""
    x = pt.matrix(shape=np.shape(columns))
    (values,) = shortened([op(*(x[i] for i in range(len(columns))))], [x])
    function = Compiled(x, [values, pt.grad(values.sum(), x)])
    assert not function.foreign
    return function(np.array(columns)).reshape(1 + len(columns), -1)


def points(rng, n, low, high):
    """Shapes, and chances that reach far into both tails."""
    shapes = np.exp(rng.uniform(np.log(low), np.log(high), (2, n)))
    shapes[:, ::5] = np.ceil(shapes[:, ::5])  # A whole shape ends the fraction, but not its slope.
    tails = np.where(rng.random(n) < 0.5, rng.random(n), 10 ** rng.uniform(-30, 0, n))
    return *shapes, tails, rng.random(n) < 0.5


def errors(found, exact):
    return max(float(abs(a / b - 1)) for a, b in zip(found, exact, strict=True) if abs(b) > 1e-290)


def exact_gamma(a, x, upper):
    return mp.gammainc(a, *((x, mp.inf) if upper else (0, x)), regularized=True)


def beta_tail(a, b, x, upper):
    a, b, x = (b, a, 1 - x) if upper else (a, b, x)
    return x**a * (1 - x) ** b * mp.hyp2f1(a + b, 1, a + 1, x, maxterms=10**6) / (a * mp.beta(a, b))


def slope(function, at):
    step = at * mp.mpf(10) ** -15
    return (function(at + step) - function(at - step)) / (2 * step)


# Outside `SHAPES`, values are SciPy's, and derivatives are differences of those.
RANGES = [(*SHAPES, 2e-11, 2e-10), (1e-6, SHAPES[0], 1e-11, 1e-6), (SHAPES[1], 2e4, 1e-10, 1e-6)]


@pytest.mark.parametrize(("low", "high", "in_value", "in_slope"), RANGES)
def test_gamma(low, high, in_value, in_slope):
    a, _, tail, upper = points(np.random.default_rng(0), 150, low, high)
    x = np.where(upper, special.gammainccinv(a, tail), special.gammaincinv(a, tail))
    a, x = a[x > 1e-300], x[x > 1e-300]
    lower, complement = (with_slopes(op, a, x) for op in (pt.gammainc, pt.gammaincc))
    np.testing.assert_array_equal(lower[1:], -complement[1:])
    with mp.workdps(70):
        pairs = [(mp.mpf(p), mp.mpf(q)) for p, q in zip(a, x, strict=True)]
        for found, is_upper in ((lower, False), (complement, True)):
            assert errors(found[0], [exact_gamma(p, q, is_upper) for p, q in pairs]) < in_value
        exact = [slope(lambda s, q=q: exact_gamma(s, q, False), p) for p, q in pairs]
        assert errors(lower[1], exact) < in_slope
        densities = [q ** (p - 1) * mp.exp(-q) / mp.gamma(p) for p, q in pairs]
        assert errors(lower[2], densities) < 1e-9


@pytest.mark.parametrize(("low", "high", "in_value", "in_slope"), RANGES)
@pytest.mark.mostly_long(3)
def test_beta(low, high, in_value, in_slope):
    a, b, tail, upper = points(np.random.default_rng(1), 100, low, high)
    x = np.where(upper, special.betainccinv(a, b, tail), special.betaincinv(a, b, tail))
    a, b, x = (each[(x > 1e-300) & (x < 1)] for each in (a, b, x))
    found = with_slopes(pt.betainc, a, b, x)

    def exact(p, q, r):
        is_upper = r > (p + 1) / (p + q + 2)
        sign = 1 - 2 * is_upper
        value = is_upper + sign * beta_tail(p, q, r, is_upper)
        in_a = slope(lambda s: sign * beta_tail(s, q, r, is_upper), p)
        return value, in_a, slope(lambda s: sign * beta_tail(p, s, r, is_upper), q)

    with mp.workdps(50):
        expected = np.transpose([exact(*map(mp.mpf, each)) for each in zip(a, b, x, strict=True)])
        assert errors(found[0], expected[0]) < in_value
        assert max(errors(found[i], expected[i]) for i in (1, 2)) < in_slope


@pytest.mark.parametrize("copies", [1, 9])
def test_at_the_edges(copies):
    shapes, places = [-1, 0, 0.5, 3, 1e7, np.inf, np.nan], [-1, 0, 0.3, 1, 2, 1e200, np.inf, np.nan]
    a, b, x = (np.tile(each.ravel(), copies) for each in np.meshgrid(shapes, shapes, places))
    for name, columns in {"gammainc": (a, x), "gammaincc": (a, x), "betainc": (a, b, x)}.items():
        found = with_slopes(getattr(pt, name), *columns)
        np.testing.assert_allclose(found[0], getattr(special, name)(*columns), rtol=1e-13)
        assert not found[1, (x == 0) & (a == 3) & (b == 3)].any()


def test_one_number_gives_what_a_vector_does():
    for op, point in ((pt.gammainc, [2.5, 4.0]), (pt.betainc, [2.5, 0.7, 0.4])):
        alone, many = (with_slopes(op, *np.repeat(np.c_[point], n, axis=1)) for n in (1, 20))
        np.testing.assert_allclose(many, np.tile(alone, 20), rtol=1e-13)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_polygamma(n):
    rng = np.random.default_rng(n)
    x = np.r_[10 ** rng.uniform(-50, 50, 100), rng.uniform(0, 20, 100), -rng.uniform(0, 9, 50)]
    given = pt.vector(shape=x.shape)
    function = Compiled(given, [pt.polygamma(n, given) if n > 1 else pt.tri_gamma(given)])
    with mp.workdps(40):
        exact = [mp.polygamma(n, mp.mpf(each)) for each in x]
        assert errors(function(x)[:200], exact[:200]) < 4e-15
        assert errors(function(x)[200:], exact[200:]) < 1e-12
    assert not function.foreign
