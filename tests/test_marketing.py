"""The recipe for pymc-marketing, which pins PyMC, and so has an environment of its own in CI."""

import numpy as np
import pandas as pd
import pytest

import pymc_hug
from pymc_hug import diagnose

pytestmark = pytest.mark.long
clv = pytest.importorskip("pymc_marketing.clv")


def test_it_predicts_from_our_result():
    from examples import marketing_lifetimes

    model, data = marketing_lifetimes.fit()
    assert model.idata.posterior.attrs["stop_reason"] == "target_ess"
    assert diagnose(model.idata).ok
    spend = model.expected_customer_spend(data).mean(("chain", "draw"))
    assert np.corrcoef(spend, data["monetary_value"])[0, 1] > 0.95
    assert float(model.expected_new_customer_spend().mean()) == pytest.approx(30, rel=0.1)


def test_a_media_mix_model_predicts_and_plots():
    mmm, rng = pytest.importorskip("pymc_marketing.mmm"), np.random.default_rng(0)
    weeks = pd.DataFrame(rng.gamma(2, size=(80, 2)), columns=["radio", "search"])
    sales = pd.Series(3 + np.tanh(weeks / 3) @ [2, 1] + rng.normal(0, 0.1, 80), name="y")
    weeks["date"] = pd.date_range("2024-01-01", periods=80, freq="W-MON")
    effects = {"adstock": mmm.GeometricAdstock(l_max=4), "saturation": mmm.LogisticSaturation()}
    model = mmm.MMM(date_column="date", channel_columns=["radio", "search"], **effects)
    with pymc_hug.as_default():
        model.fit(weeks, sales, random_seed=1)
    assert model.idata.posterior.attrs["stop_reason"] == "draws"
    longer = pymc_hug.extend(model.idata, 50, model=model.model)
    assert longer.posterior["mu"].shape == (4, 1050, 80)
    assert pymc_hug.log_marginal_likelihood(model.idata, model=model.model).standard_error < 0.1
    predicted = model.sample_posterior_predictive(weeks, extend_idata=True, random_seed=1)
    assert np.corrcoef(predicted["y"].mean("sample"), sales)[0, 1] > 0.9
    assert model.plot.posterior_predictive()[0].axes
