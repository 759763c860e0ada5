"""The recipe for pymc-marketing, which pins PyMC, and so has an environment of its own in CI."""

import numpy as np
import pytest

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
