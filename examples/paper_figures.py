"""Redraw the figures and the table of Andrieu and Sanz-Serna."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pymc_hug import manifold, plots

ELLIPSE = manifold.Ellipse(1, 4, speed=2**0.5)


def ellipsoid(weights):
    weights = np.array(weights, float)
    return manifold.Constraint.from_pytensor(lambda x: (weights * x**2).sum(), len(weights))


def bounces():
    path = manifold.hug(ELLIPSE.constraint, [1, 0], [1, 2], 0.1, 2)
    return plots.plot_bounces(path, ELLIPSE.constraint).figure


def table():
    start, sizes = ELLIPSE.position(1.0), 2.0 ** -np.arange(4, 9)
    result = manifold.convergence(ELLIPSE.constraint, start, [0, 1], sizes)
    print(result)
    return plots.plot_convergence(result).figure


def folding():
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    plots.plot_phase_portrait(ELLIPSE, left)
    left.plot(*ELLIPSE.solve(0, 0.5, np.linspace(0, 1.4, 50)), color="C1", linewidth=2.5)
    path = manifold.hug(ELLIPSE.constraint, [1, 0], ELLIPSE.velocity(0, 0.5), 0.1, 14)
    plots.plot_bounces(path, ELLIPSE.constraint, right).set(aspect="auto", ylim=(-0.16, 0.16))
    return figure


def four_trajectories(n_steps):
    c = ellipsoid([1, 4, 3])
    figure, axes = plt.subplots(1, 4, figsize=(14, 3.4), subplot_kw={"projection": "3d"})
    u, w = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    surface = np.cos(w), np.sin(w) * np.cos(u) / 2, np.sin(w) * np.sin(u) / 3**0.5
    for ax, normal in zip(axes, (0.2023, 0.5673, 0.6647, 0.7357), strict=True):
        # The paper gives the normal part alone, so the tangent direction is our choice.
        v0 = np.append(normal, np.sqrt(1 - normal**2) * np.array([0.6, 0.8]))
        ax.plot_wireframe(*surface, color="0.8", linewidth=0.4)
        plots.plot_trajectory(manifold.hug(c, [1, 0, 0], v0, 0.01, n_steps), ax=ax)
        ax.set(title=rf"$\|v_\perp(0)\|$ = {normal}", xticks=[-1, 0, 1], yticks=[0], zticks=[0])
    figure.subplots_adjust(left=0, right=0.94, bottom=0.05, top=0.92, wspace=0.15)
    return figure


def reach(weights, n_velocities):
    c, n = ellipsoid(weights), len(weights)
    v0 = np.random.default_rng(0).normal(size=(n_velocities, n))
    v0 /= np.linalg.norm(v0, axis=1, keepdims=True)
    figure, axes = plt.subplots(1, 4, figsize=(14, 3.4), layout="constrained")
    for ax, n_steps in zip(axes[:3], (10, 100, 1000), strict=True):
        batch = manifold.hug(c, np.eye(n)[0], v0, 0.01, n_steps, thin=n_steps)
        plots.plot_reach(np.abs(v0[:, 0]), batch, ax).set_title(f"n = {n}, K = {n_steps}")
        plots.plot_reach_ecdf(batch, axes[3], label=f"K = {n_steps}")
    return figure


def main(size, output):
    output.mkdir(parents=True, exist_ok=True)
    figures = {
        "bounces": bounces(),
        "convergence": table(),
        "folding": folding(),
        "trajectories": four_trajectories(size),
        "reach3": reach([1, 4, 3], size),
        "reach6": reach([1, 4, 3, 5, 1, 10], size),
    }
    for name, figure in figures.items():
        figure.savefig(output / f"{name}.png", dpi=80)
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10_000, help="velocities, and long runs' steps")
    parser.add_argument("--output", type=Path, default=Path("build/figures"))
    main(**vars(parser.parse_args()))
