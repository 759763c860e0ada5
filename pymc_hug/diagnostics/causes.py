"""Which findings explain which, so that a report leads with the cause and says it once."""

from collections.abc import Sequence
from dataclasses import replace

from pymc_hug.diagnostics.report import Finding

_SLOW = {"lp_mixing", "convergence"}
_BADLY_TUNED = {"stuck", "capped", "hug_acceptance", "hop_acceptance", "folding"}
_SHAPES = {"thin", "funnel"}

# Every finding, with the likelier causes first, and the later ones that follow from it.
_EXPLAINS: dict[str, set[str]] = {
    "warm_up": {"other_mode", "divergences", *_SHAPES, *_BADLY_TUNED, *_SLOW},
    "locked": {"other_mode"},
    "label_switching": set(),
    "other_mode": set(),
    "crossings": _SLOW,
    "failures": set(),
    "thin": {"funnel", "divergences", "lp_mixing", *_BADLY_TUNED},
    "funnel": {"divergences", *_BADLY_TUNED, *_SLOW},
    "rank": set(),
    "hug_acceptance": {"stuck"},
    "hop_acceptance": {"stuck", "lp_mixing"},
    "stuck": set(),
    "divergences": set(),
    "capped": set(),
    "lp_mixing": set(),
    "convergence": set(),
    "folding": set(),
}
# Chains in different modes disagree however long they run, and share a metric that suits none.
_OF_MODES = ("locked", "label_switching", "other_mode", "crossings")
_OF_CHAINS_APART = {"divergences", *_SHAPES, *_BADLY_TUNED, *_SLOW} - {"stuck"}


def by_cause(findings: Sequence[Finding], are_apart: bool) -> tuple[Finding, ...]:
    """The findings, with causes before their symptoms.

    `are_apart` says that the chains plainly disagree.

    A cause takes over the figures of `convergence`, which name the worst entry.
    """
    left = {each.name: each for each in findings}
    kept = list[Finding]()
    for name, explained in _EXPLAINS.items():
        if not (finding := left.pop(name, None)):
            continue
        if are_apart and name in _OF_MODES:
            # Far points of one thin, curved ridge look like separate modes, so both are reported.
            explained = explained | _OF_CHAINS_APART - ({"thin"} if name == "other_mode" else set())
        if "convergence" in explained and (symptom := left.get("convergence")):
            finding = replace(finding, message=f"{finding.message} {symptom.message}")
        left = {other: each for other, each in left.items() if other not in explained}
        kept.append(finding)
    return tuple(kept)
