"""posteriordb: whether each run is right or flagged, and its wait and speed beside nutpie.

Exits with an error if a run is wrong and not flagged.
"""

import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import scores, timing
from benchmarks.posteriordb import NATURAL, POSTERIORS, data_set, long_runs
from benchmarks.speed_report import OURS, Results, per_second

PEERS = ["nutpie", "low rank"]
Ratios = dict[str, float]


def accuracy(results: Results) -> bool:
    """Each cell is the worst over the seeds. Says whether no run was silently wrong."""
    rows, sound = [], True
    for name in results.targets:
        runs = [row["checks"] for row in results.runs(name, OURS) if "checks" in row]
        errors, _, sizes, findings = zip(
            *runs or [(np.nan, np.nan, np.nan, ["too slow"])], strict=True
        )
        sound &= all(
            error <= scores.LIMIT or found for error, found in zip(errors, findings, strict=True)
        )
        flagged = ", ".join(sorted({finding for found in findings for finding in found}))
        flagged += f" ({sum(map(bool, findings))})" * bool(flagged)
        waits = [results.wait_cell(name, sampler) for sampler in (OURS, PEERS[0])]
        speeds = [results.cell(per_second, name, sampler) for sampler in (OURS, *PEERS)]
        rows.append([name, max(errors), min(sizes), flagged, *waits, *speeds])
    header = ["Error", "ESS", "Findings", "Wait, s", "nutpie's", "ESS per second", *PEERS]
    scores.print_table(["Posterior", *header], rows)
    return sound


def summary(ratios: Ratios, worst: Callable) -> list:
    """Each data set counts once in the mean and the median, and each posterior for the worst."""
    groups = defaultdict(list)
    for name, ratio in ratios.items():
        groups[data_set(name)].append(ratio)
    means, name = list(map(scores.geometric_mean, groups.values())), worst(ratios, key=ratios.get)
    return [
        len(means),
        scores.geometric_mean(means),
        np.median(means),
        f"{ratios[name]:.2g} {name}",
    ]


def plot(waits: Ratios, speeds: dict[str, Ratios], picture: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(11, 9), sharey=True, layout="constrained")
    names = sorted(waits, key=str.lower)
    axes[0].semilogx([waits[name] for name in names], range(len(names)), "o")
    for (peer, ratios), marker in zip(speeds.items(), "o^", strict=True):
        axes[1].semilogx(ratios.values(), list(map(names.index, ratios)), marker, label=peer)
    titles = ("Our wait over nutpie's: left is better", "Our ESS per second over a peer's")
    for ax, title in zip(axes, titles, strict=True):
        ax.axvline(1, color="0.3")
        ax.grid(axis="y", color="0.9")
        ax.xaxis.set_major_formatter("{x:g}×")
        ax.set_title(title)
    axes[0].set_yticks(range(len(names)), names)
    axes[0].set_ylim(len(names), -1)
    figure.legend(loc="outside lower right", ncols=len(speeds))
    figure.savefig(picture, dpi=80)


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--posteriors", nargs="*", default=[*POSTERIORS, *NATURAL])
    parser.add_argument("--limit", type=float, default=30, help="seconds for a run of a peer")
    given = parser.parse_args()
    for name in {name.partition("+")[0] for name in given.posteriors}:
        if long_runs.is_needed(name):
            long_runs.reference(name)
    path, summed = (
        given.output / "posteriordb.jsonl",
        [n for n in given.posteriors if n in POSTERIORS],
    )
    plan = {name: [OURS, *PEERS * (name in summed)] for name in given.posteriors}
    timing.collect(path, plan, given.seeds, {OURS: 600} | dict.fromkeys(PEERS, given.limit))

    results = Results(sorted(timing.read(path), key=lambda row: row["target"].lower()))
    sound, waits = accuracy(results), results.waits(OURS, summed)
    speeds = {peer: results.speeds(per_second, OURS, summed, peer) for peer in PEERS}
    rows = [["wait", PEERS[0], *summary(waits, max)]]
    rows += [["ESS per second", peer, *summary(speeds[peer], min)] for peer in PEERS]
    scores.print_table(["Ours over", "", "Data sets", "Geometric mean", "Median", "Worst"], rows)
    plot(waits, speeds, given.output / "posteriordb.png")
    sys.exit(0 if sound else "A run is wrong and not flagged.")


if __name__ == "__main__":
    main()
