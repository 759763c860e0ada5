"""Gradients of ours for the incomplete gamma and beta functions, and the matrix exponential.

PyTensor differentiates the first two by loops that take Numba a minute to compile. PyTensor 2
differentiates the third by complex eigenvectors, which a defective matrix lacks.
"""

from typing import Any

import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.type import TensorType

from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.graph.patterns import is_always
from pymc_hug.compiler.graph.shortcuts import Pullback, Shortcut, WithGradient


class ShapeSlope(Shortcut):
    """The derivative of `gammainc` or `betainc` in a shape: "gammainc_da", "betainc_db", ..."""

    __props__ = ("operation",)

    def __init__(self, operation: str) -> None:
        self.operation = operation

    def types(self, *inputs: Variable) -> list[TensorType]:
        return [pt.add(*inputs).astype("float64").type]

    def plain_form(self, *inputs: Variable) -> list[Variable]:
        function, _, letter = self.operation.partition("_d")
        whole = [each.astype("float64").copy() for each in pt.broadcast_arrays(*inputs)]
        return [pytensor.grad(getattr(pt, function)(*whole).sum(), whole["ab".index(letter)])]

    def infer_shape(self, *arguments: Any) -> Any:
        return Elemwise(ps.add).infer_shape(*arguments)


def has_own_gradient(node: Apply) -> bool:
    output = node.outputs[0]
    is_ours = type(ops.core(node.op)) in _PULLBACKS
    return is_ours and type(output.type) is TensorType and output.dtype == "float64"


def with_own_gradient(node: Apply, inputs: list[Variable]) -> Variable:
    op = ops.core(node.op)
    # A hurdle's distribution function is at zero, where it has a closed form.
    if type(op) is ps.BetaInc and is_always(inputs[1], 1):
        a, one, x = inputs
        return pt.switch((a > 0) & (x >= 0) & (x <= one), x.astype("float64"), pt.nan) ** a
    if type(op) is ps.GammaIncC and is_always(inputs[0], 1):
        one, x = inputs
        return pt.exp(-pt.switch(x >= 0 * one, x.astype("float64"), pt.nan))
    reals = [each.astype("float64") for each in inputs]
    return WithGradient(_PULLBACKS[type(op)])(node.op(*inputs), *reals)


def _summed_to(inputs: list[Variable], slopes: list[Variable]) -> list[Variable]:
    """Each slope, summed over the axes along which its input was broadcast."""

    def summed(given: Variable, slope: Variable) -> Variable:
        pairs = enumerate(zip(given.type.broadcastable, slope.type.broadcastable, strict=True))
        return slope.sum([axis for axis, (was, is_) in pairs if was and not is_], keepdims=True)

    return list(map(summed, inputs, slopes))


def _lower_gamma(_: Variable, a: Variable, x: Variable, cotangent: Variable) -> list[Variable]:
    density = pt.exp((a - 1) * pt.log(x) - x - pt.gammaln(a))
    return _summed_to([a, x], [cotangent * ShapeSlope("gammainc_da")(a, x), cotangent * density])


def _upper_gamma(value: Variable, a: Variable, x: Variable, cotangent: Variable) -> list[Variable]:
    return _lower_gamma(value, a, x, -cotangent)


def _beta(
    _: Variable, a: Variable, b: Variable, x: Variable, cotangent: Variable
) -> list[Variable]:
    log_beta = pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b)
    density = pt.exp((a - 1) * pt.log(x) + (b - 1) * pt.log1p(-x) - log_beta)
    slopes = [ShapeSlope("betainc_da")(a, b, x), ShapeSlope("betainc_db")(a, b, x), density]
    return _summed_to([a, b, x], [cotangent * slope for slope in slopes])


def _exponential(_: Variable, a: Variable, cotangent: Variable) -> list[Variable]:
    """A corner of the exponential of a block matrix (Mathias, 1996).

    It is linear in the cotangent, which is scaled so that its size costs no squarings.
    """
    size = abs(cotangent).sum(axis=(-2, -1), keepdims=True)
    size = pt.switch(size > 0, size, 1.0)
    top = pt.concatenate([a.mT, cotangent / size], axis=-1)
    bottom = pt.concatenate([pt.zeros_like(a), a.mT], axis=-1)
    n = a.shape[-1]
    corner = pt.linalg.expm(pt.concatenate([top, bottom], axis=-2))[..., :n, n:]
    return [pt.specify_shape(size * corner, a.type.shape)]


_PULLBACKS: dict[type, Pullback] = {
    ps.GammaInc: _lower_gamma,
    ps.GammaIncC: _upper_gamma,
    ps.BetaInc: _beta,
    ops.Expm: _exponential,
}
