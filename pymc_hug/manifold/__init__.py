"""The Hug integrator on a level set of f: Rⁿ → Rᵐ, its limiting ODE, and their comparison."""

from pymc_hug.manifold.comparison import Comparison, Convergence, compare, convergence
from pymc_hug.manifold.constraint import Constraint
from pymc_hug.manifold.ellipse import Ellipse
from pymc_hug.manifold.exploration import Minimum, explore, minimize, project
from pymc_hug.manifold.folding import (
    first_integral,
    fold_times,
    gradient_ceiling,
    normal_fraction_cdf,
)
from pymc_hug.manifold.geometry import Geometry
from pymc_hug.manifold.integrator import Trajectory, deviation_bound, hug
from pymc_hug.manifold.ode import Solution, solve_ode

__all__ = [
    "Comparison",
    "Constraint",
    "Convergence",
    "Ellipse",
    "Geometry",
    "Minimum",
    "Solution",
    "Trajectory",
    "compare",
    "convergence",
    "deviation_bound",
    "explore",
    "first_integral",
    "fold_times",
    "gradient_ceiling",
    "hug",
    "minimize",
    "normal_fraction_cdf",
    "project",
    "solve_ode",
]
