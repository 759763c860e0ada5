"""Mici's constrained HMC on the limits of `curve` and `linkage` as sigma goes to zero."""

import logging
import time

import mici
import numpy as np

from benchmarks import scores


class Curve:
    start = np.array([0.0, 1.0])

    def constr(self, t):
        return np.array([t[1] ** 2 + 3 * t[0] ** 2 * (t[0] ** 2 - 1) - 1])

    def jacob_constr(self, t):
        return np.array([[12 * t[0] ** 3 - 6 * t[0], 2 * t[1]]])

    def mhp_constr(self, t):
        return lambda matrix: matrix[0] * np.array([36 * t[0] ** 2 - 6, 2])


class Linkage:
    difference = np.eye(8) - np.eye(8, k=-1)
    start = np.column_stack([np.cos(2 * np.arange(8)), np.sin(2 * np.arange(8))]).cumsum(0).ravel()

    def links(self, p):
        links = self.difference @ p.reshape(8, 2)
        lengths = np.sqrt((links**2).sum(axis=1, keepdims=True))
        return links / lengths, lengths

    def constr(self, p):
        return self.links(p)[1][:, 0] - 1

    def jacob_constr(self, p):
        return (self.difference[:, :, None] * self.links(p)[0][:, None]).reshape(8, 16)

    def mhp_constr(self, p):
        units, lengths = self.links(p)

        def product(matrix):
            w = (self.difference[:, :, None] * matrix.reshape(8, 8, 2)).sum(axis=1)
            w = (w - units * (units * w).sum(axis=1, keepdims=True)) / lengths
            return (self.difference.T @ w).ravel()

        return product


def run(name: str, seed: int) -> tuple[float, float]:
    """ESS and seconds after warm-up, for four chains with hand-written NumPy derivatives."""
    logging.getLogger("mici").setLevel(logging.ERROR)
    problem, times = {"curve": Curve, "linkage": Linkage}[name](), []
    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        neg_log_dens=lambda x: x @ x / 2,
        grad_neg_log_dens=lambda x: x,
        dens_wrt_hausdorff=False,
        constr=problem.constr,
        jacob_constr=problem.jacob_constr,
        mhp_constr=problem.mhp_constr,
    )
    integrator = mici.integrators.ConstrainedLeapfrogIntegrator(system)
    sampler = mici.samplers.DynamicMultinomialHMC(system, integrator, np.random.default_rng(seed))

    def trace(state):
        times.append(time.perf_counter())
        return {"x": state.pos}

    starts = [problem.start.copy() for _ in range(4)]
    traces = sampler.sample_chains(
        200, 1000, starts, trace_funcs=[trace], display_progress=False
    ).traces
    return scores.worst_ess(np.array(traces["x"])), times[-1] - times[-4000]
