"""The figures that are read from a trace."""

from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata

from pymc_hug.core.arrays import Array
from pymc_hug.diagnostics import ess_rhat
from pymc_hug.diagnostics.report import Mode

Result: TypeAlias = Any  # an InferenceData on PyMC 5, and a DataTree on PyMC 6

CUT_SHORT = "warm_up_cut_short"  # an attribute of the statistics, if max_time ended warm-up

_LEAST_IN_TAIL = 25  # The fewest draws in a tail whose mean is used.
_CHUNK = 256  # entries that are ranked in one go
_MOST_LABELS = 50  # The most labels whose permutations are looked for.
_ALIKE = 0.2  # The share of the chains' disagreement that a permutation may leave.
_LEAST_FOR_MODES = 100  # The fewest draws in a chain, for telling modes apart.
_CLEAR = 6  # Standard errors between two chains' means, in different modes.
_FAR_LOWER = 10  # in the log-density. Modes that are nearer are told apart by their entries.
_FEW = 20  # entries, as in the models that the limits on tails were set on


def read_stats(idata: Result) -> dict[str, Array]:
    """Our statistics as (chain, draw, step) arrays.

    In a compound step, PyMC stacks statistics that share a name, or keeps one sampler's. So the
    shared ones are read from their ``hug_`` copies, where the trace has those.

    Among draws with Hugs and Hops, one of arcs alone has NaN for their rates.
    """
    columns: dict[str, list[Array]] = {}
    for name, stat in getattr(idata, "sample_stats", xr.Dataset()).data_vars.items():
        if stat.dims[:2] == ("chain", "draw") and stat.dtype.kind in "biuf":
            # A ZarrTrace puts "sampler_0__" and the like before each name.
            column = np.asarray(stat.values, float).reshape(*stat.shape[:2], -1)
            columns.setdefault(str(name).rpartition("__")[2], []).append(column)
    if "hop_acceptance_rate" not in columns:
        raise ValueError(
            "This result has no statistics from HugHop or ManifoldHug. Pass all that "
            "pm.sample(step=HugHop()) returned, with its sample_stats group."
        )
    stats = {name: np.concatenate(parts, axis=-1) for name, parts in columns.items()}
    if "hug_lp" in stats:
        stats |= {name: stats[f"hug_{name}"] for name in ("lp", "acceptance_rate", "diverging")}
        if "arcs_only" in stats:
            skipped = (stats["arcs_only"] > 0) & ~stats["arcs_only"].all(axis=(0, 1))
            for name in ("acceptance_rate", "hop_acceptance_rate", "fold_rate"):
                stats[name] = np.where(skipped, np.nan, stats[name])
        return stats
    if "max_energy_error" in stats and stats["acceptance_rate"].shape[-1] == 1:
        # Version 0.1 beside NUTS, whose acceptance is never below this bound, as ours often is.
        bound = np.exp(-np.abs(stats["max_energy_error"]).max(axis=-1, keepdims=True))
        if not (stats["acceptance_rate"] < bound - 1e-9).any():
            stats["acceptance_rate"] = np.full_like(bound, np.nan)
    return stats


def known_mean(rates: Array, axis: int | None = None) -> Any:
    """The mean of those that are not NaN, or NaN if there are none."""
    known = ~np.isnan(rates)
    with np.errstate(invalid="ignore"):
        return np.sum(rates, axis, where=known) / np.sum(known, axis)


def label(posterior: xr.Dataset, name: str, index: int) -> str:
    """An entry by its coordinates, such as ``effect[county=Aitkin]``, from its flat index."""
    if name not in posterior.data_vars or not (dims := posterior[name].dims[2:]):
        return name
    places = zip(dims, np.unravel_index(index, posterior[name].shape[2:]), strict=True)
    labels = {dim: posterior[name][dim].values[place] for dim, place in places}
    # PyMC makes up such a name for a dimension that has none.
    parts = (
        f"{dim}=" * (not str(dim).startswith(f"{name}_dim_")) + str(labels[dim]) for dim in dims
    )
    return f"{name}[{', '.join(parts)}]"


def stride(values: Array, stats: dict[str, Array]) -> float:
    """How far a bounce moves the slowest entry of `values`, in deviations of all chains' draws.

    The step size cannot tell: its unit is the metric, which knows only what warm-up has seen.
    Bounces add up along a Hug, and accepted Hugs add up as a random walk. That holds only for
    a chain that crawls, so one that roams freely, if only in its own mode, counts as infinite.
    """
    columns = values.reshape(values.shape[0] * values.shape[1], -1)
    ranks = rankdata(columns[:, np.ptp(columns, axis=0) > 0], axis=0)  # for heavy tails
    scaled = (ranks / ranks.std(axis=0)).reshape(*values.shape[:2], -1)
    jumps = np.sqrt((np.diff(scaled, axis=1) ** 2).mean(axis=1))
    crawling = jumps < scaled.std(axis=1)  # a draw's correlation with the last is over a half
    jumps = np.where(crawling, jumps, np.inf).min(axis=-1)
    squares = stats["n_bounces"] ** 2 * stats["n_cycles"] * stats["acceptance_rate"]
    bounces = np.sqrt(known_mean(squares, axis=1)).max(axis=-1)
    with np.errstate(divide="ignore"):
        return float(np.quantile(jumps / bounces, 0.5, method="lower"))  # what half the chains show


