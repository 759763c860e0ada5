"""Random models whose exact law is known. Each run must be right, or flagged by `diagnose`.

Half have no data, and half are small enough to enumerate. The entry points take turns.
An interrupted run resumes. Exits with an error if a run is wrong and not flagged.
"""

import itertools
import json
import logging
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pymc as pm
import pytensor

from benchmarks import CORES, scores, timing
from pymc_hug import HugHop
from tests import enumerated, oracle

# By whether a run is right, and whether it is flagged.
OUTCOMES = {
    (True, False): "Right",
    (True, True): "Right but flagged",
    (False, True): "Wrong and flagged",
    (False, False): "Silently wrong",
}
REFUSED = "Refused"


def _without_data(seed: int) -> tuple | None:
    exact = oracle.exact_draws(seed)
    return None if exact is None else (*oracle.random_model(seed), exact)


KINDS = {"no data": _without_data, "enumerated": enumerated.model_and_draws}


def judge(kind: str, seed: int) -> timing.Row:
    """The outcome for one seed, which is None if that gives no usable model."""
    warnings.simplefilter("ignore")
    logging.disable()
    row = {"kind": kind, "seed": seed, "entry": list(scores.ENTRIES)[seed % 2], "outcome": None}
    if not (case := KINDS[kind](seed)):
        return row
    model, lines, exact = case
    # PyMC builds a few small functions in every call, and this is the quickest way to.
    with pytensor.config.change_flags(cxx="", linker="vm"):
        step = HugHop(model=model, discrete=True)
        try:
            idata = scores.ENTRIES[row["entry"]](step, seed, model=model, cores=1)
        except (ValueError, pm.exceptions.SamplingError) as refusal:
            return row | {"outcome": REFUSED, "model": lines, "why": str(refusal)}
    right, error, findings = oracle.verdict(idata, model, exact)
    outcome = OUTCOMES[bool(right), bool(findings)]
    return row | {"outcome": outcome, "model": lines, "error": float(error), "why": list(findings)}


def main() -> None:
    parser = timing.parser(__doc__, seeds=150)
    parser.add_argument("--first-seed", type=int, default=500_000, help="nothing was tuned on it")
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    path = given.output / f"oracle {given.first_seed}.jsonl"
    done = {(row["kind"], row["seed"]) for row in timing.read(path)}
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    with ProcessPoolExecutor(CORES) as pool, path.open("a") as file:
        cases = (case for case in itertools.product(KINDS, seeds) if case not in done)
        for job in [pool.submit(judge, *case) for case in cases]:
            print(json.dumps(job.result()), file=file, flush=True)
    rows = timing.read(path)
    counts = Counter((row["kind"], row["entry"], row["outcome"]) for row in rows)
    outcomes = [*OUTCOMES.values(), REFUSED]
    runs = itertools.product(KINDS, scores.ENTRIES)
    table = ([*run, *(counts[*run, outcome] for outcome in outcomes)] for run in runs)
    scores.print_table(["Models", "Through", *outcomes], table)
    for row in rows:
        if row["outcome"] in outcomes[-2:]:
            print(row)
    sys.exit(any(row["outcome"] == OUTCOMES[False, False] for row in rows))


if __name__ == "__main__":
    main()
