"""All our uses of threads. Results have the same bits on any number of them."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Job = TypeVar("Job")
Done = TypeVar("Done")

_WORTH_A_THREAD = 1e6  # The nanoseconds of work that repay handing it to a thread.
_MOST_PARTS = 4  # Each part has some overhead, so there are no more than this.
_pool = ContextVar[ThreadPoolExecutor | None]("pool", default=None)
_controller = cache(ThreadpoolController)  # Finding the libraries takes milliseconds.
_lock = threading.Lock()
_holders: list[Any] = []  # The limit is the whole process's, so the last to leave lifts it.


def processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


@contextmanager
def thread_pool(threads: int) -> Iterator[None]:
    """Let `parallel_map` use so many threads, the caller's among them."""
    with ThreadPoolExecutor(max(1, threads - 1), "pymc-hug") as pool:
        token = _pool.set(pool if threads > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def parallel_map(work: Callable[[Job], Done], jobs: Sequence[Job]) -> list[Done]:
    """The result of `work` for each job, on the threads of the present `thread_pool`.

    The caller does any job that no thread has begun, so calls can nest.
    """
    if not (pool := _pool.get()) or len(jobs) < 2:
        return list(map(work, jobs))
    futures = [pool.submit(copy_context().run, work, job) for job in jobs[:0:-1]][::-1]
    try:
        own = {0: work(jobs[0])}
        own |= {i: work(jobs[i]) for i, future in enumerate(futures, 1) if future.cancel()}
        return [own[i] if i in own else futures[i - 1].result() for i in range(len(jobs))]
    finally:
        for future in futures:
            future.cancel()


def uninterrupted(work: Callable[[], Done]) -> Done:
    """Do `work` in another thread, so that Ctrl-C is raised only once it has ended."""
    with ThreadPoolExecutor(1, "pymc-hug") as pool:
        return pool.submit(work).result()


def parts(n: int, each: float) -> list[slice]:
    """Cut `n` things that `each` take so many nanoseconds into jobs, whatever the threads."""
    count = int(max(1, min(n, _MOST_PARTS, n * each // _WORTH_A_THREAD)))
    return [slice(i * n // count, (i + 1) * n // count) for i in range(count)]


def take_turns(
    turn: Callable[[int], bool], count: int, threads: int, watch: Callable[[], None], pause: float
) -> None:
    """Call `turn` for each chain until it returns False, and `watch` from the caller's thread.

    The chains take turns, so that an interrupt finds all of them about as far on.
    """
    if count == 1:
        while turn(0):
            watch()
        return
    waiting = deque(range(count))
    errors = list[Exception]()
    stop = threading.Event()

    def work(watch: Callable[[], None] = lambda: None) -> None:
        while not stop.is_set():
            try:
                index = waiting.popleft()
            except IndexError:
                return
            try:
                if turn(index):
                    waiting.append(index)
            except Exception as error:
                error.add_note(f"This stopped chain {index}, and so all the others.")
                errors.append(error)
                stop.set()
            watch()

    helpers = [
        threading.Thread(target=work, name="pymc-hug") for _ in range(min(threads, count) - 1)
    ]
    try:
        for helper in helpers:
            helper.start()
        work(watch)
        for helper in helpers:
            while helper.is_alive():
                helper.join(pause)
                watch()
    finally:
        stop.set()
        for helper in helpers:
            if helper.ident:
                helper.join()
    if errors:
        raise errors[0]
