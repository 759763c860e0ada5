"""HugHop's moments against posteriordb's references. Exits with an error if a check fails."""

import argparse
import json
import sys
import zipfile
from typing import Any

import numpy as np

from benchmarks import scores, targets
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    seed, rows, passed = parser.parse_args().seed, [], True
    for target, name in targets.STANDARD.items():
        with target():
            idata = scores.sample(HugHop(), seed)
        draws = scores.parameters(idata, idata.posterior.data_vars)
        draws = np.dstack([draws, idata.sample_stats["lp"].values])
        ess, rhat = scores.statistic("ess", draws), scores.statistic("rhat", draws).max()
        error = largest_error(idata, name) if name else None
        passed &= bool((error or 0) <= 4.5 and rhat <= 1.02 and ess.min() >= 400)
        findings = ", ".join(finding.name for finding in diagnose(idata).findings)
        rows.append(
            [target.__name__, error or "", f"{rhat:.3f}", ess[:-1].min(), ess[-1], findings]
        )
    scores.print_table(["Target", "Largest error", "R-hat", "ESS", "ESS of lp", "Findings"], rows)
    sys.exit(0 if passed else "A check failed.")


if __name__ == "__main__":
    main()
