"""Random models whose exact law is known. Each run must be right, or flagged by `diagnose`.

Half have no data, and half are small enough to enumerate. The entry points take turns.
Exits with an error if a run is wrong and not flagged.
"""

import itertools
import logging
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator

import pytensor

from benchmarks import scores, timing
from pymc_hug import HugHop
from tests import enumerated, oracle

OUTCOMES = {
    "Right": (True, False),
    "Right but flagged": (True, True),
    "Wrong and flagged": (False, True),
    "Silently wrong": (False, False),
}


def _without_data(seed: int) -> tuple | None:
    exact = oracle.exact_draws(seed)
    return None if exact is None else (*oracle.random_model(seed), exact)


def _usable(make: Callable[[int], tuple | None], first: int) -> Iterator[tuple[int, tuple]]:
    return ((seed, case) for seed in itertools.count(first) if (case := make(seed)))


def main() -> None:
    parser = timing.parser(__doc__, seeds=None)
    parser.add_argument("--first-seed", type=int, default=400_000, help="nothing was tuned on it")
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--kinds", nargs="*", default=["no data", "enumerated"])
    parser.add_argument("--verbose", action="store_true")
    given, counts = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    logging.disable()
    kinds = {"no data": _without_data, "enumerated": enumerated.model_and_draws}
    cases = (
        (kind, seed, case)
        for kind in given.kinds
        for seed, case in itertools.islice(
            _usable(kinds[kind], given.first_seed), given.models // len(given.kinds)
        )
    )
    for kind, seed, (model, lines, exact) in cases:
        entry = list(scores.ENTRIES)[seed % 2]
        # PyMC builds a few small functions in every call, and this is the quickest way to.
        with pytensor.config.change_flags(cxx="", linker="vm"):
            idata = scores.ENTRIES[entry](
                HugHop(model=model, discrete=True), seed, model=model, cores=1
            )
        right, error, findings = oracle.verdict(idata, model, exact)
        counts[kind, entry, right, bool(findings)] += 1
        if given.verbose or not (right or findings):
            print(seed, "right" if right else "WRONG", f"{error:.1f}", findings, lines, flush=True)
    runs = list(itertools.product(given.kinds, scores.ENTRIES))
    rows = ([*run, *(counts[*run, *outcome] for outcome in OUTCOMES.values())] for run in runs)
    scores.print_table(["Models", "Through", *OUTCOMES], rows)
    sys.exit(any(counts[*run, False, False] for run in runs))


if __name__ == "__main__":
    main()
