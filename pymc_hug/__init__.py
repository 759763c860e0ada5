"""Hug and Hop samplers for PyMC."""

from pymc_hug import manifold
from pymc_hug.api.default import as_default
from pymc_hug.api.extend import extend
from pymc_hug.api.hughop import HugHop
from pymc_hug.api.manifold_hug import ManifoldHug
from pymc_hug.api.marginal_likelihood import log_marginal_likelihood
from pymc_hug.api.predictive import (
    compute_log_likelihood,
    sample_posterior_predictive,
    sample_prior_predictive,
)
from pymc_hug.api.refitting import sampling_wrapper
from pymc_hug.api.sample import sample
from pymc_hug.diagnostics import diagnose

__all__ = [
    "HugHop",
    "ManifoldHug",
    "as_default",
    "compute_log_likelihood",
    "diagnose",
    "extend",
    "log_marginal_likelihood",
    "manifold",
    "sample",
    "sample_posterior_predictive",
    "sample_prior_predictive",
    "sampling_wrapper",
]
