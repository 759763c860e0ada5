"""The tables and the plot of the speed benchmarks."""

from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.applied import CURVED
from benchmarks.everyday import LARGE
from benchmarks.scores import geometric_mean, print_table
from benchmarks.targets import STANDARD
from benchmarks.timing import Row

LEAST_ESS = 100  # A run with less has failed, and its ESS cannot be estimated well.
OURS = ["pymc_hug.sample", "pm.sample"]
GROUPS = {
    "standard and curved": [target.__name__ for target in STANDARD | CURVED],
    "large": [target.__name__ for target in LARGE],
    "traffic": ["traffic"],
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
            return f"over {limit:.0f} s" if (limit := runs[0]["seconds"]) > 0 else "fails"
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

    def waits(self, ours: str, targets: list[str]) -> dict[str, float]:
        ratios = {t: self.wait(t, ours) / self.wait(t, "nutpie") for t in targets}
        return {target: ratio for target, ratio in ratios.items() if np.isfinite(ratio)}


def _summary(ratios: dict[str, float], worst: Callable) -> str:
    if not ratios:
        return ""
    name = worst(ratios, key=ratios.get)
    return f"{geometric_mean(ratios.values()):.3g} on {len(ratios)}; {ratios[name]:.2g} {name}"


def _plot(results: Results, targets: list[str], picture: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 7), sharey=True, layout="constrained")
    for ours, label in zip(OURS, ["pymc_hug.sample()", "pm.sample(step=HugHop())"], strict=True):
        both = results.waits(ours, targets), results.speeds(per_second, ours, targets)
        for ax, ratios in zip(axes, both, strict=True):
            ax.semilogx(ratios.values(), [targets.index(t) for t in ratios], "o", label=label)
    for index, target in enumerate(targets):
        if failures := results.failures(target, "nutpie"):
            seeds = len(results.runs(target, "nutpie"))
            axes[1].text(1.1, index, f"nutpie fails for {failures} of {seeds} seeds", va="center")
    titles = ("Wait for a new model", "Effective draws per second, once compiled")
    for ax, title in zip(axes, titles, strict=True):
        ax.axvline(1, color="0.3")
        ax.grid(axis="y", color="0.9")
        ax.xaxis.set_major_formatter("{x:g}×")
        ax.set(title=title, xlabel="over default nutpie")
    axes[0].set_yticks(range(len(targets)), targets)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(picture, dpi=80)


def report(rows: list[Row], picture: Path) -> None:
    results = Results(rows)
    targets = [t for group in GROUPS.values() for t in group if t in results.targets]
    names = list(dict.fromkeys([*OURS, "nutpie", *(row["sampler"] for row in rows)]))
    waits = ([t, *(results.wait(t, name) for name in names)] for t in targets)
    print_table(["Wait, s", *names], waits)
    results.table("ESS per second", per_second, names, targets)
    results.table("ESS per 1,000 gradients", per_gradient, [*OURS, "nutpie"], targets)
    results.table("Seconds, once compiled", lambda row: row["seconds"], names, targets)
    summaries = {
        "wait": lambda ours, group: _summary(results.waits(ours, group), max),
        "ESS per second": lambda o, group: _summary(results.speeds(per_second, o, group), min),
        "ESS per gradient": lambda o, group: _summary(results.speeds(per_gradient, o, group), min),
    }
    print_table(
        ["Over nutpie's", "Targets", *OURS],
        (
            [title, name, *(summary(ours, group) for ours in OURS)]
            for title, summary in summaries.items()
            for name, group in GROUPS.items()
        ),
    )
    _plot(results, targets, picture)
