"""What a run's statistics say about whether to trust it."""

import html
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from scipy.stats import chi2

from pymc_hug.kernels.jit import Array

_LARGEST_RHAT = 1.01
_LEAST_ESS = 400
_REPARAMETERISE = "reparameterise (a non-centred form cures most funnels)"


@dataclass(frozen=True)
class Finding:
    """One problem: a short fixed `name`, what was seen, and what to try next."""

    name: str
    message: str
    advice: str


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `diagnose`. It prints as text, and as a table in a notebook.

    Attributes
    ----------
    summary : dict
        The run's figures by name.
    findings : tuple of Finding
        The problems that were found.
    """

    summary: dict[str, float]
    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether nothing was found. No diagnostic can prove a run right."""
        return not self.findings

    def _rows(self) -> list[tuple[str, str]]:
        return [
            (name, f"{value:,.0f}" if value >= 100 or isinstance(value, int) else f"{value:.3f}")
            for name, value in self.summary.items()
        ]

    def __repr__(self) -> str:
        lines = [f"{name:<22}{value:>8}" for name, value in self._rows()]
        for finding in self.findings:
            text = f"{finding.name}: {finding.message} {finding.advice}"
            lines += ["", textwrap.fill(text, 88, subsequent_indent="  ")]
        return "\n".join(lines if self.findings else [*lines, "", "No problems found."])

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{name}</th><td>{value}</td></tr>" for name, value in self._rows())
        items = "".join(
            f"<li><b>{f.name}</b>: {html.escape(f.message)} <i>{html.escape(f.advice)}</i></li>"
            for f in self.findings
        )
        return f"<table>{rows}</table>" + (f"<ul>{items}</ul>" if items else "No problems found.")


