"""Block updates, and Hug and Hop with the scales held, from exact draws of a field."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytest

from pymc_hug import HugHop
from pymc_hug.core.metric_fit import from_covariance
from pymc_hug.core.stages import stages_of
from pymc_hug.kernels.cycles import run
from pymc_hug.kernels.moves import Settings, block, surrogate
from pymc_hug.kernels.randomness import stream
from pymc_hug.kernels.records import Kernel
from pymc_hug.kernels.state import Site, Workspace
from pymc_hug.reparam.tape.machine import Machine
from pymc_hug.runtime.pointer import evaluate
from tests.helpers import LIMIT, largest_shift, target_of


class Walk:
    """A walk with heavy-tailed steps, which its bijector leaves dependent on the two scales."""

    def __init__(self):
        with pm.Model() as model:
            first = pm.Normal.dist(0, pm.Gamma("spread", 3, 3))
            steps = pm.StudentT.dist(5, sigma=pm.HalfNormal("s"))
            pm.RandomWalk("walk", init_dist=first, innovation_dist=steps, steps=24)
            target = target_of(HugHop())
        spread, s, walk = pm.draw(model.free_RVs, 6000, random_seed=1)
        x = np.column_stack([np.log(spread), np.log(s), walk])
        gradients = np.array([target.evaluate(row)[1:] for row in x[:50]])
        bijector = target.facts.hierarchy().bijectors(x[:50], gradients, 1e4)[0]
        self.held = stages_of(bijector).held
        self.target = target.bind(bijector=bijector)
        self.function = self.target.evaluate
        self.u = Machine(bijector.inverse, bijector.constants, bijector.d)(x)[:, 1:].copy()
        root = np.eye(bijector.d) + np.random.default_rng(0).normal(0, 0.1, (bijector.d,) * 2)
        self.metric = from_covariance(root @ root.T)  # wrong on purpose, as the centre is
        self.centre = np.full(bijector.d, -0.2)

    def draw(self, rng, n):
        return self.u[:n].copy()


walk = cache(Walk)
BASE = Settings(n_blocks=2, block_arc=0.7, step_size=0.4, hop_scale=2.0, n_cycles=3)
MOVES = {
    "together": BASE,
    "apart": replace(BASE, apart_share=1.0),
    "a cycle": replace(BASE, apart_share=0.3, n_bounces=3, n_hops=2),
    "with arcs": replace(BASE, n_bounces=2, n_hops=1, n_arcs=1, arc=0.3, gradient_share=0.5),
}


@pytest.mark.parametrize("move", MOVES)
def test_the_field_keeps_its_law(move):
    field = walk()
    assert field.held.tolist() == [0, 1]
    shifts = block.shifts(field.metric, field.held)
    kernel = Kernel(MOVES[move], field.metric, None, field.centre, field.held, shifts)
    shift, moved = largest_shift(
        field, lambda at, rng: run(field.target.handle, at, kernel, rng), 6000
    )
    assert shift < LIMIT
    assert moved > 0.3


@pytest.mark.parametrize("apart", [False, True])
def test_a_ratio_without_the_t_law_is_noticed(monkeypatch, apart):
    field = walk()
    monkeypatch.setattr(surrogate, "visit_value", evaluate)  # which Python can call
    monkeypatch.setattr(surrogate, "t_log_density", lambda *_: 0.0)
    monkeypatch.setattr(surrogate, "counters_of", lambda _: field.target.counters)
    given = (field.centre, field.metric, field.held, block.shifts(field.metric, field.held))

    def move(position, rng):
        here = Site(position.x, position.values, None)
        there = Site(position.x.copy(), position.values.copy(), None)
        vectors = np.empty((4, position.x.size))
        rest = (None, position.direction, False, *given, None)
        work = Workspace(field.target.handle, field.metric, here, there, None, *vectors, *rest)
        for _ in range(3):
            if apart:
                block.update_apart(work, field.held, 1.5, 4.0, stream(rng))
            else:
                block.update(work, 1.5, stream(rng))

    assert largest_shift(field, move, 3000)[0] > LIMIT
