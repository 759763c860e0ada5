"""Models with a costly part: the wait beside nutpie's, and a Gaussian process beside LAPACK.

Needs PyMC 6 and pymc-extras. An interrupted run resumes from ``costly.jsonl`` in the output folder.
"""

import argparse
import logging
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from benchmarks import demanding, gradients, scores, timing
from pymc_hug.runtime import pointer

OURS = "pymc_hug.sample"
MODELS = [
    *("gp_marginal 200", "gp_sparse", "gp_kronecker", "censored_gamma", "hurdle"),
    *("truncated_student", "adstock", "compartments", "kalman", "arma", "sparse_regression"),
]
CHAINS = ["hmm 1000", "hmm 10000"]  # nutpie gets these summed out by hand.
POINTS = [100, 300, 1000, 2000]


def microseconds(routine: Callable, matrix: np.ndarray) -> float:
    """The time of a routine that overwrites the lower triangle of its matrix."""
    return 1e6 * timeit.timeit(partial(routine, matrix.copy(order="F"), lower=True), number=1)


def beside_lapack() -> None:
    """The value needs a factor, and the gradient a factor and an inverse."""
    rows = []
    for n in POINTS:
        model = demanding.gp_marginal(n)
        matrix = np.asfortranarray(np.eye(n) + 0.5)
        factor = lapack.dpotrf(matrix, lower=True)[0]

        jobs = [
            gradients.evaluator(model, pointer.VALUE_ONLY),
            gradients.evaluator(model),
            partial(microseconds, partial(lapack.dpotrf, clean=False, overwrite_a=True), matrix),
            partial(microseconds, partial(lapack.dpotri, overwrite_c=True), factor),
        ]
        with threadpool_limits(1):
            value, gradient, factorising, inverting = gradients.least(*jobs)
        rows.append([n, value, value / factorising, gradient, gradient / (factorising + inverting)])
    scores.print_table(
        ["Points", "Value, µs", "Over LAPACK's", "Gradient, µs", "Over LAPACK's"], rows
    )


def disagreement(ours: timing.Row, theirs: timing.Row) -> float:
    """The largest difference between two runs' means, in joint standard errors."""
    if "means" not in ours:
        return np.nan
    (a, error_a), (b, error_b) = (np.array(row["means"]) for row in (ours, theirs))
    return float(np.max(abs(a - b) / np.hypot(error_a, error_b)))


def report(rows: list[timing.Row]) -> None:
    table = []
    for target in dict.fromkeys(row["target"] for row in rows):
        ours = [row for row in rows if row["target"] == target and row["sampler"] == OURS]
        theirs = [row for row in rows if row["target"] == target and row not in ours]
        waits = [
            np.median([row.get("wait", row["seconds"]) for row in each] or np.nan)
            for each in (ours, theirs)
        ]
        finished = [[row for row in each if "ess" in row] for each in (ours, theirs)]
        stopped = ">" * (len(finished[1]) < len(theirs))
        table.append(
            [
                *(target, waits[0], f"{stopped}{waits[1]:.3g}", waits[0] / waits[1]),
                *(min((row["ess"] for row in each), default=np.nan) for each in finished),
                max(map(disagreement, *finished), default=np.nan),
                ", ".join(sorted({name for row in finished[0] for name in row["checks"][-1]})),
            ]
        )
    header = ["Wait, s", "nutpie's", "Ratio", "Least ESS", "nutpie's", "Difference", "Findings"]
    scores.print_table(["Model", *header], table)
    ratios = [row[3] for row in table if row[0] not in CHAINS[1:]]
    if not np.isnan(ratios).any():
        print(f"The geometric mean of the ratios is {scores.geometric_mean(ratios):.3f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="*", default=[*MODELS, *CHAINS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--limit", type=float, default=100, help="seconds for a run of nutpie")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--alone", action="store_true", help="leave nutpie out")
    parser.add_argument("--lapack", action="store_true", help="time a Gaussian process instead")
    given = parser.parse_args()
    logging.disable()
    if given.lapack:
        beside_lapack()
        return
    plan = {t: [OURS, timing.BY_HAND if t.startswith("hmm ") else "nutpie"] for t in given.targets}
    plan = {target: names[: 1 if given.alone else 2] for target, names in plan.items()}
    path = given.output / "costly.jsonl"
    limits = {OURS: 600, "nutpie": given.limit, timing.BY_HAND: given.limit}
    timing.collect(path, plan, given.seeds, given.cores, limits)
    report(timing.read(path))


if __name__ == "__main__":
    main()
