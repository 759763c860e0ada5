"""Linking: which back end runs what, and that nothing stale is used."""

import logging

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_hug import HugHop
from pymc_hug.compiler.foreign import ForeignFunction
from pymc_hug.compiler.function import Function
from pymc_hug.runtime.pointer import FAILURES, GRADIENT_ONLY, WANTED, evaluate, values_at
from tests.helpers import Compiled, PythonOp, advance, target_of


@pytest.mark.parametrize("mode", [None, "NUMBA", "FAST_COMPILE"])
def test_current_values_reach_the_function_and_survive_pickling(mode):
    x, other, shared = pt.vector(shape=(2,)), pt.lscalar("k"), pytensor.shared(np.ones((3, 2)))
    function = Function([x], [shared @ x + other], [other], compile_kwargs={"mode": mode})

    def value(function, x, other, k):
        instance = function.instance({x: np.ones(2), other: k})
        assert bool(instance.callbacks) == (mode == "FAST_COMPILE")
        return instance.rows(np.array([[1.0, 2.0]]))[0].tolist()

    assert value(function, x, other, 1) == [4, 4, 4]
    shared.set_value(np.arange(4.0).reshape(2, 2).T, borrow=True)
    assert value(function, x, other, 2) == [6, 9]
    assert value(*cloudpickle.loads(cloudpickle.dumps((function, x, other))), 2) == [6, 9]
    shared.get_value(borrow=True)[0, 0] = 10
    assert value(function, x, other, 2) == [16, 9]


def test_data_that_change_at_every_draw_are_linked_only_once_more():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=2), observed=pm.Data("data", np.zeros(2)))
        step = HugHop(rng=1)
    point, programs, logp = advance(step, model.initial_point(), 2)[0], set(), model.compile_logp()
    for value in range(1, 5):
        pm.set_data({"data": np.full(2, float(value))}, model=model)
        point, (stats,) = step.step(point)
        programs.add(step._run.contexts[0].target.instance.program)
        assert stats["lp"] == pytest.approx(logp(point))
    assert len(programs) == 1


def test_an_exception_in_compiled_code_is_a_counted_failure():
    x = pt.vector(shape=(1,))
    function, out = Compiled(x, [pytensor.raise_op.Assert()(x, x[0] > 0)]), np.empty(1)
    assert [evaluate(function.handle, np.full(1, v), out) for v in (1.0, -1.0, 2.0)] == [1, 0, 1]
    assert (out[0], function.counters[FAILURES]) == (2, 1)


def test_a_shape_that_depends_on_values_sends_the_whole_graph_to_numba():
    x = pt.vector(shape=(3,))
    function = Compiled(x, [x[x > 0].cumsum().sum()])
    assert [part.label for part in function.foreign] == ["the whole graph"]
    assert [function(v)[0] for v in ([1.0, 2.0, 4.0], [1.0, -2.0, 4.0], [-1.0] * 3)] == [11, 6, 0]


@pytest.mark.parametrize(
    ("part", "label"),
    [
        (lambda x: pt.linalg.svd(x, compute_uv=False), "SVD in 'slow'"),
        (lambda x: x[x > 0].cumsum(), " in 'slow'"),
    ],
)
def test_the_user_is_told_what_numba_runs_before_the_wait(part, label, caplog, monkeypatch):
    monkeypatch.setattr(ForeignFunction, "compiled", property(lambda self: 1 / 0))
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        pm.Potential("slow", part(pm.Normal("x", 1, shape=(2, 3))))
        with pytest.raises(ZeroDivisionError):
            HugHop()
    assert "leaves these parts of the model to Numba" in caplog.text
    assert label in caplog.text
    assert "'x'" not in caplog.text


def test_data_of_unequal_lengths_are_refused():
    with pm.Model():
        mean = pm.Normal("x") * pm.Data("a", np.ones(3))
        pm.Normal("y", mean + pm.Data("b", np.ones(3)), observed=pm.Data("c", np.ones(3)))
        step = HugHop()
        pm.set_data({"a": np.ones(1)})
        with pytest.raises(ValueError, match="do not match"):
            target_of(step)


def test_a_bounce_gets_the_gradient_alone():
    rng = np.random.default_rng(0)
    with pm.Model():
        logit = rng.normal(size=(3000, 3)) @ pm.Normal("b", shape=3)
        pm.Bernoulli("y", logit_p=logit, observed=rng.random(3000) < 0.5)
        target = target_of(HugHop())
    whole = target.evaluate(x := rng.normal(size=3))
    target.handle[WANTED] = GRADIENT_ONLY
    np.testing.assert_allclose(target.evaluate(x), [0, *whole[1:]], rtol=1e-12)


@pytest.mark.filterwarnings("ignore:Numba cannot compile")
def test_an_arc_gets_the_value_alone():
    slopes = []
    with pm.Model():
        dear = PythonOp(np.sin, lambda x: slopes.append(1) or np.cos(x))
        pm.Potential("p", dear(pm.Normal("x", shape=3)).sum())
        target = target_of(HugHop())
    points = np.random.default_rng(0).normal(size=(5, 3))
    expected = [target.evaluate(x)[0] for x in points]
    slopes.clear()
    np.testing.assert_allclose(values_at(target.handle, points), expected, rtol=1e-14)
    assert not slopes


@pytest.mark.filterwarnings("ignore:Numba cannot compile")
def test_differences_stand_in_for_a_gradient_and_are_counted():
    with pm.Model():
        walled = PythonOp(lambda x: np.where(x <= 1, np.sin(x), -np.inf))
        pm.Potential("p", walled(pm.Flat("x", shape=3)).sum())
        target = target_of(HugHop())
    x = np.array([-300.0, 0.0, 1.0])
    np.testing.assert_allclose(target.evaluate(x)[1:], [np.cos(-300), 1, 0], atol=1e-3)
    assert target.counters.tolist() == [4, 0, 0]
