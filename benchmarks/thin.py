"""ManifoldHug on thin posteriors: accuracy, speed beside its peers, and growth of cost."""

import time
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from benchmarks import constrained_hmc, samplers, scores, targets, timing
from benchmarks.speed_report import LEAST_ESS, Results, per_second
from pymc_hug import ManifoldHug, diagnose
from tests import models

# A function of the draws, its mean as sigma goes to zero, and half the last digit given.
KNOWN = {
    "curve": (lambda t: t**2, [0.45681, 1.10651], 5e-6),
    "linkage": (
        lambda p: p[..., ::2] ** 2 + p[..., 1::2] ** 2,
        [1, 0.721, 0.891, 0.810, 0.852, 0.836, 0.879, 1.134],
        5e-4,
    ),
    "network": (lambda w: w, 0, 0),
    "ridge": (lambda t: t[..., :5] ** 2, [0.5322, 0.6452, 1.7639, 1.0091, 1], 5e-5),
}
CHECKED = ["ridge 1e-2", "ridge 1e-3", "ridge 1e-4", "ridge 1e-3 false", "soil"]
CHECKED += ["curve 1e-4", "linkage 1e-4", "network 1e-2"]
TIMED = ["decay 1e-2", "decay 1e-3", "soil", "linkage 1e-2", "ridge 1e-3", "hidden_path 100"]


def free(idata: Any, model: pm.Model) -> np.ndarray:
    return scores.parameters(idata, [variable.name for variable in model.free_RVs])


def reference(name: str, model: pm.Model) -> tuple:
    """As in `KNOWN`. For any other model, first and second moments from a long run of NUTS."""
    if name in KNOWN:
        return KNOWN[name]

    def moments(x: np.ndarray) -> np.ndarray:
        return np.dstack([np.log(x), np.log(x) ** 2])

    run = samplers.nutpie_nuts(model, 2)
    values = moments(free(run(1, tune=2000, draws=10_000, target_accept=0.99), model))
    return moments, values.mean(axis=(0, 1)), scores.statistic("mcse", values)


def accuracy(seeds: range, output: Path) -> None:
    """The worst over the seeds: a moment's error in standard errors, and the ESS."""
    rows = []
    for target in CHECKED:
        model, cells = timing.build(target), []
        step, (function, mean, doubt) = (
            ManifoldHug(model=model),
            reference(target.split()[0], model),
        )
        for run in scores.ENTRIES.values():
            runs = [run(step, seed, model=model, cores=2) for seed in seeds]
            draws = [free(idata, model) for idata in runs]
            error = max(
                np.abs(
                    (v.mean(axis=(0, 1)) - mean) / np.hypot(scores.statistic("mcse", v), doubt)
                ).max()
                for v in map(function, draws)
            )
            findings = [finding.name for idata in runs for finding in diagnose(idata).findings]
            cells += [error, min(map(scores.worst_ess, draws)), ", ".join(sorted(findings))]
        rows.append([target, *cells])
    header = [[f"{entry}: error", "ESS", "Findings"] for entry in scores.ENTRIES]
    scores.print_table(["Target", *sum(header, [])], rows)


def speed(seeds: range, output: Path) -> None:
    path, names = output / "thin.jsonl", ["ManifoldHug", "pymc_hug.sample", "nutpie"]
    timing.collect(path, dict.fromkeys(TIMED, names), len(seeds), 30)
    results = Results(timing.read(path))
    results.table("ESS per second", per_second, names, TIMED)
    scores.print_table(
        ["Wait, s", *names], ([t, *(results.wait_cell(t, n) for n in names)] for t in TIMED)
    )
    least = (
        [t, *(min((r.get("ess", 0.0) for r in results.runs(t, n)), default="") for n in names)]
        for t in TIMED
    )
    scores.print_table(["Least ESS", *names], least)


def beside_mici(seeds: range, output: Path) -> None:
    """Mici samples the limit σ = 0, and its warm-up is not timed."""
    rows = []
    for target in (models.curve, targets.linkage):
        model, theirs = target(1e-4), np.divide(*constrained_hmc.run(target.__name__, seeds[0]))
        run = samplers.in_threads(model, 1, ManifoldHug)
        run(0, tune=60, draws=10)
        start, idata, end = time.perf_counter(), run(seeds[0]), time.perf_counter()
        ours = scores.worst_ess(free(idata, model)) / (end - start)
        rows.append([target.__name__, ours, theirs, ours / theirs])
    scores.print_table(["ESS per second", "ManifoldHug", "Mici", "Ratio"], rows)


def growth(seeds: range, output: Path) -> None:
    sigmas, ax, rows = 10.0 ** -np.arange(1, 7), plt.subplots(layout="constrained")[1], []
    for order in (2, 4):
        costs = []
        for model in map(models.curve, sigmas):
            step = ManifoldHug(model=model, order=order, rank=1, max_evals=100_000)
            score = samplers.score(scores.sample_in_threads(step, seeds[0]), ["t"])
            costs.append(score["gradients"] / score["ess"] if score["ess"] > LEAST_ESS else np.nan)
        ax.loglog(sigmas, costs, "o-", label=f"order {order}")
        rows.append([order, *costs, np.polyfit(np.log(sigmas), np.log(costs), 1)[0]])
    ax.set(xlabel="σ", ylabel="evaluations per effective draw", title="curve")
    ax.invert_xaxis()
    ax.legend()
    ax.figure.savefig(output / "thin.png", dpi=80)
    scores.print_table(["Order", *(f"{sigma:.0e}" for sigma in sigmas), "Slope"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, speed, growth, beside_mici)}
    parser = timing.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name in given.parts:
        parts[name](range(1, given.seeds + 1), given.output)


if __name__ == "__main__":
    main()
