"""Fit a Bambi model with varying intercepts to simulated data, with `pymc_hug.sample`."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd

import pymc_hug


def fit():
    rng = np.random.default_rng(0)
    group, x = np.arange(120) % 12, rng.normal(size=120)
    y = 1 + 2 * x + rng.normal(0, 0.4, 12)[group] + rng.normal(size=120)
    model = bmb.Model("y ~ x + (1 | group)", pd.DataFrame({"y": y, "x": x, "group": group}))
    with pymc_hug.as_default():
        return model, model.fit(target_ess=400, random_seed=1)


if __name__ == "__main__":
    model, idata = fit()
    print(az.summary(idata, var_names=["Intercept", "x", "sigma"]))
    print(pymc_hug.diagnose(idata))
