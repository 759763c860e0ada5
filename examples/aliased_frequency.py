"""Nearly regular observations leave three frequencies possible. Weigh them."""

import argparse
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_hug
from pymc_hug.plots import plot_modes


def main(output):
    rng = np.random.default_rng(0)
    days = np.arange(30) + rng.normal(0, 0.03, 30)
    with pm.Model():
        angle = 2 * np.pi * pm.Uniform("frequency", 0, 1.5) * days
        wave = pm.Normal("sine") * pm.math.sin(angle) + pm.Normal("cosine") * pm.math.cos(angle)
        pm.Normal("y", wave, 0.5, observed=rng.normal(np.sin(2 * np.pi * 0.23 * days), 0.5))
        idata = pymc_hug.sample(random_seed=1)
    print(report := pymc_hug.diagnose(idata))
    output.mkdir(parents=True, exist_ok=True)
    plot_modes(idata)[0].figure.savefig(output / "modes.png", dpi=80)
    return report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/figures"))
    main(**vars(parser.parse_args()))
