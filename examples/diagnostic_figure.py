"""The diagnostic figure for a funnel: with a map, and below that, without."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm

from pymc_hug import HugHop, diagnose, sample
from pymc_hug.plots import plot_diagnostics


def main(draws, output):
    figure, rows = plt.subplots(2, 3, figsize=(12, 6.2), layout="constrained")
    with pm.Model() as model:
        pm.Normal("z", sigma=pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=3)
    reports = {}
    for axes, choice in zip(rows, ("auto", "none"), strict=True):
        idata = sample(draws, step=HugHop(model=model, reparameterize=choice), random_seed=1)
        reports[choice] = diagnose(idata)
        print(reports[choice])
        plot_diagnostics(idata, axes)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "diagnostics.png", dpi=80)
    return reports


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("build/figures"))
    main(**vars(parser.parse_args()))
