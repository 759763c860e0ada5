"""posteriordb: whether each run is right or flagged, and its wait and speed beside three peers.

Needs PyMC 6. An interrupted run resumes. Exits with an error if a run is wrong and not flagged.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import scores, timing
from benchmarks.posteriordb import NATURAL, POSTERIORS, data_set, long_runs
from benchmarks.speed_report import Results, per_second

OURS, PEERS, LIMIT = "pymc_hug.sample", ["nutpie", "low rank", "owalnuts"], 4.5
Ratios = dict[str, float]


def accuracy(results: Results) -> bool:
    """Each cell is the worst over the seeds. Says whether no run was silently wrong."""
    rows, sound = [], True
    for name in results.targets:
        runs = [row["checks"] for row in results.runs(name, OURS) if "checks" in row]
        errors, _, sizes, findings = zip(
            *runs or [(np.nan, np.nan, np.nan, ["too slow"])], strict=True
        )
        sound &= all(error <= LIMIT or found for error, found in zip(errors, findings, strict=True))
        flagged = ", ".join(sorted({finding for found in findings for finding in found}))
        flagged += f" ({sum(map(bool, findings))})" * bool(flagged)
        waits = [results.wait(name, sampler) for sampler in (OURS, PEERS[0])]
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
    for (peer, ratios), marker in zip(speeds.items(), "o^x", strict=True):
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriors", nargs="*", default=[*POSTERIORS, *NATURAL])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=3)
    parser.add_argument(
        "--limits", type=float, nargs=3, default=[300] * 3, help=f"seconds for a run of {PEERS}"
    )
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    given = parser.parse_args()
    for name in {name.partition("+")[0] for name in given.posteriors}:
        if long_runs.is_needed(name):
            long_runs.reference(name)
    path, summed = (
        given.output / "posteriordb.jsonl",
        [n for n in given.posteriors if n in POSTERIORS],
    )
    limits = {OURS: 600, **dict(zip(PEERS, given.limits, strict=True))}
    timing.collect(path, dict.fromkeys(summed, [OURS, *PEERS]), given.peer_seeds, 2, limits)
    timing.collect(path, dict.fromkeys(given.posteriors, [OURS]), given.seeds, 2, limits)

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
