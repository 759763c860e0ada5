"""L-BFGS finds a summit within its evaluations, and claims none where there is none."""

import numpy as np
import pytest

from pymc_hug.core.metric import diagonal
from pymc_hug.kernels.lbfgs import maximise
from pymc_hug.runtime.callback import Callback
from pymc_hug.runtime.pointer import CALLS


def climbed(function, start, evaluations=60):
    model, start = Callback(function, len(start)), np.array(start, float)
    result = maximise(model.handle, start, diagonal(np.ones(start.size)), 1e-3, evaluations)
    assert model.counters[CALLS] <= evaluations
    return result


@pytest.mark.parametrize("seed", range(5))
def test_the_summit_of_a_skewed_density_is_reached_from_afar(seed):
    rng = np.random.default_rng(seed)
    shapes = rng.uniform(0.5, 5, 20)

    def log_gammas(x):
        return np.append(shapes @ x - np.exp(x).sum(), shapes - np.exp(x))

    x, lp, arrived = climbed(log_gammas, rng.uniform(-10, 3, 20))
    assert arrived
    np.testing.assert_allclose(x, np.log(shapes), atol=3e-3)
    assert lp == log_gammas(x)[0]


def test_a_step_past_a_wall_is_taken_back():
    x, _, arrived = climbed(lambda x: np.append(np.log(x) - 1e3 * x, 1 / x - 1e3) / 1e3, [0.5])
    assert arrived
    assert x == pytest.approx(1e-3, rel=2e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.append(x, 1.0),
        lambda x: np.append(np.minimum(x, 3), x < 3),
        lambda x: np.full(2, np.nan),
    ],
    ids=["slope", "plateau", "undefined"],
)
def test_no_summit(function):
    assert not climbed(function, [0.0], 20)[2]


def test_a_summit_that_is_hit_exactly_is_no_plateau():
    x, _, arrived = climbed(lambda x: np.append(-0.5 * (x - 20) ** 2, 20 - x), [19.5])
    assert x == 20
    assert arrived
