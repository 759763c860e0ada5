"""ManifoldHug on thin posteriors: accuracy, speed beside nutpie and Mici, and growth of cost."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from benchmarks import constrained_hmc, scores, targets
from pymc_hug import ManifoldHug

# A function of the draws, its mean as sigma goes to zero, and half the last digit given.
KNOWN = {
    "curve": (lambda t: t**2, [0.45681, 1.10651], 5e-6),
    "linkage": (
        lambda p: p[..., ::2] ** 2 + p[..., 1::2] ** 2,
        [1, 0.721, 0.891, 0.810, 0.852, 0.836, 0.879, 1.134],
        5e-4,
    ),
    "network": (lambda w: w, 0, 0),
}


def run(model: pm.Model, seed: int, **choice: Any) -> dict[str, Any]:
    """Seconds after warm-up are the share of sampling time that its evaluations took."""
    with model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        idata = scores.sample(choice.pop("step", None), seed, discard_tuned_samples=False, **choice)
    draws = scores.parameters(idata, [v.name for v in model.free_RVs])
    kept, tuning = (int(idata[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats"))
    ess, seconds = scores.worst_ess(draws), idata.posterior.attrs["sampling_time"]
    seconds *= kept / (kept + tuning)
    return {"idata": idata, "draws": draws, "ess": ess, "cost": kept / ess, "rate": ess / seconds}


def accuracy(name: str, model: pm.Model, sigma: float, result: dict[str, Any]) -> list:
    """The largest error of a moment, and that of the mean squared residual, in standard errors."""
    function, mean, rounding = KNOWN[name]
    values = function(result["draws"])
    # The known values are limits, from which the truth differs by terms of order sigma².
    error = np.hypot(scores.statistic("mcse", values), rounding + 3 * sigma**2)
    # Every free variable here is standard normal, so the rest of lp is the residuals'.
    draws, m = result["draws"], model.rvs_to_values[model["y"]].data.size
    constant = draws.shape[-1] * np.log(2 * np.pi) + m * np.log(2 * np.pi * sigma**2)
    lp = result["idata"].sample_stats["lp"].values
    square = (-2 * lp - (draws**2).sum(axis=-1) - constant) / m
    return [
        np.abs((values.mean(axis=(0, 1)) - mean) / error).max(),
        f"{square.mean():.3f} ± {scores.statistic('mcse', square).item():.3f}",
        f"{scores.statistic('rhat', result['draws']).max():.3f}",
        result["ess"],
    ]


def comparison(seeds: range) -> None:
    checks, speeds = [], []
    for target in targets.THIN:
        name, mici = target.__name__, np.nan
        if name != "network":
            mici = np.divide(*constrained_hmc.run(name, seeds[0]))
        for sigma in (1e-2, 1e-4):
            model = target(sigma)
            step = ManifoldHug(model=model)
            ours = [run(model, seed, step=step) for seed in seeds]
            theirs = [run(model, seed, nuts_sampler="nutpie") for seed in seeds]
            checks.append([name, sigma, *accuracy(name, model, sigma, ours[0])])
            rate, peer = (np.median([r["rate"] for r in runs]) for runs in (ours, theirs))
            ess = np.median([r["ess"] for r in theirs])
            speeds.append([name, sigma, rate, peer, ess, rate / peer, mici, rate / mici])
    scores.print_table(["Target", "σ", "Largest error", "Squared residual", "R-hat", "ESS"], checks)
    header = [
        "Target",
        "σ",
        "Ours, ESS/s",
        "nutpie, ESS/s",
        "Its ESS",
        "Ratio",
        "Mici, ESS/s",
        "Ratio",
    ]
    scores.print_table(header, speeds)


def growth(picture: Path) -> None:
    sigmas, ax, rows = 10.0 ** -np.arange(1, 7), plt.subplots(layout="constrained")[1], []
    for label, order in (("NUTS (nutpie)", None), ("order 2", 2), ("order 4", 4)):
        runs = []
        for model in map(targets.curve, sigmas):
            step = order and ManifoldHug(model=model, order=order, max_evals=100_000)
            runs.append(run(model, 1, **({"step": step} if step else {"nuts_sampler": "nutpie"})))
        cost, failed = (
            np.array(v) for v in zip(*((r["cost"], r["ess"] < 100) for r in runs), strict=True)
        )
        (line,) = ax.loglog(sigmas, cost, "o-", label=label)
        ax.loglog(
            sigmas[failed], cost[failed], "o", color=line.get_color(), markerfacecolor="white"
        )
        slope = np.polyfit(np.log(sigmas), np.log(cost), 1)[0]
        cells = ["fails" if bad else value for value, bad in zip(cost, failed, strict=True)]
        rows.append([label, *cells, "" if failed.any() else slope])
    ax.set(
        xlabel="σ", ylabel="evaluations per effective draw", title="curve; hollow: ESS under 100"
    )
    ax.invert_xaxis()
    ax.legend()
    ax.figure.savefig(picture, dpi=80)
    scores.print_table(
        ["Evaluations per effective draw", *(f"{s:.0e}" for s in sigmas), "Slope"], rows
    )


def size_row(size: int) -> list:
    model = targets.linkage(1e-2, size)
    step, point = ManifoldHug(model=model, rng=1), model.initial_point()
    seconds, evaluations, ess, peak = scores.profile(step, point, 1000, lambda at: at["p"].ravel())
    return [size, 1e6 * seconds / evaluations, seconds, ess, peak]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    comparison(range(1, arguments.seeds + 1))
    growth(arguments.output / "thin.png")
    header = ["Joints", "µs per evaluation", "Seconds for 1,000 draws", "ESS", "Peak MB"]
    scores.print_table(header, map(size_row, (8, 80)))


if __name__ == "__main__":
    main()
