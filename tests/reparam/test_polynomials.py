"""The sums of terms in which a model's graph is read."""

from collections import Counter

import numpy as np
import pytest

from pymc_hug.reparam.polynomials import Polynomial


@pytest.mark.parametrize("seed", range(5))
def test_gathering_adds_like_terms_and_no_others(seed):
    rng = np.random.default_rng(seed)
    coefficients, monomials = rng.integers(-2, 3, 200), rng.integers(3, size=200)
    weights, places = rng.choice([-1.0, 1.0], 200), rng.integers(4, size=200)
    expected = Counter()
    for *key, weight in zip(places, monomials, coefficients, weights, strict=True):
        expected[tuple(key)] += weight
    found = Polynomial.of(weights, coefficients, monomials).gathered(places, (4,))
    terms = zip(found.row, found.monomial, found.coefficient, found.weight, strict=True)
    assert list(terms) == sorted((*key, weight) for key, weight in expected.items() if weight)
