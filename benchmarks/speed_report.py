"""Medians and ratios of timed runs, and the tables of `benchmarks.speed`."""

from collections.abc import Callable

import numpy as np

from benchmarks.applied import CURVED
from benchmarks.everyday import LARGE
from benchmarks.scores import LIMIT, geometric_mean, print_table
from benchmarks.targets import STANDARD
from benchmarks.timing import Row

LEAST_ESS = 100  # A run with less has failed, and its ESS cannot be estimated well.
OURS, IDLE = "pymc_hug.sample", "idle"
PARTS = ["Hug and Hop", "and bijectors", OURS]  # Each adds one thing to the last.
_SLOW_PEER = ("diamonds", "motorcycle")  # These two are timed with posteriordb.
SMALL = [each.__name__ for each in STANDARD | CURVED if each.__name__ not in _SLOW_PEER]
GROUPS = {
    "small and medium": SMALL,
    "large": [target.__name__ for target in LARGE],
    "a large map": ["traffic"],
}
Measure = Callable[[Row], float]


def per_second(row: Row) -> float:
    return row["ess"] / row["seconds"]


def per_gradient(row: Row) -> float:
    return 1000 * row["ess"] / row["gradients"]


class Results:
    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.targets = list(dict.fromkeys(row["target"] for row in rows))

    def runs(self, target: str, sampler: str) -> list[Row]:
        return [row for row in self.rows if (row["target"], row["sampler"]) == (target, sampler)]

    def failures(self, target: str, sampler: str) -> int:
        return sum(not row.get("ess", 0) >= LEAST_ESS for row in self.runs(target, sampler))

    def median(self, measure: Measure, target: str, sampler: str) -> float:
        """Over the seeds that did not fail."""
        good = [row for row in self.runs(target, sampler) if row.get("ess", 0) >= LEAST_ESS]
        return float(np.median([measure(row) for row in good])) if good else np.nan

    def cell(self, measure: Measure, target: str, sampler: str) -> str:
        runs, failures = self.runs(target, sampler), self.failures(target, sampler)
        if not runs:
            return ""
        if "ess" not in runs[0]:
            return f">{limit:.0f} s" if (limit := runs[0]["seconds"]) > 0 else "fails"
        if failures == len(runs):
            return "fails"
        value = self.median(measure, target, sampler)
        return (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") + "*" * failures

    def table(self, title: str, measure: Measure, names: list[str], targets: list[str]) -> None:
        print_table(
            [title, *names], ([t, *(self.cell(measure, t, s) for s in names)] for t in targets)
        )

    def speeds(
        self, measure: Measure, ours: str, targets: list[str], peer: str = "nutpie"
    ) -> dict[str, float]:
        """Over the peer's, where that failed for no seed. Our failures count in full."""
        sound = [t for t in targets if self.runs(t, peer) and not self.failures(t, peer)]
        return {
            target: np.median([measure(row) if "ess" in row else 0.0 for row in runs])
            / self.median(measure, target, peer)
            for target in sound
            if (runs := self.runs(target, ours))
        }

    def wait(self, target: str, sampler: str) -> float:
        """Whatever the result was like. A run that was stopped counts with its limit."""
        waits = [row.get("wait", row["seconds"]) for row in self.runs(target, sampler)]
        return float(np.median(waits)) if waits else np.nan

    def wait_cell(self, target: str, sampler: str) -> str:
        stopped = any("ess" not in row for row in self.runs(target, sampler))
        wait = self.wait(target, sampler)
        return f"{'>' * stopped}{wait:.3g}" if np.isfinite(wait) else "fails" * stopped

    def waits(self, ours: str, targets: list[str]) -> dict[str, float]:
        ratios = {t: self.wait(t, ours) / self.wait(t, "nutpie") for t in targets}
        return {target: ratio for target, ratio in ratios.items() if np.isfinite(ratio)}


def _summary(ratios: dict[str, float], worst: Callable) -> str:
    if not ratios:
        return ""
    name = worst(ratios, key=ratios.get)
    return f"{geometric_mean(ratios.values()):.3g} on {len(ratios)}; {ratios[name]:.2g} {name}"


def report(rows: list[Row]) -> bool:
    """Print the tables, and say whether every run that has a reference was right or flagged."""
    results, names = Results(rows), [OURS, "pm.sample", "nutpie"]
    table = (
        [
            t,
            *(results.wait_cell(t, n) for n in names),
            *(results.cell(per_second, t, n) for n in names),
        ]
        for t in results.targets
    )
    header = [f"{what}: {name}" for what in ("Wait, s", "ESS per second") for name in names]
    print_table(["Target", *header], table)
    table = [
        [
            sampler,
            name,
            _summary(results.waits(sampler, group), max),
            *(_summary(results.speeds(m, sampler, group), min) for m in measures),
        ]
        for sampler in (*PARTS, "pm.sample", IDLE)
        for measures in [(per_second, per_gradient) * (sampler != IDLE)]
        for name, group in GROUPS.items()
        if results.waits(sampler, group)
    ]
    print_table(["Over nutpie's", "Targets", "Wait", "ESS per second", "ESS per evaluation"], table)
    checks = [(row["target"], *row["checks"]) for row in rows if "checks" in row]
    flagged = [(target, *findings) for target, *_, findings in checks if findings]
    largest = max(error for _, error, *_ in checks)
    print(
        f"Of {len(checks)} runs, these were flagged: {flagged}. The largest error is {largest:.1f}."
    )
    return all(error <= LIMIT or findings for _, error, *_, findings in checks)
