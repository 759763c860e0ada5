"""A progress bar for each chain, in a terminal or a notebook."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_hug.sampling.record import Record
from pymc_hug.sampling.runner import Runner

_INTERVAL = 0.2  # seconds between pictures
_COLUMNS = "{task.fields[divergences]} divergences, {task.fields[gradients]} gradients a draw"


@contextmanager
def progress(
    shown: bool, runners: Sequence[Runner], record: Record, tune: Callable[[], int], draws: int
) -> Iterator[Callable[[], None]]:
    """Yields a function that brings the bars up to date. `tune` gives the present plan."""
    if not shown:
        yield lambda: None
        return
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn())
    bars = Progress(
        *columns, TextColumn(_COLUMNS), TimeElapsedColumn(), console=Console(), auto_refresh=False
    )
    tasks = [bars.add_task("", divergences=0, gradients=0) for _ in runners]
    due = 0.0

    def update(last: bool = False) -> None:
        nonlocal due
        if last or time.perf_counter() > due:
            for task, runner, stats in zip(tasks, runners, record.latest, strict=True):
                bars.update(
                    task,
                    description=f"Chain {runner.index}" + ("" if runner.drawn else ", tuning"),
                    total=tune() + draws,
                    completed=runner.tuned + runner.drawn,
                    divergences=int(np.max(stats.get("divergences", 0))),
                    gradients=int(np.mean(stats.get("n_steps", 0))),
                )
            bars.refresh()
            due = time.perf_counter() + _INTERVAL

    with bars:
        try:
            yield update
        finally:
            update(last=True)
