"""One analysis from end to end: does a response level off as the dose rises?

It checks the prior, fits two models, checks their predictions, and compares them by leave-one-out
cross-validation and by a Bayes factor. The data are simulated, with one dose far from the rest.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_hug

RNG = np.random.default_rng(0)
DOSE = np.append(np.sort(RNG.uniform(0, 2, 24)), 3.0)
RESPONSE = RNG.normal(1 + 2 * DOSE - 0.4 * DOSE**2, 0.4)
GRID = np.linspace(0, 3.2, 40)
WIDTHS = np.geomspace(0.03, 300, 9)  # of the prior on the bend


def build(width=None):
    """A straight line, or with a `width`, one that bends."""
    with pm.Model() as model:
        dose = pm.Data("dose", DOSE)
        mean = pm.Normal("level", 0, 2) + pm.Normal("slope", 0, 2) * dose
        if width:
            mean += pm.Normal("bend", 0, width) * dose**2
        pm.Normal("response", mean, pm.HalfNormal("noise"), observed=RESPONSE, shape=dose.shape)
    return model


def fit(model):
    idata = pymc_hug.sample(model=model, random_seed=1, progressbar=False, quiet=True)
    evidence = pymc_hug.log_marginal_likelihood(idata, model=model, random_seed=1)
    # Importance sampling cannot leave the far dose out, so `reloo` fits the model without it.
    loo = az.reloo(pymc_hug.sampling_wrapper(idata, model=model))
    return idata, evidence, loo.elpd_loo if az.__version__ < "1" else loo.elpd


def show_band(ax, draws, title):
    low, middle, high = np.quantile(draws.values.reshape(-1, GRID.size), [0.05, 0.5, 0.95], axis=0)
    ax.fill_between(GRID, low, high, alpha=0.3, label="90% of predictions")
    ax.plot(GRID, middle)
    ax.plot(DOSE, RESPONSE, "k.", label="data")
    ax.set(xlabel="dose", ylabel="response", title=title)


def main(output):
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
    line, curve = build(), build(0.5)
    (line_fit, line_evidence, line_loo), (curve_fit, evidence, loo) = fit(line), fit(curve)
    print(pymc_hug.diagnose(curve_fit), evidence, sep="\n")

    for model in (line, curve):
        pm.set_data({"dose": GRID}, model=model)
    prior = pymc_hug.sample_prior_predictive(model=curve, random_seed=1)
    show_band(axes[0, 0], prior["prior_predictive"]["response"], "The prior of the curve")
    axes[0, 0].legend()
    for ax, model, idata, title in (
        (axes[0, 1], line, line_fit, "The line, fitted"),
        (axes[1, 0], curve, curve_fit, "The curve, fitted"),
    ):
        new = pymc_hug.sample_posterior_predictive(idata, model, predictions=True, random_seed=1)
        show_band(ax, new["predictions"]["response"], title)

    _, evidences, loos = zip(*(fit(build(width)) for width in WIDTHS), strict=True)
    log_factors = np.array([each.estimate for each in evidences]) - line_evidence.estimate
    gains = np.array(loos) - line_loo
    axes[1, 1].semilogx(WIDTHS, log_factors, "o-", label="log Bayes factor")
    axes[1, 1].semilogx(WIDTHS, gains, "s-", label="gain in LOO")
    axes[1, 1].axhline(0, color="0.6", linewidth=1)
    axes[1, 1].set(xlabel="width of the prior on the bend", title="The curve against the line")
    axes[1, 1].legend()
    print(f"log Bayes factor {evidence.estimate - line_evidence.estimate:.2f}")
    print(f"gain in LOO {loo - line_loo:.2f}")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "analysis.png", dpi=80)
    return log_factors, gains


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/figures"))
    main(**vars(parser.parse_args()))