def shyest_tail(draws: dict[str, Array], rates: Array, share: float) -> tuple[float, str]:
    """The least mean of `rates` in such a `share` of any entry's tail, and which tail that is.

    The mean is raised by as much as chance lowers the least of so many.
    """
    known = ~np.isnan(rates.ravel())
    rates = rates.ravel()[known]
    least = (np.inf, "")
    count = 0
    k = max(_LEAST_IN_TAIL, int(share * rates.size))
    for name, values in draws.items():
        columns = values.reshape(known.size, -1)[slice(None) if known.all() else known]
        if values.dtype.kind != "f" or rates.size < 10 * k:
            continue
        for first in range(0, columns.shape[1], _CHUNK):
            part = columns[:, first : first + _CHUNK].T
            order = np.argpartition(part, (k, -k - 1))
            edges = np.take_along_axis(part, order[:, [k, -k - 1]], 1)
            # With no spread between the tails, as in a constant, any draws could be in them.
            tails = rates[order[edges[:, 0] < edges[:, 1]]]
            count += len(tails)
            for side, tail in (("lower", tails[:, :k]), ("upper", tails[:, -k:])):
                least = min(least, (tail.mean(1).min(initial=np.inf), f"{side} tail of '{name}'"))
    chance = np.sqrt(2 * np.log(max(1, count / _FEW)) * rates.var() / k)
    return float(least[0] + chance), least[1]


def are_relabelled(values: np.ndarray) -> bool:
    """Whether the chains give each entry much the same labels, in different orders."""
    if values.dtype.kind not in "iu" or not values.size or np.ptp(values) >= _MOST_LABELS:
        return False
    columns = values.reshape(*values.shape[:2], -1)
    labels = np.unique(values)
    shares = np.stack([(columns == label).mean(axis=1) for label in labels], axis=1)
    gaps = np.abs(shares[0, :, None] - shares[:, None]).mean(axis=-1)  # chain, label, label
    best = max(gap[linear_sum_assignment(gap)].sum() for gap in gaps)
    # Entries that all have the same law, as a lone one does, form no clusters to be relabelled.
    variety = np.abs(shares[0] - shares[0].mean(axis=1, keepdims=True)).mean(axis=1).sum()
    return bool(best < _ALIKE * np.trace(gaps, axis1=1, axis2=2).max() and best < variety / 2)


def lower_chains(lp: Array) -> list[int]:
    """The chains whose log-density stays below the highest one's, by more than chance or drift.

    In many dimensions it spreads so widely that the ranges of two modes overlap.
    """
    if lp.shape[1] < _LEAST_FOR_MODES or not np.isfinite(lp).all():
        return []
    means = lp.mean(axis=1)
    variances = lp.var(axis=1)
    best = np.argmax(lp.mean(axis=1))
    sizes = np.array([ess_rhat.worst({"lp": own[None]}).ess for own in lp])
    squares = (means[best] - means) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.where(sizes > _LEAST_IN_TAIL, variances / sizes, np.inf)
    clear = squares > np.maximum(_CLEAR**2 * (errors + errors[best]), _FAR_LOWER**2)
    return np.flatnonzero(clear | (lp.max(axis=1) < lp.min(axis=1).max())).tolist()


def mode_masses(stats: dict[str, Array]) -> dict[int, Mode]:
    """Each visited mode's share of the draws. It is empty unless the chains could jump."""
    if not np.any(stats.get("mode_mass", 1.0) < 1):
        return {}
    numbers = np.unique(visited := stats["mode"][..., -1])
    indicators = 1.0 * (visited == numbers[:, None, None])
    masses, ess = indicators.mean(axis=(1, 2)), ess_rhat.ess_of_means(indicators)
    errors = np.sqrt(masses * (1 - masses) / np.maximum(ess, 1.0))
    figures = np.transpose([masses, errors, ess]).tolist()
    return {int(number): Mode(*each) for number, each in zip(numbers, figures, strict=True)}


def stuck_chains(draws: dict[str, Array]) -> list[int]:
    """Chains whose continuous variables stand still for 50 draws in a row, or throughout."""
    moves = [
        np.diff(values, axis=1).any(axis=tuple(range(2, values.ndim)))
        for values in draws.values()
        if values.dtype.kind == "f"
    ]
    stuck = []
    for chain, moved in enumerate(np.any(moves, axis=0) if moves else ()):
        longest = np.diff(np.flatnonzero(np.r_[True, moved, True])).max() - 1
        if longest >= max(10, min(50, moved.size)):
            stuck.append(chain)
    return stuck
