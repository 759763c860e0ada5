"""The diagnostic figure for a healthy run, above that for Neal's funnel."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm

from pymc_hug import HugHop, diagnose
from pymc_hug.plots import plot_diagnostics


def main(draws, output):
    figure, rows = plt.subplots(2, 3, figsize=(12, 6.2), layout="constrained")
    for axes, centred in zip(rows, (False, True), strict=True):
        with pm.Model():
            scale = pm.math.exp(pm.Normal("v", 0, 3) / 2)
            pm.StudentT("z", nu=30, sigma=scale if centred else 1, shape=3)
            idata = pm.sample(draws, step=HugHop(), chains=4, cores=1, random_seed=1)
        print(diagnose(idata))
        plot_diagnostics(idata, axes)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "diagnostics.png", dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("build/figures"))
    main(**vars(parser.parse_args()))
