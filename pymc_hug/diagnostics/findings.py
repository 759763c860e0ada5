"""The rules that turn figures into findings."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import chi2

from pymc_hug.diagnostics.report import Finding
from pymc_hug.kernels.jit import Array

_LARGEST_RHAT = 1.01
_LEAST_ESS = 400
_REPARAMETERISE = "reparameterise (a non-centred form cures most funnels)"


def judge(
    summary: dict[str, float],
    stats: dict[str, Array],
    draws: dict[str, Array],
    slowest: str,
    stuck: list[int],
) -> Iterator[Finding]:
    yield from _convergence(summary, slowest, stuck, _rhat_limit(draws))
    yield from _moves(summary, stats)
    yield from _funnel(stats)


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
