"""Figures. They need matplotlib, which the ``plot`` extra installs.

Each function draws on the axes that it is given, or on new ones, and returns them.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_hug.diagnostics.measures import Result, label, mode_masses, read_stats
from pymc_hug.manifold import Constraint, Convergence, Ellipse, Solution, Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_bounces",
    "plot_convergence",
    "plot_diagnostics",
    "plot_modes",
    "plot_phase_portrait",
    "plot_reach",
    "plot_reach_ecdf",
    "plot_trajectory",
]


def _axes(given: Any, columns: int = 1, **options: Any) -> Any:
    if given is not None:
        return given
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return plt.subplots(1, columns, layout="constrained", **options)[1]


def _contours(ax: "Axes", c: Constraint, points: np.ndarray, margin: float) -> None:
    """The level curves through `points`, within the present limits widened by `margin`."""
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    limits += margin * np.ptp(limits, axis=1).max() * np.array([-1, 1])
    xs, ys = (np.linspace(low, high, 80) for low, high in limits)

    def value(*x: float) -> float:
        try:
            with np.errstate(all="ignore"):
                return c.f(x)[0]
        except (ValueError, ArithmeticError):  # outside the domain of f
            return np.nan

    grid = [[value(x, y) for x in xs] for y in ys]
    levels = {value(*x) for x in points}
    ax.contour(
        xs,
        ys,
        grid,
        sorted(filter(np.isfinite, levels)),
        colors="0.6",
        linestyles="solid",
        linewidths=1,
    )


def plot_trajectory(
    path: Trajectory | Solution, c: Constraint | None = None, ax: "Axes | None" = None
) -> "Axes":
    """One path, in its first two or three coordinates. In the plane, `c` adds the level curve.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    if path.x.ndim != 2:
        raise ValueError("plot_trajectory takes one path, not a batch.")
    n = path.x.shape[1]
    ax = _axes(ax, subplot_kw={"projection": "3d" if n > 2 else None})
    shown = path.x[:, : 3 if ax.name == "3d" else 2].T
    (line,) = ax.plot(*shown, linewidth=0.6 if len(path.x) > 1000 else 1.5)
    ax.plot(*shown[:, :1], "o", color=line.get_color())
    if c is not None and n == 2:
        _contours(ax, c, path.x[:1], 0.1)
    ax.set(**{f"{'xyz'[i]}label": f"$x_{i + 1}$" for i in range(len(shown))}, aspect="equal")
    return ax


def plot_bounces(path: Trajectory, c: Constraint, ax: "Axes | None" = None) -> "Axes":
    """A few numbered steps in the plane, with the level curves of the start and first bounce.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    if path.x.shape[1:] != (2,) or len(path.midpoints) != len(path.x) - 1:
        raise ValueError("plot_bounces takes one trajectory of order 2 in the plane.")
    ax = _axes(ax)
    ax.plot(*np.vstack([path.x[0], path.midpoints, path.x[-1]]).T, linewidth=1)
    ax.plot(*path.x.T, "o", color="C0", markersize=4, label="steps")
    ax.plot(*path.midpoints.T, "x", color="C1", markersize=4, label="bounces")
    chords = np.diff(path.x, axis=0)
    for k, x in enumerate(path.x):
        # Steps on the way back are numbered on the other side.
        side = -1 if k == 0 or chords[k - 1] @ chords[0] >= 0 else 1
        ax.annotate(str(k), x, (9 * side, 0), textcoords="offset points", ha="center", va="center")
    _contours(ax, c, np.vstack([path.x[:1], path.midpoints[:1]]), 0.2)
    ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    ax.legend()
    return ax


def plot_convergence(result: Convergence, ax: "Axes | None" = None) -> "Axes":
    """Global and local errors against the step size, with their fitted orders.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    ax = _axes(ax)
    for name in ("x_error", "v_error", "one_step", "two_step"):
        label = f"{name}: order {result.orders[name]:.2f}"
        ax.loglog(
            result.step_size, getattr(result, name), "x--" if "step" in name else "o-", label=label
        )
    ax.set(xlabel="step size", ylabel="error")
    ax.tick_params(which="minor", labelbottom=False)
    ax.legend()
    return ax


def plot_phase_portrait(ellipse: Ellipse, ax: "Axes | None" = None) -> "Axes":
    """Orbits of the reduced system, with its separatrices and equilibria.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    ax = _axes(ax)
    angle = np.linspace(-np.pi, np.pi, 401)
    speed = ellipse.speed
    momentum = np.linspace(-speed, speed, 201)[:, None]
    boundary = ellipse.separatrix(angle)
    # The first integral, scaled to be one on the separatrix.
    integral = (speed**2 - momentum**2) / (speed**2 - boundary**2)
    levels = np.append([0.2, 0.45, 0.75], 1 + (integral.max() - 1) * np.array([0.1, 0.3, 0.6, 0.9]))
    ax.contour(angle, momentum[:, 0], integral, np.unique(levels), colors="C0", linewidths=0.8)
    ax.plot(angle, boundary, angle, -boundary, color="C3", linewidth=2.2)
    if ellipse.a != ellipse.b:
        for (name, angles), marker in zip(ellipse.equilibria().items(), "oX", strict=True):
            both = np.append(angles, angles - 2 * np.pi)
            ax.plot(both, 0 * both, marker, color="k", label=name)
        ax.legend(loc="upper right")
    ax.set(xlabel="angle φ", ylabel="tangent velocity p", xlim=(-np.pi, np.pi))
    return ax


def plot_reach(normal_fraction: ArrayLike, batch: Trajectory, ax: "Axes | None" = None) -> "Axes":
    """How far each trajectory of a batch got, against its first normal fraction.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    ax = _axes(ax)
    ax.scatter(normal_fraction, batch.max_distance, s=2, linewidths=0, rasterized=True)
    ax.set(xlabel=r"$\|v_\perp(0)\|$", ylabel="largest distance from the start")
    return ax


