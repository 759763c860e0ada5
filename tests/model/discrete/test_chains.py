"""Markov chains: the forward algorithm, the ways to write one, and backward sampling."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_hug import HugHop, diagnose
from pymc_hug.compiler.graph.paths import log_sum_over_paths
from pymc_hug.compiler.graph.shortcuts import expanded
from pymc_hug.model.discrete import latents
from tests.helpers import LIMIT, Compiled, assert_mean, sample_in_threads
from tests.model.discrete import cases
from tests.model.discrete.test_moves import largest_shift_by_a_sweep

MOVES = np.array([[0.9, 0.1, 0.0], [0.2, 0.7, 0.1], [0.3, 0.3, 0.4]])
Y = np.array([-0.3, 0.1, 1.6, 2.4, 1.9, 0.4])


def by_enumeration(weights):
    n, k, _ = weights.shape
    paths = np.array([(0, *path) for path in itertools.product(range(k), repeat=n)])
    places = np.broadcast_arrays(np.arange(n), paths[:, :-1], paths[:, 1:])
    logs, pairs = weights[tuple(places)].sum(axis=1), np.zeros(weights.shape)
    np.add.at(pairs, tuple(places), special.softmax(logs)[:, None])
    return np.append(special.logsumexp(logs), pairs)


def summed(shape):
    x = pt.tensor(shape=shape)
    total = log_sum_over_paths(x)
    return x, [total, pt.grad(total, x)]


@pytest.mark.parametrize(("n", "k"), [(1, 2), (9, 2), (6, 3), (4, 8), (3, 11)])
def test_the_forward_algorithm(n, k):
    rng, ours = np.random.default_rng(0), Compiled(*summed((n, k, k)))
    for size in (1, 30, 1e4):  # At the last, any one scale for all values would lose some.
        weights = np.where(rng.random((n, k, k)) < 0.3, -np.inf, rng.normal(0, size, (n, k, k)))
        weights[:, 0, 0] = -size
        np.testing.assert_allclose(ours(weights), by_enumeration(weights), 1e-10, 1e-100)
    for spoilt, expected in ((-np.inf, -np.inf), (np.nan, np.nan), (np.inf, np.nan)):
        weights[n // 2] = spoilt
        np.testing.assert_equal(ours(weights)[0], expected)


def test_so_does_its_plain_form():
    (x, outputs), weights = summed((5, 3, 3)), np.random.default_rng(0).normal(0, 900, (5, 3, 3))
    weights[2, :, 1] = -np.inf
    total, pairs = pytensor.function([x], expanded(outputs), mode="FAST_COMPILE")(weights)
    np.testing.assert_allclose(np.append(total, pairs), by_enumeration(weights), 1e-10, 1e-100)


def scan(*arguments):
    return pytensor.scan(*arguments, return_updates=False)


def by_a_potential(tie):
    def form():
        z = pm.Categorical("z", np.ones(3) / 3, shape=Y.size)
        pm.Potential("chain", tie(z, pt.as_tensor(MOVES)))
        return z

    return form


def as_a_distribution():
    def path(moves, size):
        def advance(rng, last, moves):
            return pm.Categorical.dist(moves[last], rng=rng).owner.outputs

        start = [pytensor.shared(np.random.default_rng()), np.int64(3)]
        return scan(advance, None, start, moves, Y.size)[1]

    return pm.CustomDist("z", np.vstack([MOVES, np.ones(3) / 3]), dist=path, dtype="int64")


def shuffled():
    z = pm.Categorical("shuffled", np.ones(3) / 3, shape=(2, 3))
    z = pm.Deterministic("z", z.ravel()[[4, 0, 5, 2, 1, 3]])
    pm.Potential("chain", pt.log(pt.as_tensor(MOVES)[z[:-1], z[1:]]))
    return z


FORMS = {
    "indices": by_a_potential(lambda z, p: pt.log(p[z[:-1], z[1:]]).sum()),
    "a logp": by_a_potential(lambda z, p: pm.logp(pm.Categorical.dist(p[z[:-1]]), z[1:])),
    "a scan over pairs": by_a_potential(
        lambda z, p: scan(lambda a, b: pt.log(p[a, b]), {"input": z, "taps": [-1, 0]})
    ),
    "a scan that remembers and adds": by_a_potential(
        lambda z, p: scan(
            lambda now, total, last: (total + pt.log(p[last, now]), now),
            z[1:],
            [pt.zeros(()), z[0]],
        )[0][-1]
    ),
    "a distribution with a scan": as_a_distribution,
    "in another order": shuffled,
}


def exact(x):
    """ℓ up to a constant, and each step's probabilities."""
    with np.errstate(divide="ignore"):
        weights = np.log(MOVES) + stats.norm.logpdf(Y[:, None, None], x + np.arange(3))
    weights[0] = stats.norm.logpdf(Y[0], x + np.arange(3))
    total, *pairs = by_enumeration(weights)
    return total - x**2 / 2, np.reshape(pairs, weights.shape).sum(axis=1)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.mostly_long(4)
def test_each_form_is_summed_out_and_drawn(form):
    with pm.Model():
        pm.Normal("y", pm.Normal("x") + FORMS[form](), observed=Y)
        step = HugHop(discrete=True)
        idata = sample_in_threads(step)
    assert list(step.sampler.density.routes.values()) == [latents.SUMMED]
    assert not step.sampler.density.foreign
    grid = np.arange(-5, 5, 0.1)
    logs, chances = zip(*map(exact, grid), strict=True)
    weights = special.softmax(logs)
    assert_mean(idata.posterior["x"], weights @ grid)
    states = idata.posterior["z"].values[..., None] == np.arange(3)
    assert_mean(states, np.tensordot(weights, chances, 1))
    assert diagnose(idata).ok


def test_a_sweep_fails_when_a_term_is_at_the_wrong_step(monkeypatch):
    real = latents.chain_of

    def misplaced(*arguments):
        chain = real(*arguments)
        return chain._replace(steps=np.where(chain.is_pair, -1, chain.steps))

    monkeypatch.setattr(latents, "chain_of", misplaced)
    assert largest_shift_by_a_sweep(cases.markov_chain) > LIMIT


@pytest.mark.long
def test_a_rare_regime_that_lasts_gets_its_mass():
    """No update of one entry could enter or leave it."""
    n = 300
    with pm.Model():
        z = pm.Bernoulli("z", [0.01, *[0.5] * (n - 1)])
        pm.Potential("chain", pt.switch(pt.eq(z[1:], z[:-1]), 0, -np.inf))
        # The second regime is first 10⁻¹⁰⁰⁰ times as likely, and then makes that good.
        pm.Potential("data", np.repeat([-16.0, 16.0], n // 2) * z)
        pm.Normal("x", 3 * z[0])
        idata = sample_in_threads(None, draws=4000)
    assert (np.ptp(idata.posterior["z"].values, axis=-1) == 0).all()
    assert_mean(idata.posterior["z"][..., -1], 0.01)
    assert_mean(idata.posterior["x"] > 3, 0.01 / 2 + 0.99 * stats.norm.sf(3))
