"""Random models whose exact law is known. Each run must be right, or flagged by `diagnose`.

The entry points take turns. Exits with an error if a run is wrong and not flagged.
"""

import argparse
import itertools
import logging
import sys
import warnings
from collections import Counter

import pytensor

from benchmarks import scores
from pymc_hug import HugHop
from tests import oracle

OUTCOMES = {
    "Right": (True, False),
    "Right but flagged": (True, True),
    "Wrong and flagged": (False, True),
    "Silently wrong": (False, False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=50_000, help="nothing was tuned on it")
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--verbose", action="store_true")
    given, counts = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    logging.disable()
    laws = ((seed, oracle.exact_draws(seed)) for seed in itertools.count(given.first_seed))
    usable = ((seed, exact) for seed, exact in laws if exact is not None)
    for seed, exact in itertools.islice(usable, given.models):
        (model, lines), entry = oracle.random_model(seed), list(scores.ENTRIES)[seed % 2]
        # PyMC builds a few small functions in every call, and this is the quickest way to.
        with pytensor.config.change_flags(cxx="", linker="vm"):
            idata = scores.ENTRIES[entry](
                HugHop(model=model, discrete=True), seed, model=model, cores=1
            )
        right, error, findings = oracle.verdict(idata, model, exact)
        counts[entry, right, bool(findings)] += 1
        if given.verbose or not (right or findings):
            print(seed, "right" if right else "WRONG", f"{error:.1f}", findings, lines, flush=True)
    rows = ([e, *(counts[e, *outcome] for outcome in OUTCOMES.values())] for e in scores.ENTRIES)
    scores.print_table(["Through", *OUTCOMES], rows)
    sys.exit(any(counts[entry, False, False] for entry in scores.ENTRIES))


if __name__ == "__main__":
    main()
