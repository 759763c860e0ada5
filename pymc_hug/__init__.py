"""Hug and Hop samplers for PyMC."""

from pymc_hug import manifold
from pymc_hug.diagnostics import diagnose
from pymc_hug.sampling import sample
from pymc_hug.steps.hughop import HugHop
from pymc_hug.steps.manifold_hug import ManifoldHug

__all__ = ["HugHop", "ManifoldHug", "diagnose", "manifold", "sample"]
