"""Linear algebra that gives the same bits in every process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # Finding the libraries takes milliseconds.
_lock = threading.Lock()
_holders: list[Any] = []  # The limit is the whole process's, so the last to leave lifts it.


@contextmanager
def one_thread() -> Iterator[None]:
    """PyMC gives workers fewer BLAS threads than a serial run has, and rounding depends on it."""
    with _lock:
        _holders.append(None if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _holders.pop():
                limit.restore_original_limits()
