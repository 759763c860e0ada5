"""The paper's numbered claims, and our two, on random non-quadratic constraints."""

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from pymc_hug import manifold
from pymc_hug.manifold import Geometry, hug, solve_ode
from tests.manifold.problems import Wavy, determinant, each_m

each_order = pytest.mark.parametrize("order", [2, 4])


@each_m
@each_order
def test_properties_1_2_and_4_volume_reversibility_and_speed(m, order):
    p = Wavy(m)
    volume = determinant(lambda x, v: hug(p.c, x, v, 0.3, 4, order), p.x, p.v)
    assert abs(volume) == pytest.approx(1, abs=1e-6)
    out = hug(p.c, p.x, p.v, 0.3, 10, order)
    back = hug(p.c, out.x[-1], -out.v[-1], 0.3, 10, order)
    assert_allclose([back.x, -back.v], [out.x[::-1], out.v[::-1]], atol=1e-11)
    assert_allclose(norm(out.v, axis=1), norm(p.v))


@each_m
def test_properties_3_and_5_components_and_lengths(m):
    p = Wavy(m)
    path = hug(p.c, p.x, p.v, 0.2, 8)
    for middle, before, after in zip(path.midpoints, path.v, path.v[1:], strict=False):
        at = Geometry(p.c, middle)
        assert_allclose(at.tangent(after), at.tangent(before), atol=1e-13)
        assert_allclose(at.normal(after), -at.normal(before), atol=1e-13)
        assert_allclose(before + after, 2 * at.tangent(before), atol=1e-13)
    for ends in (path.x[:-1], path.x[1:]):
        assert_allclose(norm(path.midpoints - ends, axis=1), 0.1 * norm(p.v))
    assert_allclose(norm(np.diff(path.midpoints, axis=0), axis=1), 0.2 * norm(p.v))


@each_m
@pytest.mark.parametrize("seed", range(5))
def test_property_6_bound(m, seed):
    p = Wavy(m, seed)
    deviation = hug(p.c, p.x, p.v, 0.1, 20).deviation[1:]
    bounds = [manifold.deviation_bound(0.1, k + 1, norm(p.v), p.beta, p.gamma) for k in range(20)]
    assert ((deviation > 0) & (deviation <= bounds)).all()
    assert manifold.deviation_bound(0.5, 3, 2.0, 4.0, 6.0) == (12 + 12) / 12


@each_m
def test_property_7_exact_when_hessians_are_multiples_of_the_identity(m):
    p, curvature = Wavy(m), np.linspace(0.1, 0.3, m)
    c = manifold.Constraint(
        lambda x: p.a @ x + curvature * (x @ x), lambda x: p.a + 2 * np.outer(curvature, x)
    )
    assert hug(c, p.x, p.v, 0.7, 50).deviation.max() < 1e-11


@each_m
def test_projectors_their_derivatives_and_the_lemma(m):
    p = Wavy(m)
    at, jacobian = Geometry(p.c, p.x), p.jacobian(p.x)
    normal, tangent = at.normal_projector(), at.tangent_projector()
    assert_allclose(at.pseudoinverse(), np.linalg.pinv(jacobian), atol=1e-13)
    assert_allclose(normal, np.linalg.pinv(jacobian) @ jacobian, atol=1e-13)
    assert_allclose([at.reflection() @ p.v, at.reflect(p.v)], [(tangent - normal) @ p.v] * 2)
    perpendicular, parallel = at.projector_derivatives(p.v)
    ahead, behind = (Geometry(p.c, p.x + h * p.v).normal_projector() for h in (1e-5, -1e-5))
    assert_allclose(perpendicular + parallel, (ahead - behind) / 2e-5, atol=1e-8)
    zeros = [tangent @ perpendicular, perpendicular @ normal, normal @ parallel, parallel @ tangent]
    assert_allclose(zeros, 0, atol=1e-13)


@each_m
def test_the_odes_four_properties(m):
    p, t = Wavy(m), np.linspace(0, 2, 9)
    out = solve_ode(p.c, p.x, p.v, t)
    assert determinant(lambda x, v: solve_ode(p.c, x, v, 0.3), p.x, p.v) == pytest.approx(
        1, abs=1e-6
    )
    assert_allclose(solve_ode(p.c, out.x[-1], -out.v[-1], t).x, out.x[::-1], atol=1e-9)
    assert_allclose(solve_ode(p.c, out.x[-1], out.v[-1], t - 2).x, out.x, atol=1e-9)
    assert_allclose(norm(out.v, axis=1), norm(p.v), atol=1e-10)
    assert_allclose([p.f(x) for x in out.x], [p.f(p.x)] * 9, atol=1e-10)


@each_m
def test_component_equations(m):
    p = Wavy(m)
    path, at = solve_ode(p.c, p.x, p.v, [-1e-4, 1e-4]), Geometry(p.c, p.x)
    along, across = at.tangent(p.v), at.normal(p.v)
    perp_along, par_along = at.projector_derivatives(along)
    perp_across, par_across = at.projector_derivatives(across)
    rates = [np.diff(part, axis=0)[0] / 2e-4 for part in (path.x, path.v_tangent, path.v_normal)]
    expected = [
        along,
        -par_across @ across - perp_along @ along,
        par_along @ across + perp_across @ along,
    ]
    assert_allclose(rates, expected, atol=1e-6)


@each_m
def test_first_order_consistency_and_second_order_convergence(m):
    p = Wavy(m)
    orders = manifold.convergence(p.c, p.x, p.v, 2.0 ** -np.arange(5, 9)).orders
    assert orders == pytest.approx(dict.fromkeys(orders, 2) | {"two_step": 3}, abs=0.15)


@each_m
def test_fourth_order(m):
    p = Wavy(m)
    orders = manifold.convergence(p.c, p.x, p.v, [1 / 4, 1 / 8, 1 / 16], 2, order=4).orders
    assert [orders[k] for k in ("x_error", "v_error", "deviation")] == pytest.approx(
        [4] * 3, abs=0.15
    )


@pytest.mark.parametrize("seed", range(3))
def test_first_integral_and_its_ceiling(seed):
    p = Wavy(1, seed)
    path = solve_ode(p.c, p.x, p.v, np.linspace(0, 10, 50))
    values = [manifold.first_integral(p.c, x, v) for x, v in zip(path.x, path.v, strict=True)]
    assert_allclose(values, values[0], rtol=1e-8)
    assert max(norm(p.jacobian(x)) for x in path.x) <= manifold.gradient_ceiling(p.c, p.x, p.v)


@pytest.mark.parametrize(("n", "m"), [(3, 1), (6, 1), (6, 4)])
def test_law_of_the_normal_fraction(n, m):
    v, h = np.random.default_rng(0).normal(size=(20_000, n)), np.array([0.3, 0.6, 0.9])
    expected = manifold.normal_fraction_cdf(h, n, m)
    seen = (norm(v[:, :m], axis=1) / norm(v, axis=1) <= h[:, None]).mean(axis=1)
    assert (np.abs(seen - expected) < 4.5 * np.sqrt(expected * (1 - expected) / len(v))).all()
    assert_allclose(manifold.normal_fraction_cdf(h, 3), h)
