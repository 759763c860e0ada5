"""Neal's funnel as NUTS and as HugHop see it. Exactly, v ~ Normal(0, 3)."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

from pymc_hug import HugHop


def main(draws, output):
    with pm.Model():
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=9)
        options = {"draws": draws, "tune": draws, "chains": 4, "cores": 1, "random_seed": 1}
        runs = {
            "NUTS": pm.sample(nuts_sampler="pymc", **options),
            "HugHop": pm.sample(step=HugHop(), **options),
        }
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
    grid = np.linspace(-10, 10, 41)
    for ax, (name, idata), colour in zip(axes, runs.items(), ("C1", "C0"), strict=False):
        v, x = idata.posterior["v"].values.ravel(), idata.posterior["x"].values[..., 0].ravel()
        ax.plot(x, v, ".", ms=2, color=colour)
        ax.set(title=name, xlabel="x[0]", xlim=(-12, 12), ylim=(-10, 10))
        axes[2].stairs(*np.histogram(v, grid, density=True), orientation="horizontal", color=colour)
    axes[2].plot(stats.norm.pdf(grid, 0, 3), grid, "k:", label="exact")
    axes[2].set(title="The law of v", xlabel="density")
    axes[2].legend()
    axes[0].set_ylabel("v")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "funnel.png", dpi=90)
    return runs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("build/figures"))
    main(**vars(parser.parse_args()))
