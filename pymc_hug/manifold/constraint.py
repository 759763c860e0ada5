"""The function whose level sets are followed, with its first two derivatives."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_hug.compiler.function import Function
from pymc_hug.compiler.graph import graphs
from pymc_hug.compiler.llvm.program import Instance
from pymc_hug.core import checks
from pymc_hug.core.arrays import Array
from pymc_hug.kernels.reflection import RANK_TOLERANCE
from pymc_hug.manifold import differences
from pymc_hug.runtime.callback import Callback

_REACH = 64  # how many of their own lengths a point may move before steps are chosen again
_MOST_STEPPED = 200  # coordinates; beyond, a mere check does not earn a step for each


def place(x: Array) -> str:
    return f"x = {np.array2string(x, precision=6, separator=', ', threshold=12)}"


class Constraint:
    """A smooth function f: Rⁿ → Rᵐ, with 0 < m < n.

    Parameters
    ----------
    f
        Maps a vector of length n to a scalar, or to a vector of length m.
    jacobian
        Maps x to the m by n Jacobian; for m = 1 a gradient will do.
    hvp
        Maps x and w to the m by n matrix H(x)[w, ·], whose row i is the Hessian of
        constraint i times w.

    Notes
    -----
    A missing derivative is taken by differences, with steps that suit the scale of f there. The
    functions of this module test derivatives against f where a path starts and ends.
    """

    def __init__(
        self,
        f: Callable[[Array], ArrayLike],
        jacobian: Callable[[Array], ArrayLike] | None = None,
        hvp: Callable[[Array, Array], ArrayLike] | None = None,
    ) -> None:
        for name, given in {"f": f, "jacobian": jacobian, "hvp": hvp}.items():
            if not callable(given) and (given is not None or name == "f"):
                raise TypeError(f"{name} must be a function, not {type(given).__name__}.")
        self._f = f
        self._jacobian = jacobian
        self._hvp = hvp
        self._n: int | None = None
        self._known_steps = (np.empty(0), np.empty(0))  # a point, and the steps there
        # Differences leave noise that would pass for an independent row, or stall a solver.
        self._rank_tolerance = 1e-9 if jacobian is None else RANK_TOLERANCE
        self._ode_tolerance = 1e-11 if jacobian is None else 1e-13

    @staticmethod
    def from_pytensor(fn: Callable[[Variable], Variable], n: int) -> "Constraint":
        """A constraint with exact, compiled derivatives.

        `fn` maps a PyTensor vector of length `n` to a scalar or a vector.

        Returns
        -------
        Constraint
            One that `hug` runs with no Python in its loop.
        """
        return _CompiledConstraint(fn, checks.integer("n", n, 2))

    def f(self, x: ArrayLike) -> Array:
        """The m values at `x`.

        Returns
        -------
        ndarray
            Of shape (m,).
        """
        x = checks.vector("x", x, self._n)
        values = np.atleast_1d(_finite("f", self._f(x.copy()), x))
        if values.ndim > 1:
            raise ValueError(f"f must return a scalar or a vector, not shape {values.shape}.")
        if not 0 < values.size < x.size:
            raise ValueError(
                f"f gives m = {values.size} constraints on n = {x.size} unknowns. A level set "
                "to move along needs 0 < m < n."
            )
        return values

    def jacobian(self, x: ArrayLike) -> Array:
        """The m by n Jacobian at `x`.

        Returns
        -------
        ndarray
            Of shape (m, n).
        """
        x = checks.vector("x", x, self._n)
        if self._jacobian is None:
            return self._by_differences(x, self._steps(x))
        return _matrix("jacobian", self._jacobian(x.copy()), x)

    def hvp(self, x: ArrayLike, w: ArrayLike) -> Array:
        """The m by n matrix H(x)[w, ·].

        Returns
        -------
        ndarray
            Of shape (m, n).
        """
        x = checks.vector("x", x, self._n)
        w = checks.vector("w", w, x.size)
        if self._hvp is None:
            return differences.derivative(self._near(x), x, w, self._steps(x))
        return _matrix("hvp", self._hvp(x.copy(), w), x)

    def _steps(self, x: Array, afresh: bool = False) -> Array:
        """A step for differences in each coordinate. Those found nearby serve again."""
        centre, steps = self._known_steps
        if afresh or centre.shape != x.shape or (np.abs(x - centre) > _REACH * steps).any():
            guess = steps if centre.shape == x.shape and not afresh else None
            steps = differences.choose_steps(self.f, x, guess)
            self._known_steps = (x.copy(), steps)
        return steps

    def _near(self, x: Array) -> Callable[[Array], Array]:
        """The Jacobian as a function that is smooth near `x`, since its steps are fixed."""
        if self._jacobian is not None:
            return self.jacobian
        return partial(self._by_differences, steps=self._steps(x))

    def _by_differences(self, x: Array, steps: Array) -> Array:
        """Checking each value takes longer than most f do, so it is done only to name a fault."""
        found = differences.jacobian(self._f, x, steps)
        is_sound = found.dtype == np.float64 and np.isfinite(found).all()
        return found if is_sound else differences.jacobian(self.f, x, steps)

    def _verify(self, x: Array, second: bool = False) -> None:
        """Raise unless the Jacobian, and with `second` the Hessian product, agree with f."""
        m = self.f(x).size
        if self._jacobian is None or x.size <= _MOST_STEPPED:
            lengths = self._steps(x, afresh=True) / differences.STEP
        else:
            lengths = differences.common_step(self.f, x) / differences.STEP
        jacobian = _has_rows("jacobian", self.jacobian(x), m)
        w = differences.probe(x) * lengths
        size = np.linalg.norm(jacobian * lengths, axis=1)
        if differences.contradicts(self.f, x, w, jacobian @ w, 1e-3 * size):
            raise ValueError(
                f"Differences of f are unreliable at {place(x)}. It may not be smooth there; "
                "if it is, give a jacobian."
                if self._jacobian is None
                else f"jacobian is inconsistent with differences of f at {place(x)}. Correct it, "
                "or leave it out."
            )
        if second and self._hvp is not None:
            product = _has_rows("hvp", self.hvp(x, w), m)
            tolerance = 1e-3 * np.linalg.norm(product, axis=1) + 1e-7 * size
            if differences.contradicts(self._near(x), x, w, product, tolerance[:, None]):
                raise ValueError(
                    f"hvp is inconsistent with differences of the Jacobian at {place(x)}. "
                    "Correct it, or leave it out."
                )

    def _pointers(self, n: int) -> tuple[Callback | Instance, ...]:
        """f and its Jacobian, as the kernels call them."""
        return Callback(self.f, n), Callback(self.jacobian, n)


class _CompiledConstraint(Constraint):
    def __init__(self, fn: Callable[[Variable], Variable], n: int) -> None:
        super().__init__(self._values, self._slopes, self._products)
        self._n = n
        self._x = pt.vector("x", dtype="float64", shape=(n,))
        values = pt.as_tensor(fn(self._x))
        if values.ndim > 1:
            raise ValueError(f"fn must return a scalar or a vector, not {values.ndim} axes.")
        (values,) = graphs.stabilise([pt.atleast_1d(values).astype("float64")])
        try:
            self._jacobian_graph = graphs.jacobian(values, [self._x])
        except graphs.NO_GRADIENT as error:
            raise ValueError(
                f"fn has no gradient ({error}). Use Constraint(f), which takes differences."
            ) from error
        self._compiled = [Function([self._x], [g]) for g in (values, self._jacobian_graph)]

    @cached_property
    def _compiled_hvp(self) -> tuple[Function, Variable]:
        w = self._x.type()
        product = graphs.jacobian((self._jacobian_graph * w).sum(axis=1), [self._x])
        return Function([self._x, w], [product]), w

    def _values(self, x: Array) -> Array:
        return _evaluate(self._compiled[0], {self._x: x})

    def _slopes(self, x: Array) -> Array:
        return _evaluate(self._compiled[1], {self._x: x}).reshape(-1, x.size)

    def _products(self, x: Array, w: Array) -> Array:
        function, direction = self._compiled_hvp
        return _evaluate(function, {self._x: x, direction: w}).reshape(-1, x.size)

    def _verify(self, x: Array, second: bool = False) -> None:
        """Derivatives from the graph agree with it."""

    def _pointers(self, n: int) -> tuple[Callback | Instance, ...]:
        return tuple(function.instance({self._x: np.ones(n)}) for function in self._compiled)


def _evaluate(function: Function, point: dict[Variable, Array]) -> Array:
    x = np.concatenate(list(point.values()))
    try:
        return function.instance(point).rows(x[None])[0]
    except FloatingPointError as error:
        raise ValueError(f"The constraint's {error} at {place(x)}.") from error


def _finite(name: str, result: ArrayLike, x: Array) -> Array:
    if np.iscomplexobj(result):
        raise ValueError(f"{name} is complex at {place(x)}.")
    array = np.array(result, dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite (NaN or infinity) at {place(x)}.")
    return array


def _matrix(name: str, result: ArrayLike, x: Array) -> Array:
    matrix = np.atleast_2d(_finite(name, result, x))
    if matrix.shape[1:] != x.shape:
        raise ValueError(f"{name} must return shape (m, {x.size}), not {np.shape(result)}.")
    return matrix


def _has_rows(name: str, matrix: Array, m: int) -> Array:
    if len(matrix) != m:
        raise ValueError(f"{name} must return shape {m, matrix.shape[1]}, not {matrix.shape}.")
    return matrix
