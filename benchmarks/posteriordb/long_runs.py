"""Quantiles from a long run of nutpie, where posteriordb has no moments or they are unreliable."""

from typing import Any

import numpy as np

from benchmarks import CORES, OUTPUT, references, samplers, scores
from benchmarks.posteriordb import POSTERIORS

_FOLDER = OUTPUT / "references"  # They depend on no build of ours.
# Its lengths have inverse-gamma tails and its heights Student's, so their squares have no variance.
HEAVY_TAILED = ("mcycle_gp-accel_gp",)
_CORRELATED = "rstan_downloads-prophet"
_STARTS = {  # From the default ones, chains never leave or have no gradient.
    "mcycle_gp-accel_gp": {"sdgp_sigma_1": 0.5},
    "lsat_data-lsat_model": {"beta": 1.0},
}
_USUAL = {"tune": 1000, "draws": 2500, "target_accept": 0.95}
_SHORTER = {  # where 1,000 draws take minutes
    "ovarian-logistic_regression_rhs": {"tune": 500, "draws": 2000, "target_accept": 0.9},
}


def is_needed(name: str) -> bool:
    return name in HEAVY_TAILED or not references.exists(name)


def reference(name: str) -> dict[str, np.ndarray]:
    """Made once, and kept."""
    if not (path := _FOLDER / f"{name}.npz").exists():
        model = POSTERIORS[name]()
        start = {"initial_points": _STARTS[name]} if name in _STARTS else {}
        run = samplers.nutpie_nuts(
            model, CORES, "low_rank" if name == _CORRELATED else "diag", **start
        )
        idata = run(0, **_USUAL | _SHORTER.get(name, {}))
        draws = scores.parameters(idata, names := [rv.name for rv in model.free_RVs])
        quantiles, sizes = references.quantiles(draws)
        _FOLDER.mkdir(parents=True, exist_ok=True)
        np.savez(path, names=names, quantiles=quantiles, sizes=sizes)
    return dict(np.load(path))


def largest_error(idata: Any, name: str) -> float:
    """In joint standard errors: of any moment, or of the share of draws below any quantile."""
    if not is_needed(name):
        return references.largest_error(idata, name)
    known = reference(name)
    draws = scores.parameters(idata, known["names"].tolist())
    return references.quantile_error(draws, known["quantiles"], known["sizes"])
