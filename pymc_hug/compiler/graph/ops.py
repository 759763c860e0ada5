"""The classes of PyTensor's Ops that we treat apart, whose modules differ between versions."""

from importlib import import_module

import pymc.math
import pytensor
import pytensor.scalar as ps
import pytensor.sparse
from pymc.ode import DifferentialEquation
from pytensor.compile.ops import DeepCopyOp, FromFunctionOp, TypeCastingOp
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.tensor import basic, extra_ops, special, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

_OLD = pytensor.__version__.startswith("2.")
_decompositions = import_module("pytensor.tensor.nlinalg" if _OLD else "pytensor.tensor.linalg")
_solvers = import_module("pytensor.tensor.slinalg" if _OLD else "pytensor.tensor.linalg")

IfElse = import_module(pytensor.ifelse.__module__).IfElse
Cholesky, CholeskySolve = _solvers.Cholesky, _solvers.CholeskySolve
Solve, SolveTriangular = _solvers.Solve, _solvers.SolveTriangular
MatrixInverse = _decompositions.MatrixInverse
Det, SLogDet = _decompositions.Det, _decompositions.SLogDet
Eigh, Eigvalsh = _decompositions.Eigh, _solvers.Eigvalsh
QR, Schur, Expm = _solvers.QR, _solvers.Schur, _solvers.Expm
BlockDiagonal = _solvers.BlockDiagonal
TRSYL = import_module(pytensor.tensor.linalg.solve_sylvester.__module__).TRSYL
# PyTensor 3 and PyMC 6 write these out themselves.
EIGH_GRADIENTS = (vars(_decompositions)["EighGrad"],) if _OLD else ()
LOG_DETERMINANTS = (vars(pymc.math)["LogDet"],) if hasattr(pymc.math, "LogDet") else ()

NEED_FINITE_INPUT = (
    *(Det, SLogDet, Eigh, Eigvalsh, Schur),
    *(_decompositions.Eig, _decompositions.SVD, _decompositions.MatrixPinv),
)
READS: tuple[type[Op], ...] = (subtensor.Subtensor, subtensor.AdvancedSubtensor)
WRITES: tuple[type[Op], ...] = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
if _OLD:
    READS += (vars(subtensor)["AdvancedSubtensor1"],)
    WRITES += (vars(subtensor)["AdvancedIncSubtensor1"],)
SHAPES = (Shape, Shape_i)
SPARSE_PRODUCTS = (pytensor.sparse.math.StructuredDot, pytensor.sparse.math.Dot)
SOFTMAXES = (special.Softmax, special.LogSoftmax, vars(special)["SoftmaxGrad"]) if _OLD else ()
UNCHANGED: tuple[type[Op], ...] = (
    *(basic.ScalarFromTensor, basic.TensorFromScalar, TypeCastingOp, DeepCopyOp, SpecifyShape),
    *(() if _OLD else (import_module("pytensor.assumptions.specify").SpecifyAssumptions,)),
)
REARRANGEMENTS: tuple[type[Op], ...] = (
    *(DimShuffle, Reshape, JoinDims, SplitDims),
    *(extra_ops.Repeat, basic.ExtractDiag, basic.Split),
)
# Each entry of their results is an entry of an input.
MOVES: tuple[type[Op], ...] = (
    *(*READS, *UNCHANGED, *REARRANGEMENTS),
    *(ps.Identity, basic.Join, basic.MakeVector, basic.Alloc),
)


def core(op: Op) -> Op:
    """What `op` does to one entry, or to one block, if it is a loop over them."""
    if isinstance(op, Elemwise):
        return op.scalar_op
    return op.core_op if isinstance(op, Blockwise) else op


def name(op: Op) -> str:
    """The name of the class that a user would know `op` by."""
    return type(core(getattr(op, "sealed_op", op))).__name__


def is_overridden(op: Op) -> bool:
    """Whether `op` is of a subclass that replaces the Python code of one of PyTensor's Ops."""
    op = core(op)
    method = "impl" if isinstance(op, ps.ScalarOp) else "perform"
    owners = [kind for kind in type(op).__mro__ if method in vars(kind)]
    replaced = [kind for kind in owners if _is_theirs(kind) and kind not in (Op, ps.ScalarOp)]
    return bool(replaced) and not _is_theirs(owners[0])


def _is_theirs(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("pytensor", "pymc")


def is_builtin(op: Op) -> bool:
    """Whether `op` is PyTensor's, PyMC's or a `Shortcut`, with no loop or user's code inside."""
    op = core(op)
    holds_more = isinstance(op, HasInnerGraph | FromFunctionOp | DifferentialEquation)
    return (_is_theirs(type(op)) and not holds_more) or hasattr(op, "plain_form")
