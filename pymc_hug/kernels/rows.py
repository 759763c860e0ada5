"""A model's function at many points, each with its own discrete values."""

import numpy as np

from pymc_hug.core.arrays import Array, Indices
from pymc_hug.kernels.descriptor import show
from pymc_hug.runtime.jit import bare_kernel
from pymc_hug.runtime.pointer import Handle, is_finite, visit, visit_value


@bare_kernel
def evaluate_rows(
    handle: Handle, inputs: Indices, xs: Array, zs: Array, out: Array, buffer: Array
) -> None:
    """Write ℓ to each row of `out`, and the gradient if there is room. A failure gives -inf."""
    for i in range(len(xs)):
        usable = is_finite(xs[i])
        if usable:
            show(inputs, zs[i])
            alone = out.shape[1] == 1
            usable = visit_value(handle, xs[i], buffer) if alone else visit(handle, xs[i], buffer)
        for j in range(out.shape[1]):
            out[i, j] = buffer[j] if usable else -np.inf
