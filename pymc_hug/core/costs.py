"""About how many nanoseconds things take. A clock would make seeded runs differ."""

import numpy as np

from pymc_hug.core.arrays import Indices

# In a kernel, for each evaluation.
PER_COORDINATE = 4.0
PER_METRIC_ENTRY = 0.5
RECORDING = 3000.0  # An evaluation's share of recording a draw.
ARC = 100.0  # What an arc adds, whatever the dimension.
# What a call of `sample` spends whatever the model, shared among 4,000 draws: on the result, and in
# Python for each draw of warm-up.
DRAW_OVERHEAD = 15_000.0
WARM_UP_OVERHEAD = 250.0
STEP_OVERHEAD = 200_000.0  # What `pm.sample` spends on each draw.

# A bijector's operations, in the order of `reparam.tape`, forwards and backwards together.
TAPE = np.array([2.5, 2.5, 3, 3, 2.5, 5, 8, 8, 6, 25, 25, 16, 12, 6, 16, 16, 25, 16, 2, 3, 1])
TAPE_RUN = 12.0
# The routines follow, with a cost for each instruction. All but the first add their products.
SUBSTITUTE, FACTOR, GRAM, INVERT = range(21, 25)
TAPE = np.append(TAPE, [2.5, 4, 4, 4])
ENTRY = 3.0  # the least that an entry of a factor adds to an evaluation
UPDATE = 3.0  # of one entry of a sparse factor
PANEL = 6000.0  # the calls of LAPACK for a dense panel of one
DENSE_PRODUCT = 0.2
HELD_SHARE = 0.1  # A cycle of about five evaluations has a factorisation, without its derivative.
# A run this long is done with vector instructions, at this share of the cost.
VECTOR_RUN = 12
VECTOR_SHARE = np.array([0.7, 0.7, *[0.3] * 7, 1, 1, *[0.3] * 3, *[1] * 6, 0.3, *[1] * 4])

# Linking a tape: the time for each run, and the draws that should repay it. It saves a share of
# an instruction whose registers are in a row, and loses on one whose registers are scattered.
LINKING = 3e6
LINKED_DRAWS = 3000
LINKED_SHARE = 0.6
LINKED_LOSS = 1.2

SWEEP = 4.0  # for each term of a discrete variable, and each value that is tried


def in_kernel(d: int, n_directions: int) -> float:
    """What a kernel adds to an evaluation, with so many directions in its metric."""
    return d * (PER_COORDINATE + PER_METRIC_ENTRY * n_directions)


def panels(rows: Indices) -> tuple[Indices, Indices, Indices]:
    """The cheapest way to cut a sparse factor into single columns and dense panels.

    `rows` has, for each entry, the place of the diagonal entry in its row. The results are each
    part's first entry, its columns, and the rows below those.
    """
    starts = np.flatnonzero(rows == np.arange(rows.size))
    below = np.diff(starts, append=rows.size) - 1
    follows = (below[:-1] == below[1:] + 1) & (rows[starts[:-1] + 1] == starts[1:])
    first = np.flatnonzero(np.append(True, ~follows))
    width = np.diff(first, append=starts.size)
    singly = np.add.reduceat(_of_panels(np.ones_like(below), below), first)
    is_split = np.repeat(singly <= _of_panels(width, below[first + width - 1]), width)
    is_split[first] = True
    first = np.flatnonzero(is_split)
    width = np.diff(first, append=starts.size)
    return starts[first], width, below[first + width - 1]


def _of_panels(width: Indices, height: Indices) -> np.ndarray:
    products = 0.5 * width * (width + height) ** 2
    return UPDATE * height * (height + 1) / 2 + (width > 1) * (PANEL + DENSE_PRODUCT * products)


def of_products(operation: int, code: np.ndarray) -> float:
    """What a routine on matrices costs beyond its instructions."""
    if operation == FACTOR:
        return float(_of_panels(*panels(code[:, 1].astype(np.int64) - code[0, 0])[1:]).sum())
    return DENSE_PRODUCT * len(code) * (2.0 * (code[-1, 0] - code[0, 0])) ** 0.5
