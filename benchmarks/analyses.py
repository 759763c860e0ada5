"""Demanding analyses: the wait, the ESS, and whether each run is right, flagged or neither.

One run of nutpie is both the peer and the reference. Exits with an error if a run of ours disagrees
with it and is not flagged.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks import demanding, references, scores, timing
from benchmarks.speed_report import OURS, Results

_OUR_LIMIT = 120  # seconds
_LEAST_ESS = 50  # of a reference, whose own standard errors are allowed for
_LOWER = 2  # deviations of ℓ. A chain that lies further below ours is in a minor mode.


def error(ours: np.ndarray, path: Path) -> float:
    """Against the peer's draws in `path`, or NaN if they are no reference. Column 0 is ℓ."""
    if not path.exists():
        return np.nan
    theirs, lp = np.load(path), ours[..., 0]
    theirs = theirs[theirs[..., 0].mean(axis=1) > lp.mean() - _LOWER * lp.std(), :, 1:]
    if not len(theirs) or not scores.worst_ess(theirs) > _LEAST_ESS:
        return np.nan
    return references.quantile_error(ours[..., 1:], *references.quantiles(theirs))


def verdict(run: timing.Row, found: float) -> str:
    if "checks" not in run:
        return "stopped"
    if findings := run["checks"][-1]:
        return f"flagged ({findings[0]})"
    return "no reference" if np.isnan(found) else "right" if found <= scores.LIMIT else "NEITHER"


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--targets", nargs="*", default=[f.__name__ for f in demanding.ANALYSES])
    parser.add_argument("--limit", type=float, default=180, help="seconds for a run of nutpie")
    given = parser.parse_args()
    path = given.output / "analyses.jsonl"
    peers = {t: timing.BY_HAND if t == "hmm" else "nutpie" for t in given.targets}
    timing.collect(path, dict.fromkeys(peers, [OURS]), given.seeds, _OUR_LIMIT)
    timing.collect(path, {target: [peer] for target, peer in peers.items()}, 1, given.limit)
    results, table = Results(timing.read(path)), []
    for target, peer in peers.items():
        runs, (theirs,) = results.runs(target, OURS), results.runs(target, peer)
        errors = [
            error(np.load(timing.draws_of(path, run)), timing.draws_of(path, theirs))
            if "checks" in run
            else np.nan
            for run in runs
        ]
        verdicts = list(map(verdict, runs, errors))
        said = ", ".join(f"{verdicts.count(each)} {each}" for each in dict.fromkeys(verdicts))
        waits = [results.wait_cell(target, name) for name in (OURS, peer)]
        sizes = [min(run.get("ess", np.nan) for run in each) for each in (runs, [theirs])]
        table.append([target, *waits, *sizes, np.fmax.reduce(errors), said])
    header = ["Wait, s", "nutpie's", "Least ESS", "nutpie's", "Error", "Runs"]
    scores.print_table(["Analysis", *header], table)
    sys.exit(any("NEITHER" in row[-1] for row in table))


if __name__ == "__main__":
    main()
