"""The compiled integrator against a NumPy loop, and its cost as n grows."""

import resource
import time
import timeit

import numpy as np
import pytensor.tensor as pt

from benchmarks.scores import print_table
from pymc_hug.manifold import Constraint, hug

WEIGHTS = np.array([1.0, 4, 3, 5, 1, 10])


def numpy_loop(x0: np.ndarray, v: np.ndarray, step_size: float, n_steps: int) -> float:
    x, furthest = x0, 0.0
    for _ in range(n_steps):
        x = x + step_size / 2 * v
        gradient = 2 * WEIGHTS * x
        v = v - 2 * (gradient @ v) / (gradient @ gradient) * gradient
        x = x + step_size / 2 * v
        furthest = max(furthest, (x - x0) @ (x - x0))
    return furthest**0.5


def ellipsoid() -> None:
    """The paper's largest experiment: 10,000 velocities, and 1,000 steps for each."""
    x0, v0 = np.eye(6)[0], np.random.default_rng(0).normal(size=(10_000, 6))
    v0 /= np.linalg.norm(v0, axis=1, keepdims=True)
    marks = [time.perf_counter()]
    c = Constraint.from_pytensor(lambda x: (WEIGHTS * x**2).sum(), 6)
    hug(c, x0, v0[0], 0.01, 1)
    marks.append(time.perf_counter())
    ours = hug(c, x0, v0, 0.01, 1000, thin=1000).max_distance
    marks.append(time.perf_counter())
    plain = [numpy_loop(x0, v, 0.01, 1000) for v in v0]
    marks.append(time.perf_counter())
    np.testing.assert_allclose(ours, plain, rtol=1e-6)
    compiling, fast, slow = np.diff(marks)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    header = ["Compilation, s", "Compiled, s", "NumPy loop, s", "Ratio", "Peak MB"]
    print_table(header, [[compiling, fast, slow, slow / fast, peak]])


def growth(n: int) -> list:
    rng = np.random.default_rng(0)
    weights, (x0, v0) = rng.normal(size=(5, n)), rng.normal(size=(2, n))
    c = Constraint.from_pytensor(lambda x: pt.dot(weights, x + 0.1 * x * x * x), n)
    seconds = min(timeit.repeat(lambda: hug(c, x0, v0, 0.01, 2000, thin=2000), number=1, repeat=7))
    return [f"{n:,}", 1e6 * seconds / 2000, 1e9 * seconds / 2000 / n]


if __name__ == "__main__":
    ellipsoid()
    print_table(
        ["n, at m = 5", "µs per step", "ns per step and dimension"],
        map(growth, (1000, 3000, 10_000)),
    )
