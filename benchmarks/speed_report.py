"""The tables and the plot of the speed benchmark."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.scores import geometric_mean, print_table

MEASURES = {
    "ESS per 1,000 gradients": lambda row: 1000 * row["ess"] / row["gradients"],
    "ESS per second of sampling": lambda row: row["ess"] / row["sampling_seconds"],
    "ESS per second end to end, warm": lambda row: row["ess"] / row["total_seconds"],
    "ESS per second end to end, cold": lambda row: row["ess"] / row["cold_seconds"],
    "ESS of lp": lambda row: row["lp_ess"],
    "Warm-up gradients, thousands": lambda row: row["warmup_gradients"] / 1000,
    "Peak memory, MB": lambda row: row["peak_mb"],
}


def summarise(rows: list[dict]) -> dict[tuple[str, str, str], float]:
    """The median over seeds, by measure, target and sampler."""
    cold = {(r["target"], r["sampler"]): r["total_seconds"] for r in rows if r["cold"]}
    table = {}
    for pair, compiling in cold.items():
        runs = [r for r in rows if not r["cold"] and (r["target"], r["sampler"]) == pair]
        runs = [run | {"cold_seconds": compiling + run["sampling_seconds"]} for run in runs]
        for name, measure in MEASURES.items():
            table[name, *pair] = float(np.median([measure(run) for run in runs]))
    return table


def report(rows: list[dict], picture: Path) -> None:
    table = summarise(rows)
    targets, samplers = (list(dict.fromkeys(r[key] for r in rows)) for key in ("target", "sampler"))
    for name in MEASURES:
        print_table(
            [name, *samplers],
            ([t, *(table.get((name, t, s), "") for s in samplers)] for t in targets),
        )
    peers = {peer: [peer] for peer in samplers if peer != "hughop"}
    if "hughop" not in samplers or not peers:
        return
    if modes := [peer for peer in peers if peer.startswith("nutpie")]:
        peers["better nutpie"] = modes

    figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), sharey=True, layout="constrained")
    summary = []
    for index, name in enumerate(list(MEASURES)[:4]):
        summary.append([name])
        for label, group in peers.items():
            shared = [t for t in targets if all((name, t, s) in table for s in ("hughop", *group))]
            ratios = [
                table[name, t, "hughop"] / max(table[name, t, s] for s in group) for t in shared
            ]
            summary[-1].append(f"{geometric_mean(ratios):.2f} (least {min(ratios):.2f})")
            if index < len(axes) and label in samplers:
                axes[index].semilogx(ratios, shared, "o", label=label)
        if index < len(axes):
            axes[index].axvline(1, color="0.3")
            axes[index].grid(axis="y", color="0.9")
            axes[index].set(title=name, xlabel="HugHop / peer")
    print_table(["HugHop over", *peers], summary)
    axes[0].invert_yaxis()
    axes[0].legend()
    figure.savefig(picture, dpi=80)
