"""Constraints with known derivatives."""

import numpy as np
import pytest

from pymc_hug.manifold import Constraint, Ellipse

ELLIPSE = Ellipse(1, 4, 2**0.5)
each_m = pytest.mark.parametrize("m", [1, 2, 5])


class Wavy:
    """f = A x + B sin(W x), at random, with a random start in n = m + 3 dimensions."""

    def __init__(self, m, seed=0):
        rng, self.n = np.random.default_rng([m, seed]), m + 3
        self.a = 2 * np.linalg.qr(rng.normal(size=(self.n, m)))[0].T
        self.b, self.w = 0.4 * rng.normal(size=(m, 4)), rng.normal(size=(4, self.n)) / self.n**0.5
        self.x, self.v = rng.normal(size=(2, self.n))
        self.c = Constraint(self.f, self.jacobian, self.hvp)
        # Bounds on ‖H‖ and on its Lipschitz constant, term by term.
        sizes, rates = np.linalg.norm(self.b, axis=0), np.linalg.norm(self.w, axis=1)
        self.beta, self.gamma = sizes @ rates**2, sizes @ rates**3

    def f(self, x):
        return self.a @ x + self.b @ np.sin(self.w @ x)

    def jacobian(self, x):
        return self.a + self.b * np.cos(self.w @ x) @ self.w

    def hvp(self, x, w):
        return -self.b * np.sin(self.w @ x) * (self.w @ w) @ self.w


def determinant(flow, x, v, h=1e-4):
    """Of the Jacobian of a map from (x, v) to an object with rows of x and v."""

    def end(state):
        path = flow(*np.split(state, 2))
        return np.append(path.x[-1], path.v[-1])

    state = np.append(x, v)
    return np.linalg.det(
        [(end(state + e) - end(state - e)) / (2 * h) for e in h * np.eye(state.size)]
    )
