"""Chains start from exact draws and make a few moves. The null is that no moment changes."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_hug.constraints.mass import arranged
from pymc_hug.core.metric import Metric, diagonal
from pymc_hug.core.metric_fit import from_covariance
from pymc_hug.core.projection import Pattern
from pymc_hug.core.state import Manifold
from pymc_hug.kernels import mass
from pymc_hug.kernels.cycles import run
from pymc_hug.kernels.moves import Settings, gauss_newton, hop, hug, random_walk, surrogate
from pymc_hug.kernels.normals import find_normals, geometry_size
from pymc_hug.kernels.randomness import stream
from pymc_hug.kernels.records import Kernel
from pymc_hug.kernels.state import SHARPNESS, Site, Workspace
from pymc_hug.runtime.pointer import evaluate
from tests.helpers import LIMIT, Compiled, largest_shift


class Skewed:
    """Independent log-gamma(2) coordinates y, where x = y but for a bend in all after the first."""

    manifold = None

    def __init__(self, d):
        x = pt.vector(shape=(d,))
        y = x - 0.3 * x[0] ** 2 * (np.arange(d) > 0)
        lp = (2 * y - pt.exp(y)).sum()
        self.d, self.function = d, Compiled(x, [lp, pt.grad(lp, x)])

    def draw(self, rng, n):
        y = np.log(rng.gamma(2.0, size=(n, self.d)))
        return y + 0.3 * y[:, :1] ** 2 * (np.arange(self.d) > 0)


class Ribbon:
    """x₀ and m constraints are standard normal; their Jacobian grows as exp(x₀ / 2).

    The moves follow what `choose` makes of the constraints, with a noise that is wrong on purpose.
    """

    def __init__(self, m, choose=lambda f, x: f, banded=False):
        self.m, self.d = m, m + 1 + (m > 1)
        x = pt.vector(shape=(self.d,))
        f = (x[-m:] - pt.sin(x[0] + np.arange(m))) * pt.exp(x[0] / 2) / 0.2
        lp = -0.5 * (x[:-m] ** 2).sum() - 0.5 * (f**2).sum() + m * x[0] / 2
        chosen = choose(f, x)
        (rank,) = chosen.eval({x: np.zeros(self.d)}).shape
        jacobian = pt.stack([pt.grad(chosen[i], x) for i in range(rank)])
        pattern = Pattern.dense(self.d, rank)
        if banded:
            columns = (np.arange(rank)[:, None] + [0, 1]).ravel()
            pattern = Pattern(2 * np.arange(rank + 1), columns, 1)
            jacobian = jacobian[np.repeat(np.arange(rank), 2), columns]
        noise = np.array([np.full(rank, 0.2), np.full(rank, 1.2)])
        self.manifold = Manifold(noise, *pattern, np.arange(1))
        self.function = Compiled(x, [lp, pt.grad(lp, x), chosen, jacobian])

    def draw(self, rng, n):
        x = rng.normal(size=(n, self.d))
        x[:, -self.m :] *= 0.2 * np.exp(-x[:, :1] / 2)
        x[:, -self.m :] += np.sin(x[:, :1] + np.arange(self.m))
        return x


class Funnel:
    """x₀ is the log of the others' scale, so no one step size suits it everywhere."""

    manifold = None

    def __init__(self, d):
        x = pt.vector(shape=(d,))
        lp = -0.5 * x[0] ** 2 - 0.5 * ((x[1:] * pt.exp(-x[0])) ** 2).sum() - (d - 1) * x[0]
        self.d, self.function = d, Compiled(x, [lp, pt.grad(lp, x)])

    def draw(self, rng, n):
        x = rng.normal(size=(n, self.d))
        x[:, 1:] *= np.exp(x[:, :1])
        return x


