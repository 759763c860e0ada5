"""Moments against posteriordb's references, and convergence, on the standard and curved targets.

Each cell is the worst over the seeds. Exits with an error if a check fails.
"""

import argparse
import json
import sys
import zipfile
from typing import Any

import numpy as np

from benchmarks import scores, targets
from benchmarks.applied import CURVED
from pymc_hug import HugHop, diagnose


def reference(name: str, statistic: str) -> dict[str, Any]:
    folder = targets.database() / "reference_posteriors" / "summary_statistics"
    path = folder / statistic / statistic / f"{name}.json"
    if path.exists():
        return json.loads(path.read_text())
    with zipfile.ZipFile(f"{path}.zip") as archive:
        return json.loads(archive.read(path.name))


def column(idata: Any, label: str) -> np.ndarray:
    """The draws for a label such as ``beta[1]``, which counts from one."""
    name, _, index = label.rstrip("]").partition("[")
    values = idata.posterior[name].values
    return values[:, :, int(index) - 1] if index else values


def largest_error(idata: Any, name: str) -> float:
    """Over first and second moments, in joint standard errors."""
    errors = []
    for power, statistic in ((1, "mean_value"), (2, "mean_squared_value")):
        known = reference(name, statistic)
        draws = np.stack([column(idata, label) for label in known["names"]], axis=-1) ** power
        error = np.hypot(scores.statistic("mcse", draws), known["mcse_mean"])
        errors.append((draws.mean(axis=(0, 1)) - known[statistic]) / error)
    return float(np.abs(errors).max())


def check(idata: Any, model: Any, name: str | None) -> tuple[float, float, float, set[str]]:
    """The largest error and R-hat, the least ESS, and the findings. ℓ counts as a parameter."""
    draws = scores.parameters(idata, [variable.name for variable in model.free_RVs])
    draws = np.dstack([draws, idata.sample_stats["lp"].values])
    return (
        largest_error(idata, name) if name else 0.0,
        scores.statistic("rhat", draws).max(),
        scores.statistic("ess", draws).min(),
        {finding.name for finding in diagnose(idata).findings},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, rows, passed = range(1, parser.parse_args().seeds + 1), [], True
    for target, name in (targets.STANDARD | CURVED).items():
        model, cells = target(), []
        step = HugHop(model=model)
        for run in scores.ENTRIES.values():
            checks = [check(run(step, seed, model=model), model, name) for seed in seeds]
            errors, rhats, sizes, findings = zip(*checks, strict=True)
            passed &= bool(max(errors) <= 4.5 and max(rhats) <= 1.02 and min(sizes) >= 400)
            flagged = ", ".join(sorted(set.union(*findings)))
            flagged += f" ({sum(map(bool, findings))})" * bool(flagged)
            cells += [max(errors) or "", f"{max(rhats):.3f}", min(sizes), flagged]
        rows.append([target.__name__, *cells])
    header = [[f"{entry}: error", "R-hat", "ESS", "Findings"] for entry in scores.ENTRIES]
    scores.print_table(["Target", *sum(header, [])], rows)
    sys.exit(0 if passed else "A check failed.")


if __name__ == "__main__":
    main()
