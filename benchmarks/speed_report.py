"""The tables and the plot of the speed benchmarks."""

from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.applied import CURVED
from benchmarks.scores import geometric_mean, print_table
from benchmarks.targets import STANDARD
from benchmarks.timing import BY_HAND, Row

LEAST_ESS = 100  # A run with less has failed, and its ESS cannot be estimated well.
OURS = ["pymc_hug.sample", "pm.sample"]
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
            return f"over {runs[0]['seconds']:.0f} s"
        if failures == len(runs):
            return "fails"
        value = self.median(measure, target, sampler)
        return (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") + "*" * failures

    def table(self, title: str, measure: Measure, names: list[str], targets: list[str]) -> None:
        print_table(
            [title, *names], ([t, *(self.cell(measure, t, s) for s in names)] for t in targets)
        )

    def ratios(self, measure: Measure, ours: str, peers: list[str], targets: list[str]) -> dict:
        """Against the best of `peers` that failed for no seed. Our failures count in full."""
        found = {}
        for target in targets:
            sound = [p for p in peers if self.runs(target, p) and not self.failures(target, p)]
            if sound and (runs := self.runs(target, ours)):
                mine = np.median([measure(row) if "ess" in row else 0.0 for row in runs])
                found[target] = mine / max(self.median(measure, target, p) for p in sound)
        return found


def _summary(ratios: dict[str, float]) -> str:
    if not ratios:
        return ""
    least = min(ratios, key=ratios.get)
    return f"{geometric_mean(ratios.values()):.2f}× on {len(ratios)}; {ratios[least]:.2f}× {least}"


def _plot(results: Results, targets: list[str], picture: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 6), sharey=True, layout="constrained")
    titles = {"Effective draws per second": per_second, "per gradient": per_gradient}
    for ax, (title, measure) in zip(axes, titles.items(), strict=True):
        for ours, label in zip(
            OURS, ["pymc_hug.sample()", "pm.sample(step=HugHop())"], strict=True
        ):
            ratios = results.ratios(measure, ours, ["nutpie"], targets)
            ax.semilogx(ratios.values(), [targets.index(t) for t in ratios], "o", label=label)
        for index, target in enumerate(targets):
            if failures := results.failures(target, "nutpie"):
                seeds = len(results.runs(target, "nutpie"))
                ax.text(1.1, index, f"nutpie fails for {failures} of {seeds} seeds", va="center")
        ax.axvline(1, color="0.3")
        ax.grid(axis="y", color="0.9")
        ax.xaxis.set_major_formatter("{x:g}×")
        ax.set(title=title, xlabel="over default nutpie")
    axes[0].set_yticks(range(len(targets)), targets)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(picture, dpi=80)


def report(rows: list[Row], picture: Path) -> None:
    results, peers = Results(rows), ["nutpie", "low rank", "PyMC NUTS"]
    standard, both = ([t.__name__ for t in group] for group in (STANDARD, STANDARD | CURVED))
    targets = [t for t in both if t in results.targets]
    targets += [t for t in results.targets if t not in both]
    results.table("ESS per second", per_second, [*OURS, *peers, "WALNUTS"], targets)
    results.table("ESS per 1,000 gradients", per_gradient, OURS + peers, targets)
    results.table("Seconds", lambda row: row["seconds"], [*OURS, "nutpie"], targets)
    results.table("ESS", lambda row: row["ess"], [*OURS, "nutpie"], targets)
    funnels = [t for t in targets if results.runs(t, BY_HAND)]
    for title, measure in (("ESS per second", per_second), ("Per 1,000 gradients", per_gradient)):
        results.table(title, measure, [*OURS, "nutpie", BY_HAND, "flow"], funnels)
    groups = {peer: [peer] for peer in (*peers, "WALNUTS")} | {"better nutpie": peers[:2]}
    for title, measure, over in (
        ("Per second, all targets", per_second, both),
        ("Per gradient, standard targets", per_gradient, standard),
    ):
        print_table(
            [title, *OURS],
            (
                [label, *(_summary(results.ratios(measure, ours, group, over)) for ours in OURS)]
                for label, group in groups.items()
                if measure is per_second or label != "WALNUTS"
            ),
        )
    _plot(results, targets, picture)
