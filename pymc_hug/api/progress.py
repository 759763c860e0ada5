"""A progress bar for each chain, in a terminal or a notebook."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_hug.adaptation import schedule
from pymc_hug.api.record import Record

_INTERVAL = 0.2  # seconds between pictures
_COLUMNS = "{task.fields[divergences]} divergences, {task.fields[gradients]} gradients a draw"


@contextmanager
def progress(
    shown: bool, record: Record, tune: int | None, draws: int
) -> Iterator[Callable[[], None]]:
    """Yields a function that brings the bars up to date. The run may choose `tune`."""
    if not shown:
        yield lambda: None
        return
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn())
    bars = Progress(
        *columns, TextColumn(_COLUMNS), TimeElapsedColumn(), console=Console(), auto_refresh=False
    )
    tasks = [bars.add_task("", divergences=0, gradients=0) for _ in record.latest]
    due = 0.0

    def update(last: bool = False) -> None:
        nonlocal due
        if last or time.perf_counter() > due:
            for chain, (task, stats) in enumerate(zip(tasks, record.latest, strict=True)):
                tuned, drawn = (record.counts[tuning][chain] for tuning in (True, False))
                ends = (end + schedule.SETTLING for end in schedule.STOPS)
                planned = (
                    next((end for end in ends if end >= tuned), tuned) if tune is None else tune
                )
                bars.update(
                    task,
                    description=f"Chain {chain}" + ("" if drawn else ", tuning"),
                    total=planned + draws,
                    completed=tuned + drawn,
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