def read_stats(idata: Any) -> dict[str, Array]:
    """Our statistics as (chain, draw, step) arrays.

    In a compound step, PyMC stacks statistics that share a name, or keeps one sampler's. So the
    shared ones are read from their ``hug_`` copies, where the trace has those.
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
        return stats | {
            name: stats[f"hug_{name}"] for name in ("lp", "acceptance_rate", "diverging")
        }
    if "max_energy_error" in stats and stats["acceptance_rate"].shape[-1] == 1:
        # Version 0.1 beside NUTS, whose acceptance is never below this bound, as ours often is.
        bound = np.exp(-np.abs(stats["max_energy_error"]).max(axis=-1, keepdims=True))
        if not (stats["acceptance_rate"] < bound - 1e-9).any():
            stats["acceptance_rate"] = np.full_like(bound, np.nan)
    return stats


def diagnose(idata: Any) -> Report:
    """Check a run of `HugHop` or `ManifoldHug`, and say what to try for each problem.

    `idata` is what `pymc.sample` returned, or the same read back from disk.
    """
    stats = read_stats(idata)
    lp = stats["lp"][..., -1]
    lp_ess, lp_rhat, _ = _mixing({"lp": lp})
    draws = {str(name): values.values for name, values in idata.posterior.data_vars.items()}
    ess, rhat, slowest = _mixing(draws)
    summary = {
        "hug_acceptance": float(stats["acceptance_rate"].mean()),
        "hop_acceptance": float(stats["hop_acceptance_rate"].mean()),
        "lp_ess": lp_ess,
        "lp_rhat": lp_rhat,
        "least_ess": ess,
        "largest_rhat": rhat,
        "fold_rate": float(stats["fold_rate"].mean()),
        "divergences": int(stats["diverging"].any(axis=-1).sum()),
        "failed_evaluations": int(stats["n_failed"].sum()),
        "stuck_chains": len(stuck := _stuck_chains(draws)),
        "capped_draws": int(stats["capped"].any(axis=-1).sum()),
    }
    findings = [
        *_convergence(summary, slowest, stuck, _rhat_limit(draws)),
        *_moves(summary, stats),
        *_funnel(stats),
    ]
    return Report(summary, tuple(findings))


def _mixing(draws: dict[str, Array]) -> tuple[float, float, str]:
    """The least bulk or tail ESS, the largest R-hat, and the variable with that ESS."""
    least, largest, slowest = np.inf, 1.0, ""
    for name, values in draws.items():
        columns = np.asarray(values, float).reshape(*values.shape[:2], -1)
        columns = columns[..., np.ptp(columns, axis=(0, 1)) > 0]
        if columns.size == 0:
            continue
        if columns.shape[1] < 8:
            return 0.0, np.nan, name
        if len(columns) == 1:  # R-hat needs two chains, so compare the halves of this one.
            half = columns.shape[1] // 2
            columns = np.stack([columns[0, :half], columns[0, -half:]])
        data = xr.Dataset({"x": (("chain", "draw", "column"), columns)})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sizes = [az.ess(data)["x"], az.ess(data, method="tail", prob=(0.05, 0.95))["x"]]
            largest = np.nanmax(np.append(az.rhat(data)["x"], largest))
            if (size := np.nanmin(sizes)) < least:
                least, slowest = size, name
    return float(least), float(largest), slowest


def _stuck_chains(draws: dict[str, Array]) -> list[int]:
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


def _rhat_limit(draws: dict[str, Array]) -> float:
    """The limit that the largest of all R-hats passes by chance as seldom as one passes 1.01.

    For chains that agree, R-hat - 1 is close to a multiple of a chi-squared variable.
    """
    n = max(1, sum(values[0, 0].size for values in draws.values()))
    freedom = max(3, 2 * len(next(iter(draws.values()))) - 1)
    return 1 + (_LARGEST_RHAT - 1) * chi2.isf(0.01 / n, freedom) / chi2.isf(0.01, freedom)


def _convergence(
    summary: dict[str, float], slowest: str, stuck: list[int], limit: float
) -> Iterator[Finding]:
    if stuck:
        yield Finding(
            "stuck",
            f"Chains {stuck} stood still for many draws in a row.",
            f"Tune for longer, lower any fixed step_size or hop_scale, or {_REPARAMETERISE}.",
        )
    if summary["lp_ess"] < _LEAST_ESS or summary["lp_rhat"] > _LARGEST_RHAT:
        yield Finding(
            "lp_mixing",
            f"The log-density has ESS {summary['lp_ess']:.0f} and R-hat {summary['lp_rhat']:.3f}, "
            "so spreads and tails may be wrong even where means agree.",
            f"Draw more, raise n_hops, or {_REPARAMETERISE}.",
        )
    if summary["least_ess"] < _LEAST_ESS or summary["largest_rhat"] > limit:
        yield Finding(
            "convergence",
            f"R-hat reaches {summary['largest_rhat']:.3f}, and the bulk or tail ESS of "
            f"'{slowest}' is {summary['least_ess']:.0f}.",
            "Tune and draw for longer. If that does not help, check that the posterior is proper "
            "and has one mode.",
        )


def _funnel(stats: dict[str, Array]) -> Iterator[Finding]:
    """Chains can agree, with a good ESS, while all of them shy away from the same neck."""
    order = np.argsort(stats["lp"][..., -1], axis=None)
    rates, tail = stats["acceptance_rate"].mean(axis=-1).ravel()[order], max(25, order.size // 40)
    for side, rate in (("highest", rates[-tail:].mean()), ("lowest", rates[:tail].mean())):
        if rate < 0.5 * rates.mean():
            yield Finding(
                "funnel",
                f"Where the log-density is {side}, {rate:.0%} of Hugs are accepted, against "
                f"{rates.mean():.0%} overall. The chains probably miss part of that region.",
                f"Raise target_accept, or {_REPARAMETERISE}.",
            )


def _moves(summary: dict[str, float], stats: dict[str, Array]) -> Iterator[Finding]:
    if stats["other_mode"].any():
        yield Finding(
            "other_mode",
            "Warm-up found a separate mode that at least one chain does not visit.",
            "Remove the symmetry that causes it, or use pm.sample_smc to weigh the modes.",
        )
    if summary["divergences"]:
        yield Finding(
            "divergences",
            f"{summary['divergences']} draws had a Hug that left its level set, or met a point "
            "where the density or its gradient is not finite, or the constraints lose rank.",
            f"Raise target_accept, give bounded variables a transform, or {_REPARAMETERISE}.",
        )
    if summary["capped_draws"]:
        yield Finding(
            "capped",
            f"{summary['capped_draws']} draws were cut short by max_evals.",
            "Raise max_evals. If the posterior is thin, try ManifoldHug.",
        )
    for move, name, least, setting in (
        ("Hug", "acceptance_rate", 0.4, "step_size"),
        ("Hop", "hop_acceptance_rate", 0.15, "hop_scale"),
    ):
        if (rate := stats[name].mean(axis=1).min()) < least:
            yield Finding(
                f"{move.lower()}_acceptance",
                f"One chain accepts only {rate:.0%} of its {move}s.",
                f"Tune for longer, or set a smaller {setting}.",
            )
    # A well-tuned ManifoldHug often turns back, pulled by the prior, and mixes none the worse.
    if summary["fold_rate"] > (0.5 if summary["least_ess"] < _LEAST_ESS else 0.85):
        yield Finding(
            "folding",
            f"{summary['fold_rate']:.0%} of Hugs turned back, which wastes evaluations but "
            "biases nothing.",
            "Lower n_bounces, or try squeeze=0.5.",
        )
