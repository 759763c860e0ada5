"""Bridge sampling (Meng and Wong, 1996): the mass of a density, from its draws and a proposal's."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from pymc_hug.core.arrays import Array
from pymc_hug.diagnostics.ess_rhat import ess_of_means

_BEYOND = 50.0  # The root is within this of the log ratios.


class Estimate(NamedTuple):
    log_mass: float
    standard_error: float
    overlap: float  # about how many draws, on the side with fewer, lie where both laws have mass


def bridge(of_chains: Array, of_proposals: Array) -> Estimate:
    """From the logs of the density over the proposal's, at a (chain, draw) array and at proposals.

    The bridge is the optimal one, with the chains counted by their effective draws. The standard
    error is that of Frühwirth-Schnatter (2004), with the autocorrelation of the chains' terms.
    """
    both = np.append(of_chains, of_proposals)
    if not (np.isfinite(of_chains).all() and np.isfinite(of_proposals).any()):
        return Estimate(math.nan, math.inf, 0.0)
    (effective,) = ess_of_means(of_chains[None])
    odds = math.log(np.clip(effective, 1, of_chains.size) / of_proposals.size)  # of the two sides

    def terms(log_mass: float) -> tuple[Array, Array]:
        return expit(log_mass - odds - of_chains), expit(of_proposals + odds - log_mass)

    def imbalance(log_mass: float) -> float:
        ours, theirs = terms(log_mass)
        return float(math.exp(odds) * ours.mean() - theirs.mean())

    ends = (f(both[np.isfinite(both)]) for f in (np.min, np.max))
    log_mass = brentq(imbalance, next(ends) - _BEYOND, next(ends) + _BEYOND, xtol=1e-9, disp=False)
    ours, theirs = terms(log_mass)
    if not (ours.any() and theirs.any()):
        return Estimate(log_mass, math.inf, 0.0)
    ours, theirs = ours / ours.mean(), theirs / theirs.mean()
    (effective,) = np.maximum(ess_of_means(ours[None]), 1.0)
    error = math.sqrt(ours.var() / effective + theirs.var() / theirs.size)
    overlap = min(effective / np.mean(ours**2), theirs.size / np.mean(theirs**2))
    return Estimate(log_mass, error, float(overlap))
