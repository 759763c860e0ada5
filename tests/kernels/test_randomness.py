"""The null is that the kernels' normals are independent and standard."""

import numpy as np
import pytest
from scipy import stats

from pymc_hug.kernels.randomness import fill_normal, stream, uniform
from tests.helpers import LIMIT


def normals(rng, rows, length):
    out, addresses = np.empty((rows, length)), stream(rng)
    for row in out:
        fill_normal(addresses, row)
    return out


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_the_law_is_normal_from_the_top_layer_to_the_far_tail(bits):
    z = normals(np.random.Generator(bits(0)), 20, 1_000_000).ravel()
    tail = [3.5, 3.65, 3.8, 4, 4.25, 4.5, np.inf]
    edges = np.concatenate([np.negative(tail[::-1]), np.linspace(-3.4, 3.4, 681), tail])
    counts, expected = np.histogram(z, edges)[0], z.size * np.diff(stats.norm.cdf(edges))
    assert abs((counts - expected) / np.sqrt(expected)).max() < LIMIT
    assert stats.chisquare(counts, expected).pvalue > 1e-4


def test_entries_are_uncorrelated_within_a_vector_and_between_vectors():
    z = normals(np.random.default_rng(0), 100_000, 6)
    pairs = np.hstack([z[1:], z[:-1]])
    correlations = np.corrcoef(np.hstack([pairs, abs(pairs)]).T)[np.triu_indices(24, 1)]
    assert abs(correlations).max() * np.sqrt(len(z)) < LIMIT


def test_the_generator_holds_all_the_state():
    rng = np.random.default_rng(0)
    assert uniform(stream(rng)) == np.random.default_rng(0).random()
    state, first = rng.bit_generator.state, normals(rng, 2, 1000)
    rng.bit_generator.state = state
    np.testing.assert_array_equal(normals(rng, 2, 1000), first)
