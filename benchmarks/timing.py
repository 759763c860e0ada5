"""Timed runs that can resume. Each target has a process, in which the samplers take turns.

Rows go to a file as they finish. A run that passes its time limit is recorded as such, and that
sampler's later seeds are not tried.
"""

import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import Any

from benchmarks import applied, references, samplers, scores, targets
from tests import models

Row = dict[str, Any]
BY_HAND = "by hand"  # nutpie, on the non-centred form of the model


def read(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def build(target: str) -> Any:
    """The model for a name and any arguments, such as ``ridge 1e-3``."""
    name, *arguments = target.split()
    return (getattr(targets, name, None) or getattr(applied, name, None) or getattr(models, name))(
        *map(json.loads, arguments)
    )


def _missing(path: Path, target: str, names: list[str], seeds: int) -> list[tuple[int, str]]:
    rows = [row for row in read(path) if row["target"] == target]
    done = {(row["seed"], row["sampler"]) for row in rows}
    stopped = {row["sampler"] for row in rows if "ess" not in row}
    pairs = [(seed, name) for seed in range(1, seeds + 1) for name in names]
    return [pair for pair in pairs if pair not in done and pair[1] not in stopped]


def collect(
    path: Path, target: str, names: list[str], seeds: int, cores: int, limit: float
) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    request = json.dumps([str(path), target, names, seeds, cores, limit])
    while before := _missing(path, target, names, seeds):
        command = [sys.executable, "-m", "benchmarks.timing", request]
        child = subprocess.Popen(command, process_group=0)
        try:
            child.wait()
        except KeyboardInterrupt:
            os.killpg(child.pid, signal.SIGKILL)
            raise
        if _missing(path, target, names, seeds) == before:
            raise RuntimeError(f"{target} could not be measured.")


def _measure(
    file: str, target: str, names: list[str], seeds: int, cores: int, limit: float
) -> None:
    path, model, runs = Path(file), build(target), {}
    variables = [variable.name for variable in model.free_RVs]

    def write(row: Row) -> None:
        with path.open("a") as out:
            out.write(json.dumps(row) + "\n")

    def give_up(row: Row) -> None:
        write(row | {"seconds": limit})
        os.killpg(0, signal.SIGKILL)  # the group that `collect` made, with any workers of PyMC's

    def timed(row: Row, **lengths: int) -> tuple[Any, float]:
        watchdog = threading.Timer(limit, give_up, [row])
        watchdog.start()
        start = time.perf_counter()
        try:
            return runs[row["sampler"]](row["seed"], **lengths), time.perf_counter() - start
        finally:
            watchdog.cancel()

    for seed, name in _missing(path, target, names, seeds):
        row = {"target": target, "sampler": name, "seed": seed}
        if name not in runs:
            if name == BY_HAND:
                runs[name] = samplers.nutpie_nuts(build(f"{target}_by_hand"), cores)
            else:
                runs[name] = samplers.SAMPLERS[name](model, cores)
            timed(row, tune=60, draws=10)  # so that nothing is left to compile or import
        result, seconds = timed(row)
        if name in scores.ENTRIES and target in references.REFERENCES:
            row["checks"] = references.check(result, references.REFERENCES[target])
        write(row | {"seconds": seconds} | samplers.score(result, variables))


if __name__ == "__main__":
    os.setpgid(0, 0)
    logging.disable()
    warnings.simplefilter("ignore")
    _measure(*json.loads(sys.argv[1]))
