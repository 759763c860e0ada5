"""What a run's statistics say about whether to trust it."""

from pymc_hug.diagnostics.findings import judge
from pymc_hug.diagnostics.measures import Result, mixing, read_stats, stuck_chains
from pymc_hug.diagnostics.report import Finding, Report

__all__ = ["Finding", "Report", "diagnose"]


def diagnose(idata: Result) -> Report:
    """Check a run of `HugHop` or `ManifoldHug`, and say what to try for each problem.

    `idata` is what `pymc.sample` or `pymc_hug.sample` returned, or the same read back from disk.

    Returns
    -------
    Report
        The run's figures, and a finding for each problem.
    """
    stats = read_stats(idata)
    lp = stats["lp"][..., -1]
    lp_ess, lp_rhat, _ = mixing({"lp": lp})
    draws = {str(name): values.values for name, values in idata.posterior.data_vars.items()}
    ess, rhat, slowest = mixing(draws)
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
        "stuck_chains": len(stuck := stuck_chains(draws)),
        "capped_draws": int(stats["capped"].any(axis=-1).sum()),
    }
    for name in ("n_reparameterized", "rank"):
        if name in stats:
            summary[name] = int(stats[name].sum(axis=-1).max())
    return Report(summary, tuple(judge(summary, stats, draws, slowest, stuck)))
