"""Whether chains go as deep into a neck as they should, which a high ESS does not show.

The exact law of each scale comes from quadrature. Exits with an error if a share is off.
"""

import logging
import sys
from collections import Counter
from collections.abc import Callable

import numpy as np
import pymc as pm

from benchmarks import everyday, scores, timing
from pymc_hug import HugHop, diagnose
from tests.families import FAMILIES, SCALES, law, rising
from tests.models import NECKS

LEVELS = np.array([0.005, 0.025, 0.5, 0.975])


def _observed(model: pm.Model) -> np.ndarray:
    return model.rvs_to_values[model["y"]].eval()


def _with_x(model: pm.Model, scale: Callable[[pm.Model], object]) -> pm.Model:
    with model:
        pm.Deterministic("x", scale(model))
    return model


def breakdowns() -> tuple:
    y, mean = _observed(model := everyday.breakdowns()), np.linspace(1, 5, 400)
    shape, hours = SCALES[:, None] ** -2, np.random.default_rng(14).uniform(1, 10, y.size)
    logs = rising(shape, y) + y.sum() * np.log(mean / shape) + np.log(mean) - mean
    logs -= sum((shape + n) * np.log1p(h * mean / shape) for n, h in zip(y, hours, strict=True))
    return _with_x(model, lambda m: m["scale"]), law(logs - (SCALES[:, None] / 0.7) ** 2 / 2)


def conversions() -> tuple:
    """The inverse root of the size is uniform beforehand."""
    y, mean = _observed(model := everyday.conversions()), np.linspace(0.02, 0.3, 400)
    size, n = (
        (SCALES[:, None] / SCALES[-1]) ** -2,
        np.random.default_rng(15).integers(20, 200, y.size),
    )
    logs = rising(size * mean, y) + rising(size * (1 - mean), n - y) - rising(size, n)
    return _with_x(model, lambda m: m["size"] ** -0.5), law(
        logs + 2 * np.log1p(-mean), SCALES / SCALES[-1]
    )


def diets() -> tuple:
    y, size = _observed(model := everyday.diets()), SCALES[:, None] ** -2
    a, b = np.mgrid[0.3:0.7:0.008, 0.15:0.5:0.008].reshape(2, -1)
    means = np.array([a, b, 1 - a - b])[:, a + b < 0.999]
    logs = sum(rising(size * mean, counts) for mean, counts in zip(means, y.T, strict=True))
    logs -= rising(size, y.sum(axis=1)) + 2 * SCALES[:, None]
    return _with_x(model, lambda m: m["scale"]), law(logs)


def frailties() -> tuple:
    """It has too many dimensions for quadrature."""
    return everyday.frailties(), None


CASES = {
    case.__name__: case for case in (*NECKS, breakdowns, conversions, diets, frailties, *FAMILIES)
}


def shares(uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of (chain, draw) values below each level, and its error in standard errors."""
    below = (uniform[..., None] < LEVELS).astype(float)
    ess = np.nan_to_num(scores.statistic("ess", below, method="mean"), nan=uniform.size)
    found = below.mean(axis=(0, 1))
    return found, (found - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) / ess)


def main() -> None:
    parser = timing.parser(__doc__, seeds=10)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--entries", nargs="+", choices=scores.ENTRIES, default=list(scores.ENTRIES)
    )
    given, rows, worst = parser.parse_args(), [], 0.0
    logging.disable()
    for name in given.cases:
        model, cdf = CASES[name]()
        step, free = HugHop(model=model), [variable.name for variable in model.free_RVs]
        for entry in given.entries:
            runs = [
                scores.ENTRIES[entry](step, 1 + seed, model=model, cores=1)
                for seed in range(given.seeds)
            ]
            cells, reports = [""] * LEVELS.size, list(map(diagnose, runs))
            if cdf:
                found, errors = shares(cdf(np.concatenate([r.posterior["x"].values for r in runs])))
                cells = [f"{100 * p:.2f}% ({z:+.1f})" for p, z in zip(found, errors, strict=True)]
                worst = max(worst, np.abs(errors).max())
            least = min(min(r.summary["least_ess"], r.summary["lp_ess"]) for r in reports)
            yields = [
                1000
                * scores.worst_ess(scores.parameters(r, free))
                / int(r.sample_stats["n_steps"].sum())
                for r in runs
            ]
            found = Counter(finding.name for report in reports for finding in report.findings)
            flags = ", ".join(f"{finding} ({count})" for finding, count in found.items())
            rows.append([name, entry, *cells, least, np.median(yields), flags])
    header = [
        *(f"{100 * p:g}%" for p in LEVELS),
        "Least ESS",
        "ESS per 1,000 gradients",
        "Findings",
    ]
    scores.print_table(["Neck", "Through", *header], rows)
    sys.exit(0 if worst < scores.LIMIT else "A share is wrong.")


if __name__ == "__main__":
    main()
