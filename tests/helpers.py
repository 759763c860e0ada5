"""Models and assertions that many tests share."""

import os
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

import pymc_hug
from pymc_hug import HugHop, ManifoldHug
from pymc_hug.compiler.function import Function
from pymc_hug.core.state import Position
from pymc_hug.driver.groups import groups_of
from pymc_hug.reparam.builder import Builder

ROOT = Path(__file__).parents[1]
LIMIT = 4.5  # Monte Carlo standard errors; a correct sampler passes it 7 times in a million


def hughop(**options):
    return HugHop(**options)


def manifold_hug(**options):
    """Add a thin ring to the model, independent of the rest, and follow that."""
    with pm.modelcontext(options.get("model")):
        ring = pm.Normal("ring", shape=2, initval=[1.0, 0.0])
        radius = pm.Normal("radius", (ring**2).sum(), 0.1, observed=1.0)
    return ManifoldHug(constraints=[radius], **options)


both_steps = pytest.mark.parametrize("make", [hughop, manifold_hug])


QUIET = {"progressbar": False, "compute_convergence_checks": False}


def sample(step, seed=1, **options):
    lengths = {"chains": 2, "cores": 1, "tune": 500, "draws": 1000, "quiet": True}
    return pm.sample(step=step, random_seed=seed, **lengths | QUIET | options)


def sample_in_threads(step, seed=1, **options):
    return pymc_hug.sample(step=step, random_seed=seed, **QUIET | options)


def statistic(name, draws, **options):
    """Apply one of ArviZ's diagnostics to each column of (chain, draw, parameter)."""
    dataset = xr.Dataset({"x": (("chain", "draw", "parameter"), np.atleast_3d(draws))})
    return getattr(az, name)(dataset, **options)["x"].values


both_entries_local = pytest.mark.parametrize(
    "run", [sample, partial(sample_in_threads, modes="local")], ids=["sample", "sample_in_threads"]
)
both_entries = pytest.mark.parametrize("run", [sample, sample_in_threads])


def assert_mean(values, expected):
    """The null is that (chain, draw, ...) `values` have this mean. A poor ESS fails too."""
    values = np.asarray(values, float)
    expected = np.broadcast_to(expected, values.shape[2:]).ravel()
    values = values.reshape(*values.shape[:2], -1)
    ess = statistic("ess", values, method="mean")
    errors = (values.mean(axis=(0, 1)) - expected) / (values.std(axis=(0, 1)) / np.sqrt(ess))
    assert ess.min() > 50
    assert np.abs(errors).max() < LIMIT


def assert_moments(values, mean, sd):
    standardised = (np.asarray(values, float) - mean) / sd
    assert_mean(standardised, 0.0)
    assert_mean(standardised**2, 1.0)


def assert_same_draws(idata, other):
    ours, theirs = groups_of(idata), groups_of(other)
    for name in {"posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"} & {
        *theirs
    }:
        xr.testing.assert_equal(ours[name], theirs[name])


def largest_shift(target, move, n):
    """From exact draws: the largest change in a mean, in standard errors, and the share moved."""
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


def target_of(step):
    return step.sampler.target(step.sampler.model.initial_point())


def advance(step, point, n):
    """Drive a step by hand. Returns the last point, and the points and statistics by name."""
    rows = []
    for _ in range(n):
        point, (stats,) = step.step(point)
        rows.append(point | stats)
    return point, {name: np.array([row[name] for row in rows]) for name in rows[0]}


def python(*arguments, cwd=ROOT, **environment):
    """Run a fresh interpreter, and return what it printed."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    command = [sys.executable, *map(str, arguments)]
    child = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    return child.stdout


class PythonOp(Op):
    """An elementwise function that only Python can run, with an optional derivative."""

    def __init__(self, function, derivative=None):
        self.function, self.derivative = function, derivative

    def make_node(self, x):
        x = pt.as_tensor(x)
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(self.function(inputs[0]), node.outputs[0].dtype)

    def grad(self, inputs, cotangents):
        if self.derivative is None:
            raise NotImplementedError
        return [cotangents[0] * PythonOp(self.derivative)(inputs[0])]


def assert_agrees_with_pymc(model, seed=0, sizes=(*[0.3, 1.0] * 4, *[4.0, 12.0, 40.0, 700.0] * 3)):
    """At random points the values are PyMC's. At extreme ones, no mass is lost or made."""
    rng, point = np.random.default_rng(seed), model.initial_point()
    step = HugHop(model=model)
    density, target = step.sampler.density, step.sampler.target(point)
    mode = pytensor.compile.mode.Mode("py", "fast_run").excluding("fusion", "inplace")
    theirs = model.compile_fn([model.logp(), model.dlogp()], mode=mode, point_fn=True)
    start, compared = density.layout.flatten(point), 0

    def reference(x):
        try:
            with np.errstate(all="ignore"):
                return np.hstack(theirs(density.layout.update(point, x)))
        except (np.linalg.LinAlgError, ValueError, OverflowError, ZeroDivisionError):
            return np.full(1 + x.size, np.nan)

    for size in sizes:
        x = start + size * rng.normal(size=start.size) * (rng.random(start.size) < 0.7)
        x = np.clip(x, -700, 700)  # Beyond, PyMC's exponentials overflow where ours cancel.
        ours, expected = np.resize(target.evaluate(x), 1 + x.size), reference(x)
        if expected[0] == -np.inf:
            assert not ours[0] > -1e3
        elif size <= 1 and np.isfinite(expected).all():
            np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-9)
            compared += 1
        elif np.isfinite(expected).all() and abs(expected).max() < 1e100:
            # Where PyMC's own result is mostly rounding, it changes with the last digits of x.
            nearby = [reference(x * (1 + 1e-13 * rng.normal(size=x.size))) for _ in range(4)]
            noise = np.nan_to_num(abs(nearby - expected).max(axis=0), nan=np.inf)
            allowed = 1e-6 * (1 + abs(expected[0]) + abs(expected)) + 100 * noise
            assert (abs(ours - expected) <= allowed).all(), (x, ours, expected)
    assert compared >= 3
    return density.foreign


def assert_shares(uniform, levels=(0.005, 0.025, 0.5)):
    """The null is that (chain, draw) values are uniform, in the lower tail above all."""
    below = (np.asarray(uniform)[..., None] < levels).astype(float)
    assert below[..., 0].any()
    ess, levels = statistic("ess", below, method="mean"), np.array(levels)
    assert ess.min() > 400
    errors = (below.mean(axis=(0, 1)) - levels) / np.sqrt(levels * (1 - levels) / ess)
    assert np.abs(errors).max() < LIMIT


@contextmanager
def determinant_dropped():
    """Bijectors that are made meanwhile report a constant in place of their log-determinant."""
    finish = Builder.finish

    def broken(builder, forward, inverse):
        zero = builder.constant(0.0)
        return finish(builder, np.append(zero, forward[1:]), np.append(zero, inverse[1:]))

    with mock.patch.object(Builder, "finish", broken):
        yield


class Compiled:
    """`outputs` as a function of the vector `x`, with a handle for the kernels."""

    def __init__(self, x, outputs, **options):
        self.function = Function([x], outputs, **options)
        point = {x: np.ones(x.type.shape)}
        self.instance, self.foreign = (
            self.function.instance(point),
            self.function.linked(point).foreign,
        )
        self.handle, self.counters = self.instance.handle, self.instance.counters

    def __call__(self, x):
        return self.instance.rows(np.ravel(x)[None])[0]
