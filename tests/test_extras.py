"""pymc-extras, which pins PyMC, and so shares pymc-marketing's environment in CI."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal

import pymc_hug
from tests.helpers import assert_agrees_with_pymc, assert_mean

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore")]
extras = pytest.importorskip("pymc_extras")


@pytest.mark.parametrize(("n_lags", "route"), [(1, "summed out"), (2, "Gibbs")])
def test_a_markov_chain_is_taken_from_its_own_step(n_lags, route):
    rng = np.random.default_rng(0)
    moves, y = rng.dirichlet([2, 2], (2,) * n_lags), rng.normal(0.5, 1, (2, 4))
    with pm.Model() as model:
        first = pm.Categorical.dist([0.3, 0.7])
        z = extras.DiscreteMarkovChain("z", P=moves, init_dist=first, n_lags=n_lags, shape=y.shape)
        pm.Normal("y", z, observed=y)
        drawn = pymc_hug.sample(random_seed=1).posterior["z"]
    assert drawn.attrs["sampled_by"] == route
    states = np.array(list(np.ndindex((2,) * y.size))).reshape(-1, *y.shape)
    logp = model.compile_logp(mode="FAST_COMPILE")
    weights = np.exp([logp({"z": each}) for each in states])
    assert_mean(drawn, np.average(states, axis=0, weights=weights))


def test_a_state_space_model_is_native_and_forecasts_from_our_result():
    from pymc_extras.statespace import BayesianSARIMAX

    y = signal.lfilter([1, 0.4], [1, -0.6], np.random.default_rng(0).normal(size=80))
    data = pd.DataFrame({"y": y}, pd.date_range("2000", periods=y.size, freq="MS"))
    process = BayesianSARIMAX(order=(1, 0, 1), verbose=False, mode="FAST_COMPILE")
    with pm.Model(coords=process.coords) as model:
        pm.Gamma("sigma_state", 2, 2)
        for name in ("ar_params", "ma_params"):
            pm.Uniform(name, -0.9, 0.9, dims=process.param_dims[name])
        process.build_statespace_graph(data)
        idata = pymc_hug.sample(random_seed=1)
    assert not assert_agrees_with_pymc(model, sizes=[0.5] * 3)
    assert pymc_hug.diagnose(idata).ok
    few = idata.sel(chain=[0], draw=slice(0, 39))
    smoothed = process.sample_conditional_posterior(few, random_seed=1, progressbar=False)
    seen = smoothed["smoothed_posterior_observed"].mean(("chain", "draw")).squeeze()
    np.testing.assert_allclose(seen, y, atol=0.01)
    ahead = process.forecast(few, data.index[-1], periods=30, random_seed=1, progressbar=False)
    assert float(ahead["forecast_observed"][:, :, 10:].std()) == pytest.approx(y.std(), rel=0.3)
