"""The routines of a tape, made ready for one machine to call."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack

from pymc_hug.compiler.math.library import exported
from pymc_hug.core.bijector import Tape
from pymc_hug.reparam import tape
from pymc_hug.reparam.tape import algebra, supernodes

_LOOPS = {
    tape.SUBSTITUTE: algebra.substitute,
    tape.FACTOR: algebra.factor,
    tape.GRAM: algebra.gram,
    tape.INVERT: algebra.invert,
}
_CONSTANTS = [*(np.array(each) for each in (b"L", b"N", b"R", b"T", 1.0, 0.0, -1.0))]
_UNUSED = np.empty(0)


@cache
def _functions() -> list[int]:
    modules = (cython_blas, cython_lapack)
    return [exported(modules[name in ("dpotrf", "dtrtri")], name) for name in algebra.FUNCTIONS]


class Routines:
    """Holds the plans and their memory.

    Attributes
    ----------
    table
        For each run that is a routine: its loop, its plan, and the register that it counts from.
    """

    def __init__(self, program: Tape) -> None:
        self.table = np.zeros((len(program.runs), 3), np.int64)
        self._arrays = list[np.ndarray]()
        for index in np.flatnonzero(program.runs[:, 0] >= tape.SUBSTITUTE):
            operation, start, stop = program.runs[index].tolist()
            code = program.code[start:stop]
            count, *tables, scratch = _tables(operation, code)
            arrays = [*map(np.ascontiguousarray, tables), np.zeros(scratch)]
            arrays += [*_CONSTANTS, np.zeros(1, np.int32)]
            addresses = [each.ctypes.data for each in arrays]
            plan = np.array([0, code[0, 0], count, *addresses, *_functions()], np.int64)
            self._arrays += [*arrays, plan]
            origin = code[0, 0] * (operation == tape.FACTOR)
            self.table[index] = _LOOPS[operation]().address or 0, plan.ctypes.data, origin


def _tables(operation: int, code: NDArray) -> tuple[int, NDArray, NDArray, NDArray, int]:
    """The entries of a plan from `COUNT` to `RIGHT`, and the size of its scratch space."""
    out, a, b = code.T
    if operation == tape.SUBSTITUTE:
        stops = 1 + np.flatnonzero(np.diff(out.astype(np.int64), append=-1))
        groups = np.vstack([[0, 0], np.column_stack([out[stops - 1], stops])])
        return stops.size, groups, a, b, 0
    if operation == tape.FACTOR:
        steps, targets, scratch = supernodes.schedule(a - out[0])
        return len(steps), steps, targets, _UNUSED, scratch
    m = math.isqrt(2 * (1 + int(out[-1] - out[0])))
    return a.size, np.array([m, a.size // m], np.int32), a, _UNUSED, 2 * a.size + 2 * m * m
