"""Fit one of pymc-marketing's models to simulated customers, with `pymc_hug.sample`."""

import numpy as np
import pandas as pd
from pymc_marketing import clv

import pymc_hug


def fit(customers=500):
    """Each customer's purchases are Gamma, with a rate that is Gamma too. Their mean is 30."""
    rng = np.random.default_rng(0)
    frequency, rates = 1 + rng.poisson(3, customers), rng.gamma(4, 1 / 15, customers)
    spend = rng.gamma(6 * frequency, 1 / (rates * frequency))
    columns = {"customer_id": range(customers), "frequency": frequency, "monetary_value": spend}
    data = pd.DataFrame(columns)
    model = clv.GammaGammaModel()
    with pymc_hug.as_default():
        model.fit(data=data, target_ess=400, random_seed=1)
    return model, data


if __name__ == "__main__":
    model, data = fit()
    print(pymc_hug.diagnose(model.idata))
    print(model.expected_customer_spend(data).mean(("chain", "draw")))
