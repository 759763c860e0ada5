"""Latent Gaussian models: the wait beside nutpie's, their two forms, and how the cost grows.

Needs PyMC 6. An interrupted run resumes from the files in the output folder.
"""

import argparse
import logging
import time
import tracemalloc
from pathlib import Path

import numpy as np

import pymc_hug
from benchmarks import costly, scores, timing

MODELS = [
    *("structural", "counts_in_time", "stochastic_volatility 1500 false", "hilbert", "splines"),
    *("gp_latent", "areas", "areas 25 true", "lattice", "traffic"),
]
# Each takes a last argument, which says whether it is centred.
TWO_FORMS = ["walk 1000", "smooth_trend 600", "stochastic_volatility 1500", "gp_latent 150"]
SIZES = [*(f"walk {n}" for n in (1000, 10_000, 100_000)), *(f"lattice {n}" for n in (20, 60, 200))]
DRAWS = 100  # for each of those sizes


def median(rows: list[timing.Row], target: str, sampler: str, key: str = "wait") -> float:
    own = [row for row in rows if (row["target"], row["sampler"]) == (target, sampler)]
    return float(np.median([row.get(key, np.nan) for row in own] or np.nan))


def beside_nutpie(given: argparse.Namespace) -> None:
    path = given.output / "latent.jsonl"
    limits = {costly.OURS: 600, "nutpie": given.limit, "low rank": given.low_rank_limit}
    plan = {target: [costly.OURS, "nutpie"] for target in given.targets}
    timing.collect(path, plan, given.seeds, given.cores, limits)
    costly.report([row for row in timing.read(path) if row["sampler"] != "low rank"])
    if given.low_rank_limit:
        timing.collect(path, {target: ["low rank"] for target in plan}, 1, given.cores, limits)
    rows = timing.read(path)
    table = [
        [
            target,
            *(median(rows, target, s, "ess") / median(rows, target, s, "seconds") for s in limits),
        ]
        for target in plan
    ]
    scores.print_table(["Model", "ESS per second", "nutpie's", "Low rank"], table)


def two_forms(given: argparse.Namespace) -> None:
    path = given.output / "forms.jsonl"
    pairs = [[f"{target} {centred}" for centred in ("false", "true")] for target in TWO_FORMS]
    plan = {target: [costly.OURS] for target in sum(pairs, [])}
    timing.collect(path, plan, given.seeds, given.cores, 600)
    waits = [[median(timing.read(path), each, costly.OURS) for each in pair] for pair in pairs]
    table = [[name, a, b, max(a / b, b / a)] for name, (a, b) in zip(TWO_FORMS, waits, strict=True)]
    scores.print_table(["Model", "Not centred, s", "Centred", "Ratio"], table)


def growth(given: argparse.Namespace) -> None:
    """Tracing the memory slows the Python in these runs a little."""
    table = []
    for target in [SIZES[0], *SIZES]:  # The first run loads the kernels.
        model = timing.build(target)
        tracemalloc.start()
        start = time.perf_counter()
        options = {"cores": given.cores, "progressbar": False, "compute_convergence_checks": False}
        idata = pymc_hug.sample(DRAWS, model=model, random_seed=1, **options)
        seconds = time.perf_counter() - start
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        table.append([target, seconds, peak / 1e6, float(idata.sample_stats["n_steps"].mean())])
    scores.print_table(["Model", "Seconds", "Peak MB", "Evaluations in a draw"], table[1:])


def main() -> None:
    parts = {"wait": beside_nutpie, "forms": two_forms, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--targets", nargs="*", default=MODELS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--limit", type=float, default=60, help="seconds for a run of nutpie")
    parser.add_argument("--low-rank-limit", type=float, default=60, help="the same; 0 for no run")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    given = parser.parse_args()
    logging.disable()
    for part in given.parts:
        parts[part](given)


if __name__ == "__main__":
    main()
