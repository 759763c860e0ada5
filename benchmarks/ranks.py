"""Whether ranks are uniform, by simultaneous bands on their ECDF (Säilynoja and others, 2022)."""

from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from benchmarks import scores

_SIMULATIONS = 50_000
_NAMED = ("log-likelihood", "log scale")  # the first two quantities


def _levels(kept: int) -> np.ndarray:
    return np.arange(1, kept + 1) / (kept + 1)


def _extremity(below: np.ndarray, n: int) -> np.ndarray:
    """The least pointwise tail probability of each row of cumulative counts."""
    kept = below.shape[1]
    law = stats.binom(n, _levels(kept))
    counts = np.arange(n + 1)[:, None]
    return np.minimum(law.cdf(counts), law.sf(counts - 1))[below, np.arange(kept)].min(axis=1)


@cache
def _null(n: int, kept: int) -> np.ndarray:
    even = np.full(kept + 1, 1 / (kept + 1))
    counts = np.random.default_rng(0).multinomial(n, even, _SIMULATIONS)
    return np.sort(_extremity(counts.cumsum(axis=1)[:, :-1], n))


def _below(ranks: np.ndarray, kept: int) -> np.ndarray:
    return (ranks.T[..., None] <= np.arange(kept)).sum(axis=1)


def p_values(ranks: np.ndarray, kept: int) -> np.ndarray:
    """For each column of ranks among `kept` draws, the chance of an ECDF that strays as far."""
    found = _extremity(_below(ranks, kept), len(ranks))
    return (1 + np.searchsorted(_null(len(ranks), kept), found, "right")) / (1 + _SIMULATIONS)


def _draw(ax: plt.Axes, ranks: np.ndarray, kept: int) -> None:
    (n, count), levels = ranks.shape, _levels(kept)
    law, tail = stats.binom(n, levels), np.quantile(_null(n, kept), 0.05 / count)
    band = (edge / n - levels for edge in (law.ppf(tail), law.isf(tail)))
    ax.fill_between(levels, *band, color="0.88", label="95% band, for all curves at once")
    curves = _below(ranks, kept) / n - levels
    ax.plot(levels, curves[len(_NAMED) :].T, color="0.55", lw=0.6)
    for curve, name in zip(curves, _NAMED, strict=False):
        ax.plot(levels, curve, label=name)


def report(runs: dict[str, np.ndarray], kept: int, picture: Path) -> list[float]:
    """Print and plot. Returns each run's least p, times its number of quantities."""
    figure, axes = plt.subplots(2, len(runs) // 2 + 1, figsize=(13, 5.5), layout="constrained")
    rows = []
    for ax, (title, ranks) in zip(axes.T.flat, runs.items(), strict=False):
        p = p_values(ranks, kept)
        rows.append([title, *ranks.shape, *p[: len(_NAMED)], min(1.0, p.size * p.min())])
        _draw(ax, ranks, kept)
        ax.set_title(title, fontsize=11)
    figure.supxlabel("rank, as a share")
    figure.supylabel("ECDF minus the uniform one")
    axes[-1, -1].axis("off")
    axes[-1, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="center")
    figure.savefig(picture, dpi=75)
    header = ["Run", "Replications", "Quantities", *(f"p, {name}" for name in _NAMED), "p, all"]
    scores.print_table(header, rows)
    return [row[-1] for row in rows]
