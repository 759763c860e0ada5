"""The time for a gradient: beside PyTensor's Numba back end, the machine's limits, and the rows."""

import argparse
import logging
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

from benchmarks import everyday, scores, speed_report, timing
from pymc_hug import HugHop
from pymc_hug.runtime import pointer


def evaluator(model: pm.Model, wanted: int = pointer.EVERYTHING, **options: object) -> Callable:
    """Calling the result times evaluations near the initial point, and gives µs for each."""
    sampler, point = HugHop(model=model, **options).sampler, model.initial_point()
    target, x = sampler.target(point), sampler.density.layout.flatten(point)
    x = x + np.random.default_rng(0).uniform(-0.2, 0.2, x.size)
    target.handle[pointer.WANTED] = wanted
    once = min(timeit.repeat(partial(target.evaluate, x), number=1, repeat=3))
    xs = np.tile(x, (int(np.clip(0.01 / once, 2, 1 + 20_000 // x.size)), 1))
    job = partial(target.instance.rows, xs, target.handle)
    return lambda: 1e6 * timeit.timeit(job, number=1) / len(xs) if target else np.nan


def least(*jobs: Callable[[], float]) -> np.ndarray:
    """Taking turns, and keeping the least of each, removes most of a shared machine's noise."""
    return np.min([[job() for job in jobs] for _ in range(15)], axis=0)


def beside_numba(names: list[str]) -> None:
    rows = []
    for name in names:
        model = timing.build(name)
        theirs = evaluator(model, compile_kwargs={"mode": "NUMBA"})
        times = least(theirs, evaluator(model), evaluator(model, pointer.GRADIENT_ONLY))
        rows.append([name, *times, times[0] / times[1], times[0] / times[2]])
    header = ["µs", "Numba", "Ours", "Ours, for a bounce", "Gain", "Gain, for a bounce"]
    scores.print_table(header, rows)


def limits(n: int) -> tuple[float, float]:
    """The ns that BLAS takes to read a row of `clicks`, and to do a multiply-add in a product."""
    data, square = np.ones(11 * n), np.ones((400, 400))
    jobs = (partial(np.dot, data, data), partial(np.dot, square, square))
    read, product = least(*(partial(timeit.timeit, job, number=1) for job in jobs))
    return 1e9 * read / n, 1e9 * product / 400**3


def by_rows() -> None:
    """A bounce on a row of `clicks` has 20 multiply-adds, and about 35 operations in its link."""
    rows = []
    for n in (10**4, 10**5, 10**6):
        model, start = everyday.clicks(n), time.perf_counter()
        HugHop(model=model)
        seconds = time.perf_counter() - start
        tracemalloc.start()
        bounce, peak = evaluator(model, pointer.GRADIENT_ONLY), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        (read, product), each = limits(n), 1e3 * least(bounce)[0] / n
        rows.append([f"{n:,}", seconds, peak / 1e6, each, read, 55 * product])
    header = ["Rows", "Link, s", "Peak MB", "ns for a row", "Memory's limit", "Arithmetic's limit"]
    scores.print_table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="*", default=sum(speed_report.GROUPS.values(), []))
    logging.disable()
    with threadpool_limits(1):
        beside_numba(parser.parse_args().targets)
        by_rows()
