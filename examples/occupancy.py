"""Which sites a species lives at, when a visit may miss it. Presence is a discrete variable."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_hug

OCCUPIED, DETECTED, VISITS = 0.6, 0.35, 4


def main(sites=400):
    rng = np.random.default_rng(0)
    sightings = rng.binomial(VISITS, DETECTED * (rng.random(sites) < OCCUPIED))
    with pm.Model():
        present = pm.Bernoulli("present", pm.Beta("occupied", 1, 1), shape=sites)
        pm.Binomial("y", VISITS, present * pm.Beta("detected", 1, 1), observed=sightings)
        pm.Deterministic("missed", present[sightings == 0].sum())
        return pymc_hug.sample(random_seed=1)


if __name__ == "__main__":
    idata = main()
    print(az.summary(idata, var_names=["occupied", "detected", "missed"]))
    print(pymc_hug.diagnose(idata))
