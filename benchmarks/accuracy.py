"""Moments against posteriordb's references, and convergence, on the standard and curved targets.

Each cell is the worst over the seeds. Runs that `benchmarks.speed` has made are used again. Exits
with an error if a check fails.
"""

import argparse
import sys
from pathlib import Path

from benchmarks import scores, timing
from benchmarks.references import REFERENCES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    given, rows, passed = parser.parse_args(), [], True
    path = given.output / "speed.jsonl"
    timing.collect(path, dict.fromkeys(REFERENCES, list(scores.ENTRIES)), given.seeds, 2, 600)
    for target in REFERENCES:
        rows.append(cells := [target])
        for entry in scores.ENTRIES:
            runs = [r for r in timing.read(path) if (r["target"], r["sampler"]) == (target, entry)]
            errors, rhats, sizes, findings = zip(*(run["checks"] for run in runs), strict=True)
            passed &= max(errors) <= 4.5 and max(rhats) <= 1.02 and min(sizes) >= 400
            flagged = ", ".join(sorted({name for names in findings for name in names}))
            flagged += f" ({sum(map(bool, findings))})" * bool(flagged)
            cells += [max(errors) or "", f"{max(rhats):.3f}", min(sizes), flagged]
    header = [[f"{entry}: error", "R-hat", "ESS", "Findings"] for entry in scores.ENTRIES]
    scores.print_table(["Target", *sum(header, [])], rows)
    sys.exit(0 if passed else "A check failed.")


if __name__ == "__main__":
    main()
