import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_hug.model.function import CompiledFunction
from pymc_hug.runtime.pointer import FAILURES, evaluate


@pytest.mark.parametrize("options", [None, {"mode": "FAST_COMPILE"}], ids=["native", "callback"])
def test_current_values_reach_the_function_and_survive_pickling(options):
    x, other, shared = pt.vector(shape=(2,)), pt.lscalar("k"), pytensor.shared(np.ones((3, 2)))
    function = CompiledFunction(x, [shared @ x + other], [other], compile_kwargs=options)
    assert (function.callback is None) == (options is None)
    assert function.refresh({"k": 1})
    assert function(np.array([1.0, 2.0])).tolist() == [4, 4, 4]
    assert not function.refresh({"k": 1})
    shared.set_value(np.arange(4.0).reshape(2, 2).T, borrow=True)
    for each in (function, cloudpickle.loads(cloudpickle.dumps(function))):
        assert each.refresh({"k": 2})
        assert each(np.array([1.0, 2.0])).tolist() == [6, 9]


def test_an_exception_in_compiled_code_is_a_counted_failure():
    x = pt.vector(shape=(1,))
    function = CompiledFunction(x, [pytensor.raise_op.Assert()(x, x[0] > 0)])
    out = np.empty(1)
    assert [evaluate(function.handle, np.full(1, v), out) for v in (1.0, -1.0, 2.0)] == [1, 0, 1]
    assert (out[0], function.counters[FAILURES]) == (2, 1)
