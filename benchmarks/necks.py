"""Whether chains go as deep into a neck as they should, which a high ESS does not show.

The exact law of each scale comes from quadrature. Exits with an error if a share is off.
"""

import argparse
import sys

import numpy as np

from benchmarks import scores
from pymc_hug import HugHop, diagnose
from tests.models import NECKS

LEVELS = np.array([0.005, 0.025, 0.5])


def shares(uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of (chain, draw) values below each level, and its error in standard errors."""
    below = (uniform[..., None] < LEVELS).astype(float)
    ess = np.nan_to_num(scores.statistic("ess", below, method="mean"), nan=uniform.size)
    found = below.mean(axis=(0, 1))
    return found, (found - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) / ess)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, rows, worst = range(1, parser.parse_args().seeds + 1), [], 0.0
    for case in NECKS:
        model, cdf = case()
        step = HugHop(model=model)
        for entry, run in scores.ENTRIES.items():
            runs = [run(step, seed, model=model) for seed in seeds]
            found, errors = shares(cdf(np.concatenate([r.posterior["x"].values for r in runs])))
            cells = [
                f"{100 * share:.2f}% ({z:+.1f})" for share, z in zip(found, errors, strict=True)
            ]
            rows.append([case.__name__, entry, *cells, sum(not diagnose(r).ok for r in runs)])
            worst = max(worst, np.abs(errors).max())
    scores.print_table(["Neck", "Through", *(f"{100 * p:g}%" for p in LEVELS), "Flagged"], rows)
    sys.exit(0 if worst < 4.5 else "A share is wrong.")


if __name__ == "__main__":
    main()
