"""Fit a Bambi model with varying intercepts to simulated data, with HugHop."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd

from pymc_hug import HugHop, diagnose


def fit():
    rng = np.random.default_rng(0)
    group, x = np.arange(120) % 12, rng.normal(size=120)
    y = 1 + 2 * x + rng.normal(0, 0.4, 12)[group] + rng.normal(size=120)
    model = bmb.Model("y ~ x + (1 | group)", pd.DataFrame({"y": y, "x": x, "group": group}))
    model.build()
    step = HugHop(model=model.backend.model)
    return model.fit(step=step, inference_method="pymc", chains=4, cores=1, random_seed=1)


if __name__ == "__main__":
    idata = fit()
    print(az.summary(idata, var_names=["Intercept", "x", "sigma"]))
    print(diagnose(idata))