def plot_reach_ecdf(
    batch: Trajectory, ax: "Axes | None" = None, label: str | None = None
) -> "Axes":
    """The distribution of how far a batch got, as a share of its furthest.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    ax = _axes(ax)
    ax.ecdf(np.ravel(batch.max_distance) / np.max(batch.max_distance), label=label)
    ax.set(xlabel="distance over the furthest", ylabel="share of trajectories")
    if label:
        ax.legend()
    return ax


def plot_diagnostics(idata: Result, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Three panels: the `lp` trace, level error against `lp`, and folding by normal fraction.

    Returns
    -------
    sequence of Axes
        The three panels.
    """
    stats = read_stats(idata)
    axes = _axes(axes, 3, figsize=(12, 3.3))
    trace, error, folding = np.ravel(axes)
    lp, level, fraction, folds = (
        stats[name][..., -1] for name in ("lp", "level_error", "normal_fraction", "fold_rate")
    )
    trace.plot(lp.T, linewidth=0.5, alpha=0.7)
    trace.set(xlabel="draw", ylabel="lp", title="Chains should overlap")

    hugged = ~np.isnan(folds)
    error.scatter(lp[hugged], level[hugged], s=4, alpha=0.4, linewidths=0)
    if (diverging := stats["diverging"].any(axis=-1)).any():
        error.scatter(lp[diverging], level[diverging], s=12, color="C3", label="diverging")
        error.legend()
    error.set_yscale("symlog", linthresh=1)
    error.autoscale_view()
    error.set(xlabel="lp", ylabel="level error", title="Errors should be small at every lp")

    fraction = fraction[hugged]
    groups = np.array_split(np.argsort(fraction), min(12, fraction.size))
    folding.plot(*([each[g].mean() for g in groups] for each in (fraction, folds[hugged])), "o-")
    folding.set(xlabel="normal fraction", ylabel="fold rate", ylim=(-0.03, 1.03))
    folding.set_title("Folding should be rare")
    return axes


def plot_modes(idata: Result, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Three panels for a run that has weighed modes: their draws, their masses, and the jumps.

    The draws are shown in the two entries that tell the modes apart best. The masses have bars of
    two standard errors. The last panel has each chain's mode over its first draws.

    Returns
    -------
    sequence of Axes
        The three panels.
    """
    stats = read_stats(idata)
    if not (modes := mode_masses(stats)):
        raise ValueError("The chains of this result did not jump between modes.")
    axes = _axes(axes, 3, figsize=(12, 3.3))
    places, masses, jumps = np.ravel(axes)
    visited = stats["mode"][..., -1]
    (first, x), *others = _telling_entries(idata, visited.ravel())
    second, y = others[0] if others else ("lp", stats["lp"][..., -1].ravel())
    for number, mode in modes.items():
        own = visited.ravel() == number
        places.scatter(x[own], y[own], s=4, alpha=0.4, linewidths=0, color=f"C{number % 10}")
        masses.bar(number, mode.mass, yerr=2 * mode.standard_error, color=f"C{number % 10}")
    places.set(xlabel=first, ylabel=second, title="Where the modes are")
    masses.set(xlabel="mode", ylabel="mass", title="What each weighs")
    masses.locator_params("x", integer=True)
    shown = visited[:, :100]
    colours = np.array([f"C{number % 10:.0f}" for number in shown.ravel()])
    chain, draw = np.indices(shown.shape).reshape(2, -1)
    jumps.bar(draw, 0.8, 1.0, chain - 0.4, color=colours)
    jumps.set(xlabel="draw", ylabel="chain", title="Chains should jump often")
    jumps.locator_params("y", integer=True)
    return axes


def _telling_entries(idata: Result, visited: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The labels and draws of the two entries whose variance the modes explain most of."""
    scored = []
    for name, variable in idata.posterior.data_vars.items():
        columns = np.real(variable.values).reshape(visited.size, -1).astype(float)
        within = sum(columns[visited == k].var(axis=0) * np.mean(visited == k) for k in {*visited})
        left = np.divide(within, total := columns.var(axis=0), where=total > 0, out=0 * total + 2)
        scored += [(left[i], str(name), int(i), columns[:, i]) for i in np.argsort(left)[:2]]
    scored.sort(key=lambda each: each[0])
    return [(label(idata.posterior, name, index), draws) for _, name, index, draws in scored[:2]]
