"""The rules that turn figures into findings. `causes` then orders them, and drops the rest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from pymc_hug.adaptation.regimes import FREE
from pymc_hug.core.arrays import Array
from pymc_hug.diagnostics.ess_rhat import LARGEST_RHAT, worst
from pymc_hug.diagnostics.measures import (
    are_relabelled,
    known_mean,
    lower_chains,
    shyest_tail,
    stride,
)
from pymc_hug.diagnostics.report import Finding, Mode

_LEAST_ESS = 400
_APART = 1.05  # Chains with a larger R-hat are taken to disagree.
_DRAW_MORE = (
    f"Draw more with pymc_hug.extend(idata, target_ess={_LEAST_ESS}), which takes a result of "
    "pymc_hug.sample"
)
_WEIGH = (
    'pymc_hug.sample weighs separate modes, unless it has modes="local" or a step that is fixed; '
    "pm.sample cannot"
)
_UNSEEN = 0.01  # Modes that no chain visited may have this mass, if chance allows it.
_RESHAPE = "give the scale of a neck a prior that keeps it away from zero"
_TAILS = (0.025, 0.01)  # shares of the draws, at each end of ℓ
# Acceptance in a tail, over that of all, that is too low. A neck is at the highest ℓ, and hides a
# long tail. At the lowest, it is mostly a steep wall that refuses Hugs, with little behind it.
_SHY_OF_NECK = 0.5
_SHY_OF_WALL = 0.3
# The same in a tail of one entry. In a hierarchy that no bijector covers, a neck is the likely
# cause: of 144 random models with no other finding, the wrong ones were below this, and 12 right.
_SHY_OF_UNCOVERED = 0.65
_HARDLY_ANY = 0.05  # A share of Hugs accepted that counts as next to none.
_FAILING = 0.0025  # A far proposal overflows in about this share of draws.
_BRISK = 0.3  # effective draws of ℓ and of its tails, for each draw
# In deviations of the posterior. A bijector that straightens part of a thin curve brings it to 0.1.
_THIN_STRIDE = 0.15
# Hops cross a thin ridge at once, so ℓ mixes at least this much faster than the way along it does.
_THIN_CONTRAST = 4
_THIN_DIVERGENCES = 0.0025  # Beside a manifold, this share of draws has one by chance.
_CROSSINGS = (1e-5, 30)  # expected in a run: enough to show a region, and enough to weigh it


class Entries(NamedTuple):
    """The variables to check, the one with the least ESS, and the labels of the worst entries."""

    draws: dict[str, Array]
    slowest_variable: Array | None
    slowest: str
    least_agreed: str
    are_separate: bool  # The chains disagree on that, though each mixes well.


class Setting(NamedTuple):
    """What a result says of its run, beside the draws."""

    cut_short: bool  # by max_time, in warm-up
    warm_up: float  # its draws, or infinity if they are not recorded
    only_counts: bool  # There are observed data, and all are integers.


def judge(
    summary: dict[str, float],
    stats: dict[str, Array],
    entries: Entries,
    stuck: list[int],
    setting: Setting,
) -> Iterator[Finding]:
    if setting.cut_short:
        yield Finding(
            "warm_up",
            f"max_time cut warm-up short, after {setting.warm_up:.0f} draws. The chains may be far "
            "from the posterior, and nothing has looked for other modes.",
            "Finish it with pymc_hug.extend(idata).",
        )
    yield from (discrete := list(_discrete(summary, stats, entries)))
    yield from _convergence(summary, entries, stuck)
    yield from _modes(stats, entries, any(each.name == "label_switching" for each in discrete))
    yield from _moves(summary, stats)
    yield from _funnel(summary, stats, entries.draws)
    if "rank" in stats:  # which version 0.1 did not record
        yield from _thin(summary, stats, entries, setting)
        yield from _rank(stats)


def _discrete(
    summary: dict[str, float], stats: dict[str, Array], entries: Entries
) -> Iterator[Finding]:
    draws = entries.draws
    disagree = summary["largest_rhat"] > _APART >= summary["lp_rhat"]
    names = [name for name, values in draws.items() if disagree and are_relabelled(values)]
    if names or np.any(stats.get("label_copies")):
        yield Finding(
            "label_switching",
            f"The chains agree on {names} but for the order of its labels."
            if names
            else "The posterior has a copy of its mode, as a mixture does with its labels swapped.",
            "What does not depend on that order is sound. For the rest, order the components, as "
            "with transform=pm.distributions.transforms.ordered.",
        )
    continuous = {name: values for name, values in draws.items() if values.dtype.kind == "f"}
    message = ""
    if entries.are_separate and not names and worst(continuous).rhat <= _APART:
        message = f"The chains keep to different values of {entries.least_agreed}."
    elif np.any(stats.get("locked")):
        message = "The chains cannot reach some values of a discrete variable that may have much "
        message += "of the mass: a short chain that warm-up started there stayed there."
    if message:
        yield Finding(
            "locked",
            f"{message} More draws will not help.",
            f"{_WEIGH}. If they are too many for that, sum the variable out by hand, or write what "
            "depends on it as a function of it and of independent noise.",
        )


def _rhat_limit(draws: dict[str, Array]) -> float:
    """The limit that the largest of all R-hats passes by chance as seldom as one passes 1.01.

    For chains that agree, R-hat - 1 is close to a multiple of a chi-squared variable.
    """
    n = max(1, sum(values[0, 0].size for values in draws.values()))
    freedom = max(3, 2 * len(next(iter(draws.values()))) - 1)
    return 1 + (LARGEST_RHAT - 1) * chi2.isf(0.01 / n, freedom) / chi2.isf(0.01, freedom)


def _convergence(
    summary: dict[str, float], entries: Entries, stuck: list[int]
) -> Iterator[Finding]:
    if stuck:
        yield Finding(
            "stuck",
            f"Chains {stuck} stood still for many draws in a row.",
            "Tune for longer, or lower any fixed step_size or hop_scale.",
        )
    if summary["lp_ess"] < _LEAST_ESS or summary["lp_rhat"] > LARGEST_RHAT:
        yield Finding(
            "lp_mixing",
            f"The log-density has ESS {summary['lp_ess']:.0f} and R-hat {summary['lp_rhat']:.3f}, "
            "so spreads and tails may be wrong even where means agree.",
            f"{_DRAW_MORE}. Or raise n_hops.",
        )
    if summary["least_ess"] < _LEAST_ESS or summary["largest_rhat"] > _rhat_limit(entries.draws):
        yield Finding(
            "convergence",
            f"R-hat reaches {summary['largest_rhat']:.3f} for {entries.least_agreed}, and the bulk "
            f"or tail ESS of {entries.slowest} is {summary['least_ess']:.0f}.",
            f"{_DRAW_MORE}. If that does not help, tune for longer, and check that the posterior "
            "is proper and has one mode.",
        )


def _funnel(
    summary: dict[str, float], stats: dict[str, Array], draws: dict[str, Array]
) -> Iterator[Finding]:
    """Look for a neck that the chains do not enter.

    Chains can agree, with a good ESS, while all of them shy away from the same neck.
    """
    order = np.argsort(stats["lp"][..., -1], axis=None)
    by_draw = known_mean(stats["acceptance_rate"], axis=-1)
    rates = by_draw.ravel()[order]
    if not (rates := rates[~np.isnan(rates)]).size:
        return
    # A bijector that lets ℓ go briskly in and out of its tails has turned the neck into a wall.
    opened = summary.get("n_reparameterized") and summary["lp_ess"] > _BRISK * order.size
    top = _SHY_OF_WALL if opened else _SHY_OF_NECK
    sides = []
    for side, ordered, shy in (("highest", rates[::-1], top), ("lowest", rates, _SHY_OF_WALL)):
        rate = min(float(ordered[: max(25, int(share * rates.size))].mean()) for share in _TAILS)
        if rate < shy * rates.mean():
            sides.append(f"{rate:.0%} where the log-density is {side}")
    if not sides and "n_uncovered" in stats and not summary["rank"]:
        shy = _SHY_OF_UNCOVERED if stats["n_uncovered"].any() else _SHY_OF_WALL
        rate, tail = shyest_tail(draws, by_draw, _TAILS[-1])
        sides = [f"{rate:.0%} in the {tail}"] * bool(rate < shy * rates.mean())
    # Where hardly any Hug is accepted, `hug_acceptance` says so, and no place stands out.
    if sides and rates.mean() > _HARDLY_ANY:
        yield Finding(
            "funnel",
            f"{rates.mean():.0%} of Hugs are accepted overall, but {' and '.join(sides)}. The "
            "chains probably miss part of the posterior there.",
            _neck_advice(stats),
        )


def _neck_advice(stats: dict[str, Array]) -> str:
    if not np.any(stats.get("n_uncovered", True)):
        return f"Sample again with step=HugHop(target_accept=0.95), or {_RESHAPE}."
    return (
        "A hierarchy was not reparameterised. Leave `reparameterize` at its default. If it was, "
        "write the effects in their non-centred form, as location + scale * standard noise, or "
        f"{_RESHAPE}."
    )


def _thin(
    summary: dict[str, float], stats: dict[str, Array], entries: Entries, setting: Setting
) -> Iterator[Finding]:
    """Many things make a chain crawl, and ManifoldHug cures just one."""
    least = summary["least_ess"]
    capped = summary["capped_draws"]
    slowest = entries.slowest_variable
    if summary["rank"] or slowest is None or slowest.dtype.kind != "f" or setting.only_counts:
        return
    is_slow = capped or (least < _LEAST_ESS and setting.warm_up >= FREE.least_warm_up)
    if not (is_slow and 0 < _THIN_CONTRAST * least < summary["lp_ess"]):
        return
    has_neck = np.any(stats.get("n_uncovered")) and any(_funnel(summary, stats, entries.draws))
    if not has_neck and (distance := stride(slowest, stats)) < _THIN_STRIDE:
        yield Finding(
            "thin",
            f"A bounce covers {distance:.1g} of the width of {entries.slowest}, while the "
            "log-density mixes well. So the posterior is a long, thin ridge.",
            "If precise data fix a few combinations of the parameters, sample with "
            "step=ManifoldHug(). If neither data nor priors end the ridge, it is improper.",
        )


def _rank(stats: dict[str, Array]) -> Iterator[Finding]:
    if _CROSSINGS[0] < (crossings := stats["rank_crossings"].sum()) < _CROSSINGS[1]:
        yield Finding(
            "rank",
            "The Jacobian of the constraints changes rank over a region that has mass, and the "
            f"chains could expect to cross its edge only {crossings:.2g} times.",
            "Raise n_leaps, draw more with pymc_hug.extend(idata, draws=...), or sample each "
            "region apart.",
        )


def _modes(stats: dict[str, Array], entries: Entries, relabelled: bool) -> Iterator[Finding]:
    lp = stats["lp"][..., -1]
    message = ""
    if lower := lower_chains(lp):
        message = f"Chains {lower} are in another mode, where the log-density is "
        message += f"lower by up to {np.ptp(lp.mean(axis=1)):.0f}."
    elif entries.are_separate and not relabelled:
        message = f"Each chain mixes well, but they keep apart on {entries.least_agreed}."
    elif stats["other_mode"].any():
        message = "Warm-up found a separate mode that at least one chain does not visit."
    if message:
        yield Finding(
            "other_mode",
            message,
            f"{_WEIGH}. If they are too many for that, remove the symmetry that makes them, or "
            "rule most of them out by the priors.",
        )


def too_few_crossings(modes: dict[int, Mode], stats: dict[str, Array]) -> Iterator[Finding]:
    """The jumps must be frequent enough to weigh each mode, and reach all that have mass."""
    if not modes:
        return
    visited = stats["mode"][..., -1]
    unseen = 1 - sum(stats["mode_mass"][..., -1][visited == number][0] for number in modes)
    number, slowest = min(modes.items(), key=lambda each: each[1].ess)
    message = ""
    if unseen > _UNSEEN + _LEAST_ESS / 10 / visited.size:
        message = f"No chain reached modes that warm-up gave {unseen:.0%} of the mass."
    elif slowest.ess < _LEAST_ESS:
        message = f"The chains seldom jump in and out of mode {number}, so its mass of "
        message += f"{slowest.mass:.3f} has an ESS of only {slowest.ess:.0f}."
    if message:
        yield Finding(
            "crossings",
            message,
            f"{_DRAW_MORE}. Jumps are refused where a mode is far from Gaussian, so another form "
            "of the model may help.",
        )


def _moves(summary: dict[str, float], stats: dict[str, Array]) -> Iterator[Finding]:
    thin = bool(summary.get("rank"))
    n_draws = stats["capped"][..., 0].size
    if summary["divergences"] > thin * _THIN_DIVERGENCES * n_draws:
        yield Finding(
            "divergences",
            f"{summary['divergences']} draws had a Hug that left its level set, or met a point "
            "where the density or its gradient is not finite.",
            f"Raise target_accept, give bounded variables a transform, or {_RESHAPE}.",
        )
    failing = (stats["n_failed"] > 0).any(axis=-1) & ~stats["diverging"].any(axis=-1)
    if failing.mean() > _FAILING:
        yield Finding(
            "failures",
            f"In {failing.sum()} draws, the model raised or was not finite at a proposal. The "
            "chains treat such points as impossible, and leave out any mass that they have.",
            "Mend what fails there, or give the variables bounds that keep them from it.",
        )
    if summary["capped_draws"]:
        yield Finding(
            "capped",
            f"{summary['capped_draws']} draws were cut short by max_evals.",
            f"Raise it, as in step={'ManifoldHug' if thin else 'HugHop'}(max_evals=...).",
        )
    for move, name, least, setting in (
        ("Hug", "acceptance_rate", 0.4, "step_size"),
        ("Hop", "hop_acceptance_rate", 0.15, "hop_scale"),
    ):
        if (rate := known_mean(stats[name], axis=1).min()) < least:
            yield Finding(
                f"{move.lower()}_acceptance",
                f"One chain accepts only {rate:.0%} of its {move}s.",
                f"Tune for longer, or set a smaller {setting}.",
            )
    # A well-tuned ManifoldHug often turns back, pulled by the prior, and mixes none the worse.
    if summary["fold_rate"] > (0.5 if summary["least_ess"] < _LEAST_ESS else 1.0 if thin else 0.85):
        yield Finding(
            "folding",
            f"{summary['fold_rate']:.0%} of Hugs turned back, which wastes evaluations but "
            "biases nothing.",
            "Lower n_bounces, or try squeeze=0.5.",
        )
