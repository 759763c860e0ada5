"""Whole runs on graphs that the back end must not take at face value."""

import math

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from scipy import stats

from pymc_hug import HugHop, diagnose
from pymc_hug.compiler.function import Function, SecondEntry
from pymc_hug.runtime import pointer
from tests.helpers import (
    Compiled,
    PythonOp,
    advance,
    assert_shares,
    both_entries,
    python,
    sample_in_threads,
    target_of,
)

pytestmark = pytest.mark.filterwarnings("ignore:Numba cannot compile")


def strict_root(calls):
    """A square root that raises below zero, as its derivative does."""

    def root(x):
        calls.append(np.min(x))
        return np.vectorize(math.sqrt)(x)

    return PythonOp(root, lambda x: 0.5 / root(x))


def guarded_twice(x, root):
    value = root(x)
    return pytensor.ifelse(x > 0, value / 2, x) + pytensor.ifelse(x <= 0, -x, value / 2)


GUARDS = {
    "plain": lambda x, root: pytensor.ifelse(x > 0, root(x), 0 * x),
    "second branch": lambda x, root: pytensor.ifelse(x <= 0, 0 * x, root(x)),
    "nested": lambda x, root: pytensor.ifelse(
        x > 0, pytensor.ifelse(root(x) > 1, root(root(x) - 1 + 1e-9) * 0 + root(x), root(x)), 0 * x
    ),
    "twice": guarded_twice,
    "vector": lambda x, root: pytensor.ifelse(x > 0, root(x * np.ones(3)), pt.zeros(3)).mean(),
}


@pytest.mark.parametrize("guard", GUARDS)
def test_a_branch_that_is_not_taken_is_not_run_nor_is_its_derivative(guard):
    calls = []
    with pm.Model():
        pm.Potential("p", GUARDS[guard](pm.Flat("x", initval=4.0), strict_root(calls)))
        target = target_of(HugHop())
    np.testing.assert_allclose(target.evaluate(np.array([4.0])), [2, 0.25])
    np.testing.assert_array_equal(target.evaluate(np.array([-4.0])), [0, 0])
    assert min(calls) > 0


def test_the_mass_beyond_a_guard_is_sampled():
    with pm.Model():
        x = pm.Normal("x", initval=1.0)
        pm.Normal(
            "y", pm.Deterministic("root", GUARDS["plain"](x, strict_root([]))), 1e4, observed=0
        )
        idata = sample_in_threads(None)
    assert_shares(stats.norm.cdf(idata.posterior["x"]))
    np.testing.assert_allclose(idata.posterior["root"] ** 2, np.maximum(idata.posterior["x"], 0))


UPGRADE = [ps.upgrade_to_float] if pytensor.__version__ < "3" else []


class DoubledSum(CumOp):
    def perform(self, node, inputs, outputs):
        outputs[0][0] = 2 * np.cumsum(inputs[0])


class DoubledExp(ps.Exp):
    def impl(self, x):
        return 2 * np.exp(x)


@pytest.mark.parametrize(
    ("op", "expected"),
    [(DoubledSum(axis=0), np.cumsum), (Elemwise(DoubledExp(*UPGRADE)), np.exp)],
    ids=["perform", "impl"],
)
def test_a_subclass_keeps_its_own_code(op, expected):
    x, point = pt.vector(shape=(3,)), np.array([1.0, 2.0, 4.0])
    np.testing.assert_allclose(Compiled(x, [pt.log(op(x))])(point), np.log(2 * expected(point)))


@pytest.mark.long
def test_deterministics_whose_shapes_vary_are_named():
    with pm.Model():
        x = pm.Normal("x", shape=4)
        pm.Deterministic("above", x[x > 0])
        pm.Deterministic("below", x[x <= 0])  # Together they always have four entries.
        with pytest.raises(ValueError, match="'above' changed its shape"):
            sample_in_threads(None, draws=50)


def test_a_deterministic_keeps_integers_that_a_double_cannot_hold():
    with pm.Model():
        pm.Deterministic("power", 3 ** pm.DiscreteUniform("k", 30, 39))
        posterior = sample_in_threads(None, draws=30).posterior
    np.testing.assert_array_equal(posterior["power"], 3 ** posterior["k"])
    assert posterior["k"].max() == 39


