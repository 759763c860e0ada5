"""Chains start from exact draws and make a few moves. The null is that no moment changes."""

from functools import cache

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_hug.adaptation.metric import from_covariance
from pymc_hug.compilation import graphs
from pymc_hug.compilation.function import CompiledFunction
from pymc_hug.kernels import gauss_newton, hop, hug
from pymc_hug.kernels.cycles import Kernel, Position, run
from pymc_hug.kernels.metric import Metric, diagonal
from pymc_hug.kernels.state import Settings, find_normals, new_workspace
from tests.helpers import LIMIT


class Skewed:
    """Independent log-gamma(2) coordinates y, where x = y but for a bend in all after the first."""

    m = 0

    def __init__(self, d):
        x = pt.vector(shape=(d,))
        y = x - 0.3 * x[0] ** 2 * (np.arange(d) > 0)
        lp = (2 * y - pt.exp(y)).sum()
        self.d, self.function = d, CompiledFunction(x, [lp, pt.grad(lp, x)])

    def draw(self, rng, n):
        y = np.log(rng.gamma(2.0, size=(n, self.d)))
        return y + 0.3 * y[:, :1] ** 2 * (np.arange(self.d) > 0)


class Ribbon:
    """x₀ and the constraints are standard normal; their Jacobian grows as exp(x₀ / 2)."""

    def __init__(self, m):
        self.m, self.d = m, m + 1 + (m > 1)
        x = pt.vector(shape=(self.d,))
        f = (x[-m:] - pt.sin(x[0] + np.arange(m))) * pt.exp(x[0] / 2) / 0.2
        lp = -0.5 * (x[:-m] ** 2).sum() - 0.5 * (f**2).sum() + m * x[0] / 2
        self.function = CompiledFunction(x, [lp, pt.grad(lp, x), f, graphs.jacobian(f, [x])])

    def draw(self, rng, n):
        x = rng.normal(size=(n, self.d))
        x[:, -self.m :] *= 0.2 * np.exp(-x[:, :1] / 2)
        x[:, -self.m :] += np.sin(x[:, :1] + np.arange(self.m))
        return x


skewed, ribbon = cache(Skewed), cache(Ribbon)
BASE = Settings(0.7, 0, 2.0, 0.5, 0, 3, 0.2, 0.0, 2)
MOVES = {
    "hug": BASE._replace(n_bounces=3),
    "squeezed": BASE._replace(n_bounces=3, squeeze=0.6),
    "hop": BASE._replace(n_hops=2),
    "cycle": BASE._replace(n_bounces=2, n_hops=1),
}
THIN_MOVES = {
    "hug": BASE._replace(n_bounces=4, step_size=0.4),
    "squeezed": BASE._replace(n_bounces=4, step_size=0.4, squeeze=0.6),
    "fourth order": BASE._replace(n_bounces=1, step_size=1.5, order=4),
    "hop": BASE._replace(n_hops=3, hop_scale=1.0, hop_ratio=2.0),
    "partial hop": BASE._replace(n_hops=3, hop_scale=0.5, hop_ratio=3.0),
}


def make_metric(kind, d):
    rng = np.random.default_rng(0)
    scale, root = rng.uniform(0.5, 1.2, d), rng.normal(size=(d, 2 * d))
    direction = root[:, :1].T / np.linalg.norm(root[:, 0])
    return {
        "identity": diagonal(np.ones(d)),
        "diag": diagonal(scale),
        "low_rank": Metric(scale, direction, np.array([1.7])),
        "dense": from_covariance(root @ root.T / (3 * d)),
    }[kind]


def noise(m):
    return np.array([np.full(m, 0.2), np.full(m, 1.2)])  # wrong on purpose


def largest_shift(target, move, n):
    """The largest change in a mean, in standard errors, and the share of chains that moved."""
    rng, features = np.random.default_rng(1), []
    for x in target.draw(rng, n):
        position = Position(x, target.function(x), rng.choice([-1.0, 1.0], 1))
        before = np.append(x, position.values[0])
        move(position, rng)
        features.append([before, np.append(x, position.values[0])])
    features = np.array(features)
    features = np.concatenate([features, np.abs(features - features[:, 0].mean(axis=0))], axis=2)
    change = features[:, 1] - features[:, 0]
    errors = change.mean(axis=0) / (change.std(axis=0) / np.sqrt(n) + 1e-12)
    return np.abs(errors).max(), change.any(axis=1).mean()


def check(target, settings, metric):
    kernel = Kernel(settings, make_metric(metric, target.d), noise(target.m))
    handle = target.function.handle
    shift, moved = largest_shift(target, lambda at, rng: run(handle, at, kernel, rng), 10_000)
    assert shift < LIMIT
    assert moved > 0.3 or (target.d == 1 and settings.n_hops == 0)


@pytest.mark.parametrize("metric", ["identity", "diag", "low_rank", "dense"])
@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("d", [1, 2, 20])
def test_hug_and_hop_leave_the_target_invariant(d, move, metric):
    check(skewed(d), MOVES[move]._replace(step_size=0.7 if d < 20 else 0.4), metric)


@pytest.mark.parametrize("metric", ["identity", "dense"])
@pytest.mark.parametrize("move", THIN_MOVES)
@pytest.mark.parametrize("m", [1, 2])
def test_constrained_moves_leave_the_target_invariant(m, move, metric):
    check(ribbon(m), THIN_MOVES[move], metric)


def interpreted(target, settings):
    """The move as Python, so that a function that it calls can be replaced."""
    metric = make_metric("diag", target.d)

    def move(position, rng):
        chain, climb = (
            new_workspace(target.function.handle, metric, *position[:2]),
            position.climb[0],
        )
        find_normals(metric, chain.here, target.m)
        for _ in range(4):
            if settings.n_bounces:
                hug.hug(chain, settings, np.ones(1), rng)
            elif target.m:
                gauss_newton.hop_across(chain, settings, noise(target.m), rng)
            else:
                climb = hop.hop(chain, settings, climb, rng)[1]

    return move


def without_determinant(r, site, settings, noise, scratch, real=gauss_newton.across_log_density):
    return real(r, site, settings, noise, scratch) - np.log(np.diag(site.lower)).sum()


@pytest.mark.parametrize(
    ("target", "settings", "module", "name", "broken"),
    [
        (skewed, MOVES["hop"], hop, "hop_log_density", lambda *_: 0.0),
        (skewed, MOVES["squeezed"], hug, "velocity_log_density", lambda *_: 0.0),
        (ribbon, THIN_MOVES["hug"], hug, "velocity_log_density", lambda *_: 0.0),
        (ribbon, THIN_MOVES["hop"], gauss_newton, "across_log_density", without_determinant),
        (skewed, MOVES["hug"]._replace(step_size=2.0), hug, "metropolis", None),
    ],
    ids=["reverse density", "squeeze", "kinetic energy", "determinant", "level error"],
)
def test_a_broken_ratio_is_noticed(monkeypatch, target, settings, module, name, broken):
    real = getattr(module, name)
    monkeypatch.setattr(
        module, name, broken or (lambda here, there, _, u: real(here, there, 0.0, u))
    )
    assert largest_shift(target(2), interpreted(target(2), settings), 4000)[0] > LIMIT
