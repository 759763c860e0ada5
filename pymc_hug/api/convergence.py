"""PyMC's convergence checks, on the few entries that are likeliest to fail them.

Ranking every entry of a large model would take longer than sampling it did.
"""

from collections.abc import Iterator

import arviz as az
import numpy as np
import xarray as xr
from pymc import Model
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_hug.api.record import Arrays
from pymc_hug.core.arrays import Array
from pymc_hug.diagnostics.measures import real_columns

_NUMBERS = 200_000  # that are looked at in one go
_BATCHES = 16  # in a chain
# A trace is passed without more ado if batch means put its ESS above this for each chain, and
# its R-hat below this. PyMC's own limits are 100 and 1.01.
_AMPLE_ESS, _SMALL_RHAT = 170, 1.006


def check(values: Arrays, diverging: np.ndarray, model: Model) -> None:
    """Log what `pymc.sample` would. The arrays have the axes (chain, draw, ...)."""
    free = [rv.name for rv in model.free_RVs]
    names = free if values.keys() >= set(free) else list(values)
    chains, draws = diverging.shape
    worst, rhat, ess = np.empty((chains, draws, 0)), np.ones(1), np.zeros(1)
    for columns in _chunks([values[name] for name in names]):
        # A deterministic may be constant, but a free variable that is has been stuck.
        varying = (columns != columns[:1, :1]).any(axis=(0, 1)) | (names is free)
        if not varying.any():
            continue
        columns = np.concatenate([worst, columns[..., varying]], axis=2)
        rhat, ess = _screen(columns)
        worst = columns[..., np.unique([*np.argsort(-rhat)[:2], *np.argsort(ess)[:2]])]
    if chains >= 4 and not diverging.any() and rhat.max() < _SMALL_RHAT and ess.min() > _AMPLE_ESS:
        return
    if not worst.size:
        worst = np.zeros((chains, draws, 1))
    groups = {
        "posterior": xr.Dataset({free[0]: (("chain", "draw", "entry"), worst)}),
        "sample_stats": xr.Dataset({"diverging": (("chain", "draw"), diverging)}),
    }
    old = az.__version__ < "1"
    idata = az.InferenceData(**groups) if old else xr.DataTree.from_dict(groups)
    log_warnings(run_convergence_checks(idata, model))


def _chunks(arrays: list[np.ndarray]) -> Iterator[Array]:
    for array in arrays:
        columns = real_columns(array)
        width = max(1, _NUMBERS // (array.shape[0] * array.shape[1]))
        for first in range(0, columns.shape[2], width):
            yield columns[..., first : first + width]


def _screen(columns: Array) -> tuple[Array, Array]:
    """A rough split R-hat and ESS per chain, the worse of each column's centre and its spread."""
    chains, draws, count = columns.shape
    if (size := draws // _BATCHES) < 4:
        return np.full(count, np.inf), np.zeros(count)
    centred = columns[:, : size * _BATCHES] - columns.mean(axis=(0, 1))
    spread, rhat, ess = np.abs(centred), [], []
    with np.errstate(all="ignore"):
        # Squashing does for heavy tails what ranking would.
        shrink = 1 / (spread + 2 * spread.mean(axis=(0, 1)))
        for series in (centred * shrink, spread * shrink):
            means = series.reshape(chains, _BATCHES, size, count).mean(axis=2)
            flat = series.reshape(-1, count)
            variance = np.einsum("ij,ij->j", flat, flat) / len(flat) - means.mean(axis=(0, 1)) ** 2
            halves = means.reshape(2 * chains, -1, count).mean(axis=1)
            rhat.append(np.sqrt(1 + halves.var(axis=0, ddof=1) / variance))
            ess.append(_BATCHES * variance / means.var(axis=(0, 1)))
    return np.nan_to_num(np.max(rhat, axis=0), nan=np.inf), np.nan_to_num(np.min(ess, axis=0))
