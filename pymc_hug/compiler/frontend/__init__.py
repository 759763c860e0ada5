"""Lowering: one registered rule for each Op writes it as expressions.

`rules` has the registry, and these modules fill it, each with a family of Ops.
"""

from pymc_hug.compiler.frontend import (
    decompositions,
    elementwise,
    indexing,
    ordering,
    products,
    reductions,
    shaping,
    signals,
    solves,
)

__all__ = [
    "decompositions",
    "elementwise",
    "indexing",
    "ordering",
    "products",
    "reductions",
    "shaping",
    "signals",
    "solves",
]
