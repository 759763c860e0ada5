"""One random variable's draws for a whole batch, by its own `rng_fn`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_hug.model.internals import distribution, has_users_density

_Shape = tuple[int, ...]
# Beside the scalar distributions, these take parameters with any leading axes.
_BATCHED = ("MvNormalRV", "MvStudentTRV", "CategoricalRV", "MultinomialRV", "DirichletRV")
_SMALL_SHAPE = 0.1  # Below this, NumPy too avoids Gamma draws, which could all round to zero.


def draw(
    node: Apply,
    fixed: Mapping[Variable, Any],
    moving: Mapping[Variable, np.ndarray],
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """`n` draws. Each of the node's inputs is `fixed`, or is `moving` and has a value for each."""
    op = node.op
    variable = node.outputs[1]
    size, *parameters = node.inputs[1:]
    size = None if fixed[size] is None else tuple(map(int, fixed[size]))
    is_scalar = not (op.ndim_supp or any(op.ndims_params))
    if has_users_density(variable) or not (is_scalar or distribution(variable) in _BATCHED):
        rows = ([moving[p][i] if p in moving else fixed[p] for p in parameters] for i in range(n))
        return np.array([op.rng_fn(rng, *row, size) for row in rows], variable.dtype)
    values = [moving[p] if p in moving else np.asarray(fixed[p])[None] for p in parameters]
    if size is None:
        cores = zip(values, op.ndims_params, strict=True)
        size = np.broadcast_shapes(*(value.shape[1 : value.ndim - core] for value, core in cores))
    function = _UNLOOPED.get(distribution(variable), lambda *_: None)
    drawn = function(rng, *values, (n, *size))
    drawn = op.rng_fn(rng, *values, (n, *size)) if drawn is None else drawn
    return np.asarray(drawn, variable.dtype)


# For these, `rng_fn` loops over the entries in Python, or goes through SciPy's checks. Here are the
# same methods on whole arrays. Each returns None where it leaves the work to `rng_fn`.


def _bernoulli(rng: np.random.Generator, p: np.ndarray, size: _Shape) -> np.ndarray | None:
    return rng.random(size) < p if p.size and 0 <= p.min() <= p.max() <= 1 else None


def _categorical(rng: np.random.Generator, p: np.ndarray, size: _Shape) -> np.ndarray | None:
    uniform = rng.random(size)
    drawn = np.zeros(size, np.int64)
    below = np.zeros(p.shape[:-1])
    for chance in np.moveaxis(p, -1, 0)[:-1]:
        below += chance
        drawn += below < uniform
    return drawn if np.isfinite(below).all() else None


def _multinomial(
    rng: np.random.Generator, n: np.ndarray, p: np.ndarray, size: _Shape
) -> np.ndarray:
    return rng.multinomial(n, p, size)


def _dirichlet(rng: np.random.Generator, shapes: np.ndarray, size: _Shape) -> np.ndarray | None:
    if not (shapes.min(initial=1.0) > 0 and shapes.max(axis=-1).min(initial=1.0) >= _SMALL_SHAPE):
        return None
    gammas = rng.standard_gamma(shapes, (*size, shapes.shape[-1]))
    return gammas / gammas.sum(axis=-1, keepdims=True)


_UNLOOPED: dict[str, Callable[..., np.ndarray | None]] = {
    "BernoulliRV": _bernoulli,
    "CategoricalRV": _categorical,
    "MultinomialRV": _multinomial,
    "DirichletRV": _dirichlet,
}
