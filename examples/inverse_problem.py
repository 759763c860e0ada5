"""A drug's three rates, its volume and the assay's noise, from 24 precise concentrations.

After an injection, the amounts in blood (a) and tissue (b) follow
a' = -(k_out + k_in) a + k_back b and b' = k_in a - k_back b. The simulated measurements of
a / volume begin when the fast exchange is over, so they fix only one height and one rate of decay.
That leaves a surface of solutions, on which only the prior decides.

NUTS runs too, for comparison, and takes some minutes.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_hug import ManifoldHug, diagnose, sample

HOURS = np.linspace(24, 70, 24)


def log_concentration(k_out, k_in, k_back, volume):
    """The ODE's solution, a sum of two exponentials."""
    total = k_out + k_in + k_back
    gap = np.sqrt(total**2 - 4 * k_out * k_back)
    fast, slow = (total + gap) / 2, (total - gap) / 2
    blood = (fast - k_back) * np.exp(-fast * HOURS) + (k_back - slow) * np.exp(-slow * HOURS)
    return np.log(blood / (gap * volume))


def main(draws, output):
    noise = np.random.default_rng(0).normal(0, 1e-3, HOURS.size)
    measured = np.exp(log_concentration(0.3, 0.8, 0.5, 1.0) + noise)
    with pm.Model():
        rates = [pm.LogNormal(name, -0.5, 0.5) for name in ("k_out", "k_in", "k_back")]
        mean = log_concentration(*rates, pm.LogNormal("volume", 0, 0.5))
        pm.LogNormal("y", mean, pm.HalfNormal("sigma", 0.1), observed=measured)
        ours = sample(step=ManifoldHug(), random_seed=1)
        print(diagnose(ours))
        # A short run is only a preview, so it cuts NUTS's trees short, in early tuning too.
        step = pm.NUTS() if draws >= 1000 else pm.NUTS(max_treedepth=2, early_max_treedepth=2)
        nuts = pm.sample(draws, tune=draws, step=step, chains=4, cores=1, random_seed=1)
    figure, axes = plt.subplots(
        1, 2, figsize=(9, 3.6), sharex=True, sharey=True, layout="constrained"
    )
    for ax, idata, title in zip(axes, (ours, nuts), ("ManifoldHug", "NUTS"), strict=True):
        for chain in range(4):
            ax.plot(idata.posterior["k_in"][chain], idata.posterior["k_back"][chain], ".", ms=3)
        ax.set(title=f"{title}, four chains", xlabel="rate into tissue", ylabel="rate back")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "inverse_problem.png", dpi=90)
    return ours


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("build/figures"))
    main(**vars(parser.parse_args()))