skewed, ribbon, funnel = cache(Skewed), cache(Ribbon), cache(Funnel)
BASE = Settings(step_size=0.7, hop_scale=2.0, hop_ratio=0.5, n_cycles=3, jitter=0.2)
MOVES = {
    "hug": replace(BASE, n_bounces=3),
    "squeezed": replace(BASE, n_bounces=3, squeeze=0.6),
    "hop": replace(BASE, n_hops=2),
    "cycle": replace(BASE, n_bounces=2, n_hops=1),
    "arcs": replace(BASE, n_arcs=12, arc=0.4, nu=5.0, short_share=0.3, gradient_share=0.0),
    "mixed": replace(BASE, n_arcs=2, n_bounces=2, n_hops=1, gradient_share=0.6),
}
# Its steps are so long that many of the moves are made by second tries.
RETRIED = replace(BASE, n_bounces=2, step_size=1.5, delayed_rejection=True)
THIN_MOVES = {
    "hug": replace(BASE, n_bounces=4, step_size=0.4),
    "squeezed": replace(BASE, n_bounces=4, step_size=0.4, squeeze=0.6),
    "fourth order": replace(BASE, n_bounces=1, step_size=1.5, order=4),
    "hop": replace(BASE, n_hops=3, hop_scale=1.0, hop_ratio=2.0),
    "partial hop": replace(BASE, n_hops=3, hop_scale=0.5, hop_ratio=3.0),
    "leap": replace(BASE, n_leaps=4),
}
POOR_CHOICES = {
    "too few": {"choose": lambda f, x: f[:1]},
    "too many": {"choose": lambda f, x: pt.stack([f[0], f[1], 9 * x[1] * x[0]])},
    "repeated": {"choose": lambda f, x: pt.stack([f[0], f[1], f[0] - f[1]])},
    "bad projection": {"choose": lambda f, x: pt.stack([f[0] + 3 * x[1], x[0] - 0.1 * f[1]])},
    "flat in places": {"choose": lambda f, x: pt.minimum(f, 0.3)},
    "banded": {"choose": lambda f, x: 3 * x[1:] * pt.exp(x[:-1] / 4), "banded": True},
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


def check(target, settings, metric):
    kernel = Kernel(
        settings, make_metric(metric, target.d), target.manifold, np.full(target.d, 0.3)
    )
    handle = target.function.handle
    shift, moved = largest_shift(target, lambda at, rng: run(handle, at, kernel, rng), 10_000)
    assert shift < LIMIT
    assert moved > 0.3 or (target.d == 1 and settings.n_hops == 0)


@pytest.mark.parametrize("metric", ["identity", "diag", "low_rank", "dense"])
@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("d", [1, 2, 20])
@pytest.mark.mostly_long(5)
def test_hug_and_hop_leave_the_target_invariant(d, move, metric):
    check(skewed(d), replace(MOVES[move], step_size=0.7 if d < 20 else 0.4), metric)


@pytest.mark.parametrize("metric", ["identity", "dense"])
@pytest.mark.parametrize("move", THIN_MOVES)
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.mostly_long(5)
def test_constrained_moves_leave_the_target_invariant(m, move, metric):
    check(ribbon(m), THIN_MOVES[move], metric)


@pytest.mark.parametrize("squeeze", [0.0, 0.5])
@pytest.mark.parametrize(("target", "size"), [(funnel, 8), (skewed, 20), (ribbon, 1), (ribbon, 2)])
@pytest.mark.mostly_long(3)
def test_delayed_rejection_leaves_the_target_invariant(target, size, squeeze):
    check(target(size), replace(RETRIED, squeeze=squeeze), "diag")


@pytest.mark.parametrize("choice", POOR_CHOICES)
@pytest.mark.mostly_long(6)
def test_a_poor_choice_of_constraints_leaves_the_target_invariant(choice):
    target = Ribbon(2, **POOR_CHOICES[choice])
    for move in ("hug", "squeezed", "hop", "leap"):
        check(target, replace(THIN_MOVES[move], step_size=0.12), "diag")


def with_mass(target):
    """The target, with a banded mass matrix that has nothing to do with it."""
    rng, d, twin = np.random.default_rng(0), target.d, copy.copy(target)
    lower = np.diag(rng.uniform(2, 3, d)) + np.diag(rng.uniform(-0.9, 0.9, d - 1), -1)
    links = np.array([*np.nonzero(lower), lower[lower != 0]])
    found = arranged(links, Pattern(*target.manifold[1:4]), np.zeros(d, int))
    twin.manifold = target.manifold._replace(**found._asdict())
    assert twin.manifold.places.size
    return twin


@pytest.mark.parametrize("move", ["hug", "squeezed", "fourth order", "retried"])
@pytest.mark.parametrize("choice", ["all", "banded", "repeated", "flat in places"])
@pytest.mark.mostly_long(8)
def test_hug_with_a_banded_mass(choice, move):
    target = with_mass(Ribbon(2, **POOR_CHOICES.get(choice, {})))
    settings = THIN_MOVES.get(move, replace(RETRIED, step_size=1.0))
    shrinking = 1.0 if choice == "all" else 0.3
    check(target, replace(settings, step_size=shrinking * settings.step_size), "diag")


def test_a_banded_mass_without_its_kinetic_energy_is_noticed(monkeypatch):
    monkeypatch.setattr(mass, "visit", evaluate)
    monkeypatch.setattr(mass, "raw", np.ravel)
    monkeypatch.setattr(hug, "velocity_log_density", lambda *_: 0.0)
    target = with_mass(ribbon(2))
    assert largest_shift(target, interpreted(target, THIN_MOVES["hug"]), 1500)[0] > LIMIT


def interpreted(target, settings):
    """The move as Python, so that a function that it calls can be replaced."""
    metric, manifold, d = make_metric("diag", target.d), target.manifold, target.d

    def move(position, rng):
        geometries = np.empty((3, geometry_size(d, manifold)))
        here = Site(position.x, position.values, geometries[0])
        others = [Site(np.empty(d), np.empty_like(here.values), each) for each in geometries[1:]]
        across = np.empty(manifold.noise.shape[1] if manifold else 0)
        vectors = np.empty((4, d))
        handle = target.function.handle
        rest = (across, position.direction, False, np.full(d, 0.3), metric, np.arange(0), None)
        rest += (np.empty(mass.buffer_size(manifold)),)
        work = Workspace(handle, metric, here, *others, *vectors, *rest)
        find_normals(metric, here, manifold, work.scratch)
        direction, rng = position.direction[0], stream(rng)
        for _ in range(3):
            if settings.n_arcs:
                work.first_v[:] = metric.solved(here.x - work.centre)
                surrogate.arc(work, settings.arc, settings.nu, rng)
            elif settings.n_bounces:
                hug.hug(work, settings, manifold, np.ones(1), rng)
            elif settings.n_leaps:
                random_walk.random_walk(work, manifold, False, rng)
            elif manifold:
                gauss_newton.hop_across(work, settings, manifold, rng)
            else:
                direction = hop.hop(work, settings, direction, rng)[1]

    return move


def without_determinant(r, site, *rest, real=gauss_newton.across_log_density):
    return real(r, site, *rest) - r.size * site.geometry[SHARPNESS]


@pytest.mark.parametrize(
    ("target", "settings", "module", "name", "broken"),
    [
        (skewed, MOVES["hop"], hop, "hop_log_density", lambda *_: 0.0),
        (skewed, MOVES["squeezed"], hug, "velocity_log_density", lambda *_: 0.0),
        (ribbon, THIN_MOVES["hug"], hug, "velocity_log_density", lambda *_: 0.0),
        (ribbon, THIN_MOVES["hop"], gauss_newton, "across_log_density", without_determinant),
        (skewed, replace(MOVES["hug"], step_size=2.0), hug, "metropolis", None),
        (ribbon, THIN_MOVES["leap"], random_walk, "metropolis", None),
        (skewed, replace(MOVES["arcs"], arc=1.2), surrogate, "t_log_density", lambda *_: 0.0),
        (skewed, replace(MOVES["arcs"], arc=1.2), surrogate, "chi_squared", lambda _, k, __: k),
    ],
    ids=[
        *("reverse density", "squeeze", "kinetic energy", "determinant", "level error", "leap"),
        *("surrogate's density", "hidden variance"),
    ],
)
def test_a_broken_ratio_is_noticed(monkeypatch, target, settings, module, name, broken):
    for each in (hop, hug, gauss_newton, random_walk):
        monkeypatch.setattr(each, "visit", evaluate)  # which Python can call
    monkeypatch.setattr(surrogate, "visit_value", evaluate)
    real = getattr(module, name)
    monkeypatch.setattr(
        module, name, broken or (lambda here, there, _, u: real(here, there, 0.0, u))
    )
    assert largest_shift(target(2), interpreted(target(2), settings), 3000)[0] > LIMIT


@pytest.mark.long
def test_a_second_try_that_ignores_the_way_back_is_noticed(monkeypatch):
    monkeypatch.setattr(hug, "visit", evaluate)
    monkeypatch.setattr(hug, "log_chance_of_retry", lambda _: 0.0)
    assert largest_shift(funnel(8), interpreted(funnel(8), RETRIED), 10_000)[0] > LIMIT
