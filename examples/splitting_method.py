"""Example 1 of Andrieu and Sanz-Serna: the smallest coefficients for a splitting method.

Nine order conditions on ten coefficients leave a curve. The search starts from the method
ABA1064 of Blanes, Casas, Farrés, Laskar, Makazaga and Murua (2013), which lies on it.
"""

import numpy as np

from pymc_hug import manifold

ABA1064 = np.array(
    [
        [
            0.03809449742241220,
            0.1452987161169137,
            0.2076276957255413,
            0.4359097036515262,
            -0.6538612258327867 / 2,
        ],
        [0.09585888083707521, 0.2044461531429988, 0.2170703479789911, -0.01737538195906509, 0],
    ]
).ravel()


def order_conditions(x):
    a, b = x[[0, 1, 2, 3, 4, 4, 3, 2, 1, 0]], x[[5, 6, 7, 8, 9, 8, 7, 6, 5]]
    c = a.cumsum()[:9]
    linear = [(b * c ** (j - 1)).sum() - 1 / j for j in (3, 5, 7, 9)]
    quadratic = []
    for j, k in ((1, 2), (1, 4), (2, 3)):
        left, right = b * c ** (j - 1), b * c ** (k - 1)
        quadratic.append(((left.cumsum() - left / 2) * right).sum() - 1 / (j * (j + k)))
    return [a.sum() - 1, b.sum() - 1, *linear, *quadratic]


def search():
    curve = manifold.Constraint.from_pytensor(order_conditions, 10)
    return manifold.minimize(curve, lambda x: x @ x, ABA1064, step_size=1e-3, n_steps=2000, rng=0)


if __name__ == "__main__":
    best = search()
    print(f"sum of squares: {ABA1064 @ ABA1064:.8f} at the start, {best.value:.10f} at the best")
    print("a =", best.x[:5], "\nb =", best.x[5:])