def test_a_log_density_with_such_integers_is_refused_or_flagged():
    with pm.Model():
        pm.Normal("y", 3 ** pm.Poisson("k", 30) % 10, 5, observed=3)
        with pytest.raises(ValueError, match=r"reaches 2\*\*53"):
            sample_in_threads(HugHop(discrete=True, init="none"), initvals={"k": 36})
        assert "failures" in [each.name for each in diagnose(sample_in_threads(None)).findings]


@pytest.mark.long
def test_a_part_that_is_left_to_numba_checks_its_indices():
    x, z = pt.vector(shape=(1,)), pt.vector(shape=(4,))
    # Adding a float to integers has no rule.
    terms = pt.zeros((4, 3), "int64")[np.arange(4), z.astype("int64")].inc(1.0) > 0
    function = Function([x], [x], second=SecondEntry(pt.zeros(4), z, [terms]))
    instance = function.instance({x: np.ones(1)})
    handle = instance.handle.copy()
    handle[pointer.ADDRESS] = instance.program.row_address
    instance.rows(np.ones((1, 1)))
    found = instance.rows(np.array([[0.0, 2, 1, -1]]), handle, 12)
    np.testing.assert_array_equal(found.reshape(4, 3), np.eye(3)[[0, 2, 1, -1]])
    for label in (3, -4, 10**7):
        with pytest.raises(FloatingPointError):
            instance.rows(np.array([[0.0, 2, 1, label]]), handle, 12)


def shares_model():
    shares = np.random.default_rng(0).dirichlet([20, 30, 50], 50)
    with pm.Model() as model:
        pm.Dirichlet("y", pm.Gamma("a", 2, 0.05, shape=3), observed=pm.Data("seen", shares))
    return model, np.floor(shares * 100) / 100


def waits_model():
    with pm.Model() as model:
        seen = pm.Data("seen", [0.5, 1.0, 2.0])
        pm.Gamma("y", pm.Data("shape", 1.0), pm.LogNormal("a"), observed=seen)
    return model, [0.0, 1.0, 2.0]


@both_entries
@pytest.mark.parametrize("build", [shares_model, waits_model])
@pytest.mark.mostly_long(2)
def test_a_term_that_was_chosen_for_old_data_is_chosen_again(build, run):
    model, new = build()
    step = HugHop(model=model)
    pm.set_data({"seen": new}, model=model)
    idata = run(step, model=model, draws=5, tune=20)
    point = {"a_log__": np.log(idata.posterior["a"].values[0, -1])}
    assert idata.sample_stats["lp"][0, -1] == pytest.approx(model.compile_logp()(point))


def test_so_it_is_in_the_middle_of_a_chain():
    model, new = shares_model()
    step = HugHop(model=model, rng=1)
    point = advance(step, model.initial_point(), 3)[0]
    pm.set_data({"seen": new}, model=model)
    point, found = advance(step, point, 1)
    assert found["lp"][0] == pytest.approx(model.compile_logp()(point))


@pytest.mark.parametrize("shapes", [(3, 0.2), (0.1, 0.1)])
def test_a_small_shape_keeps_the_mass_that_rounds_to_the_edge(shapes):
    with pm.Model():
        pm.Beta("x", *shapes)
        idata = sample_in_threads(None, idata_kwargs={"include_transformed": True})
    odds = np.exp(idata.posterior["x_logodds__"])
    assert_shares(stats.beta(*shapes[::-1]).cdf(1 / (1 + odds)))
    assert diagnose(idata).ok


@pytest.mark.long
def test_named_dimensions_can_be_imported_after_a_fit():
    code = """
import pymc as pm, pymc_hug
with pm.Model():
    pm.Normal("x", shape=2)
    pymc_hug.sample(5, tune=5, quiet=True)
import pymc.dims
with pm.Model(coords={"i": range(3)}):
    pymc.dims.HalfNormal("x", dims="i")
    print(pymc_hug.sample(5, tune=5, quiet=True).posterior["x"].shape)
"""
    assert python("-c", code).strip() == "(4, 5, 3)"
