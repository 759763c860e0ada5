"""A step of `manifold.hug` for each kind of constraint, beside NumPy and Mici.

The problem is the largest of Andrieu and Sanz-Serna: an ellipsoid in six dimensions.
"""

import time
import timeit
from collections.abc import Callable
from functools import partial

import mici
import numpy as np

from benchmarks import timing
from benchmarks.scores import print_table
from pymc_hug.manifold import Constraint, convergence, hug

WEIGHTS, START = np.array([1.0, 4, 3, 5, 1, 10]), np.eye(6)[0]
STEP, N_STEPS = 0.01, 1000


def level(x: np.ndarray) -> float:
    return (WEIGHTS * x**2).sum()


def numpy_loop(v: np.ndarray) -> np.ndarray:
    x = START
    for _ in range(N_STEPS):
        x = x + STEP / 2 * v
        gradient = 2 * WEIGHTS * x
        v = v - 2 * (gradient @ v) / (gradient @ gradient) * gradient
        x = x + STEP / 2 * v
    return x


def rattle(v: np.ndarray) -> None:
    """Mici's constrained leapfrog, which solves for each step and so stays on the level set."""
    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        neg_log_dens=lambda x: 0.0,
        grad_neg_log_dens=np.zeros_like,
        constr=lambda x: np.array([level(x) - 1]),
        jacob_constr=lambda x: 2 * (WEIGHTS * x)[None],
    )
    integrator = mici.integrators.ConstrainedLeapfrogIntegrator(system, STEP)
    state = mici.states.ChainState(pos=START.copy(), mom=v - v[0] * START, dir=1)
    for _ in range(N_STEPS):
        state = integrator.step(state)


def seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=3))


def main() -> None:
    timing.parser(__doc__, seeds=None).parse_args()
    velocities = np.random.default_rng(0).normal(size=(10_000, 6))
    velocities /= np.linalg.norm(velocities, axis=1, keepdims=True)
    v, rows = velocities[0], []
    constraints = {
        "f alone": Constraint(level),
        "f and its Jacobian": Constraint(level, lambda x: 2 * WEIGHTS * x),
        "from_pytensor": (compiled := Constraint.from_pytensor(level, 6)),
    }
    for name, c in constraints.items():
        run = partial(hug, c, START, v, STEP, N_STEPS, thin=N_STEPS)
        np.testing.assert_allclose(run().x[-1], numpy_loop(v), atol=1e-6)
        table = seconds(partial(convergence, c, START, v))
        rows.append([name, 1e6 * seconds(run) / N_STEPS, table])
    for name, loop in {"a NumPy loop": numpy_loop, "Mici": rattle}.items():
        rows.append([name, 1e6 * seconds(partial(loop, v)) / N_STEPS, np.nan])
    print_table(["Given", "A step, µs", "convergence, s"], rows)
    start = time.perf_counter()
    hug(compiled, START, velocities, STEP, N_STEPS, thin=N_STEPS)
    print(f"The whole experiment, of 10,000 velocities, takes {time.perf_counter() - start:.2f} s.")


if __name__ == "__main__":
    main()
