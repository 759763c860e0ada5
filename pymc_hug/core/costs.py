"""About how many nanoseconds things take. A clock would make seeded runs differ."""

import numpy as np

# In a kernel, for each evaluation.
PER_COORDINATE, PER_METRIC_ENTRY = 4.0, 0.5
RECORDING = 3000.0  # its share of recording a draw
# Of cycles that a draw of `sample` may have for nothing: 4,000 share the call's other work.
FREE_DRAW = 80_000.0

# A bijector's operations, in the order of `runtime.tape`, forwards and backwards together.
TAPE = np.array([2.5, 2.5, 3, 3, 2.5, 5, 8, 8, 6, 25, 25, 16, 12, 6, 16, 16, 25, 16, 2, 3, 1])
TAPE_RUN = 12.0

# A model's function: a call, a term that cannot be read, and each entry of an Op's result.
CALL, FOREIGN, ARITHMETIC, FUNCTION = 300.0, 50_000.0, 0.5, 12.0


def in_kernel(d: int, n_directions: int) -> float:
    """What a kernel adds to an evaluation, with so many directions in its metric."""
    return d * (PER_COORDINATE + PER_METRIC_ENTRY * n_directions)
