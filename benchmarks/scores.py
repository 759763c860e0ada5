"""The figures that every benchmark takes from a run."""

from collections.abc import Iterable
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pymc_hug

LIMIT = 4.5  # standard errors, within which a figure is right


def sample(step: Any, seed: int, **options: Any) -> Any:
    """Four chains in this process, with no output. Call it inside a model."""
    quiet = {"progressbar": False, "compute_convergence_checks": False, "quiet": True}
    return pm.sample(step=step, random_seed=seed, **{"chains": 4, "cores": 1} | quiet | options)


def sample_in_threads(step: Any, seed: int, **options: Any) -> Any:
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pymc_hug.sample(step=step, random_seed=seed, **quiet | options)


ENTRIES = {"pm.sample": sample, "pymc_hug.sample": sample_in_threads}


def parameters(idata: Any, names: Iterable[str]) -> np.ndarray:
    """Stack variables as (chain, draw, parameter)."""
    arrays = [idata.posterior[name].values for name in names]
    return np.concatenate([a.reshape(*a.shape[:2], -1) for a in arrays], axis=-1)


def statistic(name: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    """Apply one of ArviZ's diagnostics to each column of (chain, draw, parameter)."""
    dataset = xr.Dataset({"x": (("chain", "draw", "parameter"), np.atleast_3d(draws))})
    return getattr(az, name)(dataset, **options)["x"].values


def worst_ess(draws: np.ndarray) -> float:
    """The lowest bulk ESS of any parameter x, or of its distance from its median."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    return float(min(statistic("ess", draws).min(), statistic("ess", folded).min()))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def print_table(header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print a Markdown table, with numbers to three significant figures."""

    def cell(value: Any) -> str:
        if isinstance(value, float) and np.isnan(value):
            return ""
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
    print()
