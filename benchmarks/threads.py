"""What `pymc_hug.sample` gains from a second core, and its memory beyond the trace."""

import logging
import time
import tracemalloc

import numpy as np

from benchmarks import applied, everyday, scores, targets
from pymc_hug import HugHop

SEEDS = (1, 2, 3)


def ready(target) -> HugHop:
    step = HugHop(model=target())
    scores.sample_in_threads(step, 0, tune=60, draws=10)
    return step


def gain(target) -> list:
    step = ready(target)

    def seconds(seed: int, cores: int) -> float:
        start = time.perf_counter()
        scores.sample_in_threads(step, seed, cores=cores)
        return time.perf_counter() - start

    times = np.array([[seconds(seed, cores) for cores in (1, 2)] for seed in SEEDS])
    return [target.__name__, *np.median(times, axis=0), np.median(times[:, 0] / times[:, 1])]


def spare_memory(step: HugHop, draws: int) -> list:
    tracemalloc.start()
    idata = scores.sample_in_threads(step, 1, draws=draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    trace = sum(v.nbytes for g in ("posterior", "sample_stats") for v in idata[g].values())
    return [f"{draws:,}", trace / 1e6, (peak - trace) / 1e6]


if __name__ == "__main__":
    logging.disable()
    slow = (everyday.prices, everyday.choices, targets.item_response, applied.motorcycle)
    scores.print_table(["Target", "Seconds on 1 core", "On 2", "Gain"], map(gain, slow))
    step = ready(targets.gaussian1000)
    rows = (spare_memory(step, draws) for draws in (1000, 10_000))
    scores.print_table(["Draws", "Trace, MB", "Peak beyond it, MB"], rows)
