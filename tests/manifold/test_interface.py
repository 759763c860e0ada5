import tracemalloc

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import DOP853

from pymc_hug import manifold
from pymc_hug.manifold import Constraint, hug, solve_ode
from tests.manifold.problems import ELLIPSE, Wavy, each_m

C = ELLIPSE.constraint
SPHERE = Constraint(lambda x: x @ x - 1, lambda x: 2 * x)


@each_m
def test_three_kinds_of_constraint_agree(m):
    p = Wavy(m)
    compiled = Constraint.from_pytensor(lambda x: p.a @ x + p.b @ pt.sin(p.w @ x), p.n)
    for c, tolerance in ((compiled, 1e-12), (Constraint(p.f), 1e-7)):
        assert_allclose(c.hvp(p.x, p.v), p.hvp(p.x, p.v), atol=tolerance)
        assert_allclose(hug(c, p.x, p.v, 0.1, 9).x, hug(p.c, p.x, p.v, 0.1, 9).x, atol=tolerance)


@pytest.mark.parametrize("order", [2, 4])
def test_batches_and_thinning_are_views_of_the_full_run(order):
    p, bounces = Wavy(2), {2: 1, 4: 10}[order]
    batch = hug(p.c, p.x, [p.v, -2 * p.v], 0.1, 10, order, thin=4)
    full = hug(p.c, p.x, -2 * p.v, 0.1, 10, order)
    for name in ("x", "v", "deviation"):
        assert_array_equal(getattr(batch, name)[1], getattr(full, name)[[0, 4, 8, 10]])
    assert_allclose(batch.t, [0, 0.4, 0.8, 1.0])
    assert_array_equal(batch.midpoints[1, -bounces:], full.midpoints[-bounces:])
    assert batch.max_distance[1] == pytest.approx(np.linalg.norm(full.x - p.x, axis=1).max())


@pytest.mark.parametrize("convert", [list, tuple, np.array, np.float32, np.float64])
def test_inputs_are_converted_and_never_changed(convert):
    def spoiling(x):
        x *= [1, 2]
        return -x @ x

    x0, v0 = convert([1, 0]), convert([1, 2])
    assert_allclose(
        hug(Constraint(spoiling), x0, v0, 0.5, 3).x, hug(C, [1.0, 0], [1.0, 2], 0.5, 3).x
    )
    assert_allclose(
        solve_ode(C, x0, v0, convert([0, 1])).x, solve_ode(C, [1, 0], [1, 2], [0, 1.0]).x
    )
    assert (list(x0), list(v0)) == ([1, 0], [1, 2])


def test_stepping_forms_no_square_matrix():
    x = np.ones(50_000)
    hug(SPHERE, [1, 0], [0, 1], 0.1, 1)
    tracemalloc.start()
    deviation = hug(SPHERE, x, np.cos(np.arange(x.size)), 0.1, 20, thin=20).deviation
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * x.nbytes
    assert deviation.max() < 1e-7


def test_explore_covers_an_ellipsoid_and_goes_round_an_ellipse():
    weights = np.array([1.0, 4, 3])
    c = Constraint(lambda x: weights @ x**2, lambda x: 2 * weights * x)
    path = manifold.explore(c, [1, 0, 0], 0.05, 10_000, rng=0)
    landmarks = np.random.default_rng(0).normal(size=(100, 3))
    landmarks /= np.sqrt(landmarks**2 @ weights)[:, None]
    assert np.linalg.norm(landmarks[:, None] - path.x, axis=2).min(axis=1).max() < 0.1
    assert path.deviation.max() < 0.01
    x = manifold.explore(C, [1, 0], 0.05, 300, rng=0).x
    assert np.ptp(np.unwrap(np.arctan2(x[:, 1], x[:, 0]))) > 5 * np.pi


def test_explore_refreshes_when_the_normal_part_grows():
    options = {"refresh_every": 1000, "rng": 0}
    runs = [
        manifold.explore(C, [1, 0], 0.3, 50, max_normal_fraction=f, **options) for f in (0.1, 0.99)
    ]
    assert_array_equal(runs[1].x, hug(C, [1, 0], runs[1].v[0], 0.3, 50).x)
    assert not np.allclose(runs[0].x, runs[1].x)


def test_project_and_minimize():
    assert_allclose(manifold.project(SPHERE, [30, 40]), [0.6, 0.8])
    assert_allclose(manifold.project(C, [0, 2], level=-1), [0, 0.5])
    best = manifold.minimize(SPHERE, lambda x: x @ [1, 2, 2], [1, 1, 1], rng=0)
    assert_allclose([best.value, *best.x], [-3, -1 / 3, -2 / 3, -2 / 3], atol=1e-6)


KINKED = Constraint(lambda x: max(x[0], 0) ** 2 * (1 + x[1] ** 2))
ROOTED = Constraint(lambda x: x[1] + 0 * np.sqrt(x[0]), lambda x: [0, 1])


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hug(C, [0, 0], [1, 0], 0.1, 3), r"step 0.*rank-deficient at x = \[0., 0.\]"),
        (
            lambda: hug(KINKED, [0.1, 0], [-1, 0], 0.5, 3),
            r"step 1\. .*rank-deficient at x = \[-0.15",
        ),
        (lambda: hug(Constraint(lambda x: [x @ x, 3 * x @ x]), [1, 2, 3], [1, 0, 0], 1, 1), "rank"),
        (lambda: hug(ROOTED, [0.25, 0], [-1, 0], 0.1, 9), "step 3.*f is not finite"),
        (lambda: solve_ode(ROOTED, [0.25, 0], [-1, 0], 1), "stopped at t = .*not finite"),
        (lambda: hug(Constraint(lambda x: x), [1, 0], [0, 1], 0.1, 3), "m = 2 .* n = 2"),
        (lambda: hug(C, [1, 0], [0, 1, 0], 0.1, 3), "shape"),
        (lambda: hug(C, [np.nan, 0], [0, 1], 0.1, 3), "x0 must be finite"),
        (lambda: hug(C, [1, 0], [0, 1], 0, 3), "step_size"),
        (lambda: hug(C, [1, 0], [0, 1], 0.1, 3, order=3), "order"),
        (lambda: hug(Constraint(C.f, lambda x: x[:, None]), [1, 0], [0, 1], 0.1, 3), "shape"),
        (lambda: hug(Constraint(C.f, lambda x: -2 * x), [1, 0], [0, 1], 0.1, 3), "inconsistent"),
        (lambda: solve_ode(Constraint(C.f, C.jacobian, lambda x, w: w), [1, 0], [0, 1], 1), "hvp"),
        (lambda: manifold.first_integral(Wavy(2).c, np.ones(5), np.ones(5)), "m = 1 only"),
        (lambda: manifold.convergence(C, [1, 0], [0, 1], [0.1]), "two different"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_failures_of_other_kinds():
    with pytest.raises(RuntimeError, match="projection"):
        manifold.project(SPHERE, [1, 2], level=-2)
    with pytest.raises(RuntimeError, match="ODE solver failed"):
        solve_ode(C, [1, 0], [0, 1], 1, method=Failing)
    with pytest.raises(MemoryError, match="GB.*thin"):
        hug(C, [1, 0], [0, 1], 0.1, 10**12)
    with pytest.raises(KeyError, match="step 1"):
        hug(
            Constraint(lambda x: x[1] + {True: 0}[x[0] < 1.05], lambda x: [0, 1]),
            [1, 0],
            [1, 0],
            0.1,
            3,
        )


class Failing(DOP853):
    def _step_impl(self):
        return False, "Out of steps."
