"""A bijector x = F(u) as a straight-line program: forwards for x, backwards for the gradient.

Register 0 holds one. The inputs follow, then the constants, then the results, which start at
zero. An instruction is (out, a, b), and a run is (operation, first instruction, last + 1).
Only a routine reads what its own run writes. The first output is log |det F'|. These conventions,
and the numbers of the operations, are part of the format that `tuned` returns.
"""

from pymc_hug.core.costs import FACTOR, GRAM, INVERT, SUBSTITUTE

__all__ = ["FACTOR", "GRAM", "INVERT", "SUBSTITUTE"]

# The first two add a product to a register, which nothing may read until they are all done.
ADD_PRODUCT, SUBTRACT_PRODUCT, ADD, SUBTRACT, MULTIPLY, DIVIDE = range(6)
# LOG and SQRT act on |a|, and HYPOT is √(1 + a²).
EXP, LOG, SQRT, SOFTPLUS, SIN, ASINH, SINH, HYPOT = range(6, 14)
# GREATER is one if a > b, and KEEP is a unless b is zero; otherwise both are zero.
# GUARD turns its register to NaN if |a b| > `LARGEST_GUARDED`, and otherwise leaves it.
LOG1P, EXPM1, ERFC, ATAN, GREATER, KEEP, GUARD = range(14, 21)
# The rest are routines, whose run is one computation. Matrices that they write are lower triangles,
# by columns, in consecutive registers.
# SUBSTITUTE is SUBTRACT_PRODUCT in order, so that b may be an earlier out: a triangular solve.
# FACTOR turns a sparse symmetric matrix, in place, into the D and L of L D Lᵀ. It has an
# instruction for each entry, in which a is the diagonal entry of the same row.
# GRAM gives AᵀA, from an instruction for each entry a of A, by rows. Its last out is repeated.
# INVERT gives the inverse of the lower triangular matrix whose entries are a.
N_OPERATIONS = 25
LARGEST_GUARDED = 2.0**52
