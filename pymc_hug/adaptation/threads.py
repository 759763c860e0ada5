"""Linear algebra that gives the same bits in every process."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # Finding the libraries takes milliseconds.


@contextmanager
def one_thread() -> Iterator[None]:
    """PyMC gives workers fewer BLAS threads than a serial run has, and rounding depends on it."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
