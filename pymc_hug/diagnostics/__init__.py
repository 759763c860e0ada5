"""What a run's statistics say about whether to trust it."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_hug.diagnostics import ess_rhat
from pymc_hug.diagnostics.causes import by_cause
from pymc_hug.diagnostics.findings import Entries, Setting, judge, too_few_crossings
from pymc_hug.diagnostics.measures import (
    CUT_SHORT,
    Result,
    known_mean,
    label,
    mode_masses,
    read_stats,
    stuck_chains,
)
from pymc_hug.diagnostics.report import Finding, Mode, Report

__all__ = ["Finding", "Mode", "Report", "diagnose"]


def diagnose(idata: Result, var_names: Sequence[str] | None = None) -> Report:
    """Check a run of `HugHop` or `ManifoldHug`, and say what to try for each problem.

    Parameters
    ----------
    idata
        What `pymc.sample` or `pymc_hug.sample` returned, or the same read back from disk.
    var_names
        The variables to check; by default, all. The log-density and the moves are always checked.

    Returns
    -------
    Report
        The run's figures, and its findings with the likeliest cause first. A problem that only
        follows from another is left out.
    """
    stats = read_stats(idata)
    posterior = idata.posterior
    every = {str(name): values.values for name, values in posterior.data_vars.items()}
    names = every if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    if not len(names) or set(names) - set(every):
        raise ValueError(f"var_names is {list(names)}, but the result has {list(every)}.")
    # An LKJ factor is checked by its correlations and deviations, whose entries mean something.
    draws = {
        name: every[name] for name in names if not {f"{name}_corr", f"{name}_stds"} <= {*names}
    }
    lp, worst = ess_rhat.worst({"lp": stats["lp"][..., -1]}), ess_rhat.worst(draws)
    too_short = stats["lp"].shape[1] < ess_rhat.FEWEST_DRAWS
    summary = {
        "hug_acceptance": float(known_mean(stats["acceptance_rate"])),
        "hop_acceptance": float(known_mean(stats["hop_acceptance_rate"])),
        "lp_ess": lp.ess,
        "lp_rhat": math.nan if too_short else max(1.0, lp.rhat),
        "least_ess": worst.ess,
        "largest_rhat": math.nan if too_short else max(1.0, worst.rhat),
        "fold_rate": float(known_mean(stats["fold_rate"])),
        "divergences": int(stats["diverging"].any(axis=-1).sum()),
        "failed_evaluations": int(stats["n_failed"].sum()),
        "stuck_chains": len(stuck := stuck_chains(every)),
        "capped_draws": int(stats["capped"].any(axis=-1).sum()),
    }
    if np.any(stats.get("n_arcs")):
        summary["arc_acceptance"] = float(stats["arc_acceptance_rate"][stats["n_arcs"] > 0].mean())
    for name in ("n_reparameterized", "rank"):
        if name in stats:
            summary[name] = int(stats[name].sum(axis=-1).max())
    if np.any(stats.get("discarded_mass")):
        summary["discarded_mass"] = float(stats["discarded_mass"].max())
    modes = mode_masses(stats)
    slow, apart = (label(posterior, *entry) for entry in (worst.slowest, worst.least_agreed))
    entries = Entries(
        draws,
        draws.get(worst.slowest[0]),
        slow,
        apart,
        not stuck and ess_rhat.are_separate(draws, worst),
    )
    findings = list(judge(summary, stats, entries, stuck, _setting(idata)))
    findings += too_few_crossings(modes, stats)
    are_apart = max(worst.rhat, lp.rhat) > ess_rhat.APART
    return Report(summary, by_cause(findings, are_apart), modes)


def _setting(idata: Result) -> Setting:
    attrs = idata.sample_stats.attrs
    seen = idata.observed_data.data_vars.values() if hasattr(idata, "observed_data") else ()
    only_counts = {values.dtype.kind for values in seen} in ({"i"}, {"b"}, {"i", "b"})
    return Setting(CUT_SHORT in attrs, float(attrs.get("tuning_steps", math.inf)), only_counts)
