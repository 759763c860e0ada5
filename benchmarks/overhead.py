"""What the kernel adds to the cost of a gradient, with a diagonal metric and no map."""

import timeit
from functools import partial

import numpy as np

from benchmarks import scores, targets
from pymc_hug import HugHop
from pymc_hug.kernels.cycles import cycle_cost, run
from pymc_hug.runtime.pointer import call_rows


def row(target) -> list:
    with target() as model:
        step = HugHop(metric="diag", reparameterize="none", rng=1)
    point = scores.drive(step, model.initial_point(), 260)[0]
    step.stop_tuning()
    step.step(point)
    handle, position, tuned = step._density.handle, step._chain.position, step._chain.frozen.kernel
    n_cycles = 500 // cycle_cost(tuned.settings)
    n = n_cycles * cycle_cost(tuned.settings)
    kernel = tuned._replace(settings=tuned.settings._replace(n_cycles=n_cycles))
    points, values = (np.tile(array, (n, 1)) for array in (position.x, position.values))
    jobs = (
        partial(call_rows, handle, points, values),
        partial(run, handle, position, kernel, step.rng),
    )
    # Alternating, and keeping the least of each, removes most of a shared machine's noise.
    times = 1e6 * np.min(
        [[timeit.timeit(job, number=1) for job in jobs] for _ in range(15)], axis=0
    )
    return [target.__name__, times[0] / n, times[1] / n, times[1] / times[0]]


if __name__ == "__main__":
    scores.print_table(
        ["Target", "Gradient, µs", "In the kernel, µs", "Ratio"], map(row, targets.STANDARD)
    )
