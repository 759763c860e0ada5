"""Chains in one process, which pool their draws while they warm up."""

from collections.abc import Sequence
from typing import Any

from pymc_hug.adaptation.warmup import Walker, Warmup, learn


def confer(warmups: Sequence[Warmup], walkers: Sequence[Walker]) -> None:
    """Let the chains that are due learn together. None is ever moved to another's mode."""
    groups: dict[tuple[str, Any], list[int]] = {}
    for index, warmup in enumerate(warmups):
        if warmup.due:
            groups.setdefault((warmup.tuning.regime.name, warmup.phase), []).append(index)
    for members in groups.values():
        learn([warmups[i] for i in members], [walkers[i] for i in members])
