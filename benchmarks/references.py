"""A run's moments against posteriordb's references, and its convergence."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scores, targets
from benchmarks.applied import CURVED
from pymc_hug import diagnose

LEVELS = np.array([0.025, 0.5, 0.975])
REFERENCES = {target.__name__: name for target, name in (targets.STANDARD | CURVED).items()}


def _path(name: str, statistic: str) -> Path:
    folder = targets.database() / "reference_posteriors" / "summary_statistics"
    return folder / statistic / statistic / f"{name}.json"


def exists(name: str) -> bool:
    path = _path(name, "mean_value")
    return path.exists() or Path(f"{path}.zip").exists()


def reference(name: str, statistic: str) -> dict[str, Any]:
    if (path := _path(name, statistic)).exists():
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


def _sizes(draws: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The ESS of being below each cut. One that no draw passes takes the least of the rest."""
    below = [(draws <= row).astype(float) for row in cuts]
    sizes = np.array([scores.statistic("ess", each, method="mean") for each in below])
    passed = np.array([np.ptp(each, axis=(0, 1)) > 0 for each in below])
    return np.where(passed, sizes, np.where(passed, sizes, draws[..., 0].size).min(axis=0))


def quantiles(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of each parameter at the `LEVELS`, and their ESS."""
    cuts = np.quantile(draws, LEVELS, axis=(0, 1))
    return cuts, _sizes(draws, cuts)


def quantile_error(draws: np.ndarray, cuts: np.ndarray, sizes: np.ndarray) -> float:
    """The largest in the share of draws below another run's quantiles, in joint standard errors."""
    shares = np.array([(draws <= row).mean(axis=(0, 1)) for row in cuts])
    # On this scale a share's variance does not depend on its value, so that tails are not skewed.
    gaps = 2 * (np.arcsin(np.sqrt(shares)) - np.arcsin(np.sqrt(LEVELS[:, None])))
    return float(np.abs(gaps / np.sqrt(1 / _sizes(draws, cuts) + 1 / sizes)).max())


def check(idata: Any, error: float) -> tuple[float, float, float, list[str]]:
    """The `error`, the largest R-hat and least bulk or tail ESS, ℓ's too, and the findings."""
    report = diagnose(idata)
    return (
        error,
        max(report.summary["largest_rhat"], report.summary["lp_rhat"]),
        min(report.summary["least_ess"], report.summary["lp_ess"]),
        [finding.name for finding in report.findings],
    )
