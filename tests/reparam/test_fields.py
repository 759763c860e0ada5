"""Latent Gaussian fields under Normal data, whose scales have a marginal law in closed form."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, special

from pymc_hug import HugHop, diagnose, extend
from pymc_hug.core.stages import stages_of
from pymc_hug.reparam.tape.machine import Machine
from pymc_hug.reparam.transform import pull_back
from pymc_hug.runtime import pointer
from tests.helpers import (
    assert_same_draws,
    assert_shares,
    both_entries,
    sample_in_threads,
    target_of,
)

SIDE = 8
N = SIDE**2
TIMES = np.linspace(0, 6, N)[:, None]
LINE = np.eye(SIDE, k=1, dtype=int) + np.eye(SIDE, k=-1, dtype=int)
LINKS = np.kron(LINE, np.eye(SIDE, dtype=int)) + np.kron(np.eye(SIDE, dtype=int), LINE)
LAPLACIAN = np.diag(LINKS.sum(axis=1)) - LINKS


def scanned(step, first, *given):
    return pytensor.scan(step, pm.Normal("z", shape=N), first, given, return_updates=False)


def second_order(s):
    rho = pm.Uniform("rho", 0, 0.5, shape=2)
    first = {"initial": pm.Normal("first", shape=2), "taps": [-2, -1]}
    return scanned(lambda z, a, b, r, s: r[0] * a + r[1] * b + s * z, first, rho, s)


def reverting(s):
    given = pm.Normal("mean"), pt.tanh(pm.Normal("rho")), s
    return scanned(lambda z, x, m, r, s: m + r * (x - m) + s * z, pm.Normal("first"), *given)


def damped_trend(s):
    def step(shocks, level, slope, s, t):
        return level + slope + s * shocks[0], 0.9 * slope + t * shocks[1]

    given = pm.Normal("z", shape=(N, 2)), [pm.Normal("first"), np.float64(0)]
    return pytensor.scan(step, *given, [s, pm.HalfNormal("t")], return_updates=False)[0]


def latent(s, **options):
    covariance = s**2 * pm.gp.cov.Matern32(1, pm.Gamma("length", 4, 4))
    return pm.gp.Latent(cov_func=covariance).prior("f", X=TIMES, **options)


def hilbert(s):
    covariance = s**2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 4, 4))
    return pm.gp.HSGP(m=[40], c=1.5, cov_func=covariance).prior("f", X=TIMES)


def periodic(s):
    covariance = pm.gp.cov.Periodic(1, period=2.1, ls=pm.Gamma("length", 4, 4))
    return pm.gp.HSGPPeriodic(m=10, scale=s, cov_func=covariance).prior("f", X=TIMES)


FORMS = {
    "ICAR": lambda s: pm.Normal("level") + s * pm.ICAR("f", LINKS),
    "CAR": lambda s: pm.CAR("f", np.zeros(N), LINKS, pm.Uniform("alpha"), s**-2),
    "a latent GP": latent,
    "a centred GP": lambda s: latent(s, reparameterize=False),
    "an HSGP": hilbert,
    "a periodic basis": periodic,
    "AR": lambda s: pm.AR("f", pm.Uniform("rho", shape=1), s, init_dist=pm.Normal.dist(), shape=N),
    "a scan that reverts": reverting,
    "a scan with two lags": second_order,
    "a scan with two states": damped_trend,
    "a field and a walk": lambda s: (
        s * pm.ICAR("f", LINKS) + pt.cumsum(pm.HalfNormal("t") * pm.Normal("z", shape=N))
    ),
}


@cache
def fitted(form):
    rng = np.random.default_rng(0)
    with pm.Model():
        pm.Normal("y", FORMS[form](pm.HalfNormal("s")), 0.3, observed=rng.normal(size=N))
        target = target_of(HugHop())
    hierarchy, x = target.facts.hierarchy(), rng.normal(0, 0.3, (9, target.facts.owners.size))
    values = np.array([target.evaluate(row) for row in x])
    bijector = hierarchy.bijectors(x, values[:, 1:], 1e5)[0]
    return target, bijector, ~hierarchy.scales, *pull_back(bijector, x, values)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.mostly_long(3)
def test_given_the_scales_the_field_is_a_standard_normal(form):
    _, bijector, free, u, pulled = fitted(form)
    assert free.sum() > 16
    assert stages_of(bijector)
    errors = np.abs(pulled[:, 1:] + u)[:, free]
    assert errors.max() < 1e-5 * max(1, np.abs(u).max())


@pytest.mark.parametrize("form", ["ICAR", "a latent GP", "a scan with two states"])
def test_the_inverse_the_determinant_and_the_gradient(form):
    target, bijector, *_ = fitted(form)
    rng, d = np.random.default_rng(1), bijector.d
    forward, inverse = (Machine(each, bijector.constants, d) for each in bijector[1:])
    u, steps = rng.normal(0, 0.5, d), 1e-5 * np.eye(d)
    there = forward(u[None])
    np.testing.assert_allclose(inverse(there[:, 1:])[0], np.append(-there[0, 0], u), atol=1e-6)
    slopes = (forward(u + steps) - forward(u - steps))[:, 1:] / 2e-5
    assert there[0, 0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-4)
    evaluate = target.bind(bijector=bijector).evaluate
    differences = [(evaluate(u + step)[0] - evaluate(u - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(evaluate(u)[1:], differences, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("form", ["ICAR", "a scan with two states"])
def test_a_kept_factor_gives_what_a_new_one_does(form):
    target, bijector, *_ = fitted(form)
    rng, held = np.random.default_rng(2), stages_of(bijector).held
    bound, scales = target.bind(bijector=bijector), rng.normal(0, 0.3, (3, held.size))
    points = rng.normal(size=(40, bijector.d))
    points[:, held] = scales[rng.integers(3, size=40)]
    x = Machine(bijector.forward, bijector.constants, bijector.d)(points)[:, 1:].copy()
    expected = pull_back(bijector, x, np.array([target.evaluate(row) for row in x]))[1]
    for point, row, here in zip(points, expected, rng.integers(-20, 40, 40), strict=True):
        bound.handle[pointer.HELD_AT] = points[here].ctypes.data * (here >= 0)
        row[1 + held] *= here < 0
        np.testing.assert_allclose(bound.evaluate(point), row, rtol=1e-6, atol=1e-6)
    bound.handle[pointer.HELD_AT] = 0


def test_a_scan_that_is_not_linear_is_left_alone():
    with pm.Model():
        path = scanned(lambda z, x, s: pt.tanh(x) + s * z, pm.Normal("first"), pm.HalfNormal("s"))
        pm.Normal("y", path, 0.3, observed=np.zeros(N))
        hierarchy = target_of(HugHop()).facts.hierarchy()
    assert not hierarchy.scales.any()


AUTOREGRESSION = linalg.toeplitz(0.8 ** np.arange(N), np.zeros(N))
MATERN = (1 + 3**0.5 * abs(TIMES - TIMES.T)) * np.exp(-(3**0.5) * abs(TIMES - TIMES.T))
# Each field at a scale of one, and its covariance.
EXACT = {
    "ICAR": (lambda s: s * pm.ICAR("f", LINKS), np.linalg.inv(LAPLACIAN + (0.001 * N) ** -2)),
    "a scan": (
        lambda s: scanned(lambda z, x, s: 0.8 * x + s * z, np.float64(0), s),
        AUTOREGRESSION @ AUTOREGRESSION.T,
    ),
    "a GP": (lambda s: pt.linalg.cholesky(s**2 * MATERN) @ pm.Normal("z", shape=N), MATERN),
}


def noisy(form, truth):
    """The model, and the exact distribution functions of its two scales."""
    field, covariance = EXACT[form]
    variances, axes = np.linalg.eigh(covariance)
    rotated = np.random.default_rng(3).normal(0, np.sqrt(truth**2 * variances + 0.25))
    with pm.Model() as model:
        noise = pm.LogNormal("noise", -0.7, 0.5)
        pm.Normal("y", field(pm.HalfNormal("s")), noise, observed=axes @ rotated)
    grids = np.linspace(-14, 2, 1200), np.linspace(-4, 1, 400)
    s, noise = np.meshgrid(*grids, indexing="ij")
    logs = s - np.exp(2 * s) / 2 - 2 * (noise + 0.7) ** 2
    for variance, value in zip(variances, rotated, strict=True):
        total = np.exp(2 * s) * variance + np.exp(2 * noise)
        logs -= (np.log(total) + value**2 / total) / 2
    margins = (special.softmax(logs).sum(axis=axis) for axis in (1, 0))
    levels = [(grid, each.cumsum() - each / 2) for grid, each in zip(grids, margins, strict=True)]
    return model, dict(zip(("s", "noise"), levels, strict=True))


@pytest.mark.parametrize("truth", [0.0, 0.2, 1.0])
@pytest.mark.parametrize("form", EXACT)
@pytest.mark.mostly_long(9)
def test_both_tails_of_the_scales(form, truth):
    model, levels = noisy(form, truth)
    idata = sample_in_threads(None, model=model, draws=3000)
    for name, table in levels.items():
        assert_shares(uniform := np.interp(np.log(idata.posterior[name]), *table))
        assert_shares(1 - uniform)
    assert diagnose(idata).ok
    assert idata.sample_stats["n_steps"].mean() < 30


@both_entries
@pytest.mark.mostly_long(2)
def test_block_updates_are_tuned_and_can_be_given_again(run):
    model, levels = noisy("ICAR", 1.0)
    step = HugHop(model=model)
    first = run(step, model=model)
    again = run(HugHop(model=model, **step.tuned(first)), model=model, seed=2)
    for idata in (first, again):
        assert idata.sample_stats["n_blocks"].min() > 0
        assert_shares(np.interp(np.log(idata.posterior["s"]), *levels["s"]), (0.05, 0.5))


def test_a_field_goes_on_as_if_it_had_not_stopped():
    with noisy("ICAR", 1.0)[0]:
        step = HugHop()
        whole = sample_in_threads(step, draws=60, cores=1)
        begun = sample_in_threads(step, draws=25, cores=2)
        assert_same_draws(extend(begun, 35, step=step, progressbar=False), whole)
    assert whole.sample_stats["n_blocks"].min() > 0
    assert whole.posterior.attrs["tuning_steps"] < 100


@pytest.mark.parametrize("seconds", [0.03, 0.1])
def test_a_checkpoint_goes_on_from_wherever_it_stopped(seconds, tmp_path):
    with noisy("ICAR", 1.0)[0]:
        step, options = HugHop(), {"draws": 50, "checkpoint": tmp_path / "run.nc"}
        whole = sample_in_threads(step, draws=50)
        sample_in_threads(step, max_time=seconds, **options)
        assert_same_draws(sample_in_threads(step, **options), whole)


@pytest.mark.parametrize("most", [40, 250])
def test_a_field_keeps_within_max_evals(most):
    with noisy("ICAR", 0.0)[0]:
        step = HugHop(max_evals=most)
        idata = sample_in_threads(step, draws=100, discard_tuned_samples=False)
    assert idata.warmup_sample_stats["n_steps"].max() <= most
    assert idata.sample_stats["n_steps"].max() <= most


def test_the_deviations_of_correlated_effects_have_their_exact_tails():
    with pm.Model():
        factor, _, _ = pm.LKJCholeskyCov("L", n=3, eta=2, sd_dist=pm.Exponential.dist(shape=3))
        pm.MvNormal("effects", chol=factor, shape=(5, 3))
        posterior = sample_in_threads(None, draws=2500).posterior
    for i in range(3):
        assert_shares(-np.expm1(-posterior["L_stds"].values[..., i]))
        # Each correlation has a Beta law on (-1, 1), of both shapes eta - 1 + n / 2.
        assert_shares(
            special.betainc(2.5, 2.5, (1 + posterior["L_corr"].values[..., i, i - 1]) / 2)
        )
