"""Each route leaves the posterior invariant, by enumeration of small models."""

from functools import cache

import numpy as np
import pymc as pm
import pytest

from pymc_hug import HugHop, diagnose
from pymc_hug.core.state import VALUES
from pymc_hug.kernels import descriptor
from pymc_hug.kernels.sweeper import Colouring
from tests.helpers import LIMIT, assert_mean, sample, sample_in_threads
from tests.model.discrete import cases

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


@cache
def solved(case):
    with pm.Model() as model:
        supports = case()
    return model, supports, *cases.enumerate_law(model, supports)


def features(rows):
    """Each column, and its product with each."""
    products = rows[..., :, None] * rows[..., None, :]
    return np.concatenate([rows, products.reshape(*rows.shape[:-1], -1)], axis=-1)


def assert_law(idata, names, rows, weights):
    parts = (idata.posterior[name].values for name in names)
    draws = features(np.concatenate([p.reshape(*p.shape[:2], -1) for p in parts], axis=2))
    mean = weights @ features(rows)
    fixed = weights @ (features(rows) - mean) ** 2 < 1e-12
    assert np.allclose(draws[..., fixed], mean[fixed])
    assert_mean(draws[..., ~fixed], mean[~fixed])


@pytest.mark.parametrize("case", cases.CASES)
@pytest.mark.mostly_long(3)
def test_sample_takes_the_model_whole(case):
    model, supports, *law = solved(case)
    idata = sample_in_threads(None, model=model)
    for name, (_, route) in supports.items():
        assert (idata.posterior[name].attrs["sampled_by"], idata.posterior[name].dtype) == (
            route,
            int,
        )
    assert_law(idata, *law)
    assert diagnose(idata).ok
    point = {v.name: idata.posterior[v.name].values[2, 7] for v in model.value_vars}
    lp = model.compile_logp(mode="FAST_COMPILE")  # Rewritten for Python, it can be wrong.
    assert idata.sample_stats["lp"][2, 7] == pytest.approx(lp(point))


@pytest.mark.parametrize("case", [cases.mixture, cases.hidden_counts, cases.nothing_continuous])
def test_so_does_the_step(case):
    model, _, *law = solved(case)
    assert_law(sample(HugHop(model=model, discrete=True), model=model), *law)


def largest_shift_by_a_sweep(case, n=4000, spoil=lambda sweeper: None):
    """From exact draws, in standard errors."""
    model, _, names, rows, weights = solved(case)
    sampler, rng = HugHop(model=model, discrete=True).sampler, np.random.default_rng(1)
    target = sampler.target(point := model.initial_point())
    position, d = sampler.start(target, point, rng, False).chain.position, names.count("x")
    spoil(target.sweeper)
    before = rows[rng.choice(len(rows), n, p=weights)]
    after = before.copy()
    target.sweeper.prepare(position, rng, False)
    for row in after:
        position.x[:d], position.discrete[VALUES] = row[:d], row[d:]
        target.sweeper.load(position)
        target.sweeper.sweep(target.handle, position)
        row[d:] = position.discrete[VALUES]
    change = features(after) - features(before)
    assert change.any(axis=1).mean() > 0.1
    return np.abs(change.mean(axis=0) / (change.std(axis=0) / np.sqrt(n) + 1e-12)).max()


@pytest.mark.parametrize("case", cases.CASES)
@pytest.mark.mostly_long(3)
def test_a_sweep_leaves_the_law_as_it_is(case):
    assert largest_shift_by_a_sweep(case) < LIMIT


@pytest.mark.parametrize("case", [cases.mixture, cases.ring, cases.other_counts])
def test_that_fails_when_a_term_is_dropped(case, monkeypatch):
    real = Colouring.of

    def without_each_first_term(incidence, everywhere):
        rows = incidence.toarray() | everywhere[:, None]
        rows[np.arange(len(rows)), rows.argmax(axis=1)] = False
        return real(type(incidence)(rows), np.zeros_like(everywhere))

    monkeypatch.setattr(Colouring, "of", without_each_first_term)
    assert largest_shift_by_a_sweep(case) > LIMIT


def test_and_when_joint_changes_are_accepted_without_their_ratio():
    unread = np.zeros(9)

    def hide_them_from_the_model(sweeper):
        rows = sweeper._descriptor[descriptor.HEADER :].reshape(-1, descriptor.ROW)
        rows[:, descriptor.INPUT] = unread.ctypes.data

    assert largest_shift_by_a_sweep(cases.parities) < LIMIT
    assert largest_shift_by_a_sweep(cases.parities, spoil=hide_them_from_the_model) > LIMIT


@pytest.mark.long
def test_a_slice_that_ends_at_a_discrete_variable():
    with pm.Model():
        cases.slices()
        z = sample_in_threads(None).posterior["z"].values
    n, sums = np.arange(5), np.cumsum(np.append(0, cases.Y))
    logs = (sums**2 / (1 + n) - np.cumsum(np.append(0, cases.Y**2)) - np.log1p(n)) / 2
    assert_mean(z[..., None] == n, np.exp(logs) / np.exp(logs).sum())
