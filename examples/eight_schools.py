"""Sample Rubin's (1981) eight schools in its centred form, and check the result."""

import arviz as az
import pymc as pm

from pymc_hug import HugHop, diagnose

EFFECTS = [28, 8, -3, 7, -1, 1, 18, 12]
ERRORS = [15, 10, 16, 11, 9, 11, 10, 18]

if __name__ == "__main__":
    with pm.Model(coords={"school": list("ABCDEFGH")}):
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", mu, tau, dims="school")
        pm.Normal("y", theta, ERRORS, observed=EFFECTS, dims="school")
        idata = pm.sample(step=HugHop(), chains=4, random_seed=1)
    print(az.summary(idata, var_names=["mu", "tau", "theta"]))
    print(diagnose(idata))
