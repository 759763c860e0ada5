"""Where things are in a model's output, ``[ℓ, ∇ℓ, f, J]``, for d dimensions and m constraints f.

ℓ comes first, so it is ``values[0]``. With m = 0 the level sets to follow are those of ℓ itself.
"""

from pymc_hug.kernels.jit import Array, inlined


@inlined
def size(d: int, m: int) -> int:
    return (1 + d) * (1 + m)


@inlined
def n_constraints(values: Array, d: int) -> int:
    return values.size // (1 + d) - 1


@inlined
def gradient(d: int) -> slice:
    return slice(1, 1 + d)


@inlined
def constraint(d: int, i: int) -> int:
    return 1 + d + i


@inlined
def normal(d: int, m: int, i: int) -> slice:
    """Row i of J; with no constraints, ∇ℓ."""
    first = 1 + d + m + i * d if m else 1
    return slice(first, first + d)


def size_without_jacobian(d: int, m: int) -> int:
    return 1 + d + m


def columns(values: Array, d: int, m: int | None = None) -> tuple[Array, Array, Array, Array]:
    """ℓ, ∇ℓ, f and J along the last axis, from Python. Give `m` if J has been cut off."""
    m = values.shape[-1] // (1 + d) - 1 if m is None else m
    rest = values[..., 1 + d + m :]
    matrix = rest.reshape(*rest.shape[:-1], rest.shape[-1] // d, d)
    return values[..., 0], values[..., 1 : 1 + d], values[..., 1 + d : 1 + d + m], matrix
