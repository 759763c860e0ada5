"""Finite differences: in place of a derivative that is missing, and to check one that is not."""

from collections.abc import Callable

import numpy as np

from pymc_hug.kernels.jit import Array

# With a fourth-order stencil, this leaves about twelve digits of a first derivative and
# eight of a second, for a function whose features are of size one.
_STEP = 2.0**-12


def derivative(function: Callable[[Array], Array], x: Array, direction: Array) -> Array:
    """The derivative of `function` at `x` along `direction`."""
    h = _STEP / (np.max(np.abs(direction) / np.maximum(1.0, np.abs(x))) or 1.0)
    near, far = (function(x + k * direction) - function(x - k * direction) for k in (h, 2 * h))
    return (8 * near - far) / (12 * h)


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    return np.column_stack(
        [derivative(function, x, np.eye(1, x.size, i)[0]) for i in range(x.size)]
    )


def probe(x: Array) -> Array:
    """A fixed direction with no special relation to any function."""
    return np.random.default_rng(0).standard_normal(x.size) * np.maximum(1.0, np.abs(x))


def contradicts(
    function: Callable[[Array], Array], x: Array, claimed: Array, tolerance: Array
) -> bool:
    """Whether no step size bears out some entry of a `claimed` derivative along the probe."""
    direction, unconfirmed, tried = probe(x), np.ones(claimed.shape, bool), False
    for h in (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12):
        try:
            with np.errstate(all="ignore"):
                ahead, behind = function(x + h * direction), function(x - h * direction)
        except (ValueError, ArithmeticError):
            continue  # The step left the function's domain.
        rounding = 4e-16 * np.abs(ahead) / h if h > 1e-7 else 0.0
        unconfirmed &= np.abs((ahead - behind) / (2 * h) - claimed) > tolerance + rounding
        tried = True
        if not unconfirmed.any():
            return False
    return tried
