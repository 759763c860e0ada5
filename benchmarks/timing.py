"""Timed runs that can resume. Each is of a model that its process and its caches have not seen.

One process samples a small, unrelated model with every sampler, which leaves it and PyTensor's
cache as a user's are after their first model. It then forks for each run, and afterwards deletes
what the run added to the cache. Peers on nutpie's gradient share one timed compilation. Rows go to
a file as they finish. A run that passes its time limit is recorded as such, and that sampler's
later seeds are not tried.
"""

import argparse
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import (
    CORES,
    OUTPUT,
    applied,
    demanding,
    everyday,
    references,
    samplers,
    scores,
    targets,
)
from benchmarks.posteriordb import NATURAL, POSTERIORS, long_runs
from tests import models

Row, Plan = dict[str, Any], dict[str, list[str]]
Limits = float | dict[str, float]  # seconds for a run, which may depend on the sampler
_ANALYSES = {each.__name__: each for each in (*demanding.ANALYSES, *demanding.BY_HAND)}
_POSTERIORS = POSTERIORS | NATURAL
_COMPARED = 10  # entries of each variable of an analysis
_CANNOT_START = (
    pm.exceptions.SamplingError,
    pm.sampling.parallel.ParallelSamplingError,
    RuntimeError,
    ValueError,
)
BY_HAND = "by hand"  # nutpie, on the form of the model that an expert would write
_BRIEF = 5.0  # seconds. A call that is quicker is timed again, since its first has more to compile.


def parser(description: str, seeds: int | None = 3) -> argparse.ArgumentParser:
    """The options that the benchmarks share."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--output", type=Path, default=OUTPUT)
    if seeds:
        options.add_argument("--seeds", type=int, default=seeds)
    return options


def draws_of(path: Path, row: Row) -> Path:
    """Where a run of an analysis leaves what is `compared`."""
    return path.with_name(f"{row['target']} {row['sampler']} {row['seed']}.npz")


def compared(result: Any, names: list[str]) -> dict[str, np.ndarray]:
    """Evenly spaced entries of each variable, as (chain, draw, entry)."""
    entries = {name: scores.parameters(result, [name]) for name in names}
    return {name: x[..., :: 1 + x.shape[-1] // _COMPARED] for name, x in entries.items()}


def read(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def build(target: str) -> pm.Model:
    """The model for a name and any arguments, such as ``ridge 1e-3``."""
    if known := (_POSTERIORS | _ANALYSES).get(target):
        return known()
    name, *arguments = target.split()
    module = next(each for each in (targets, applied, everyday, models) if hasattr(each, name))
    return getattr(module, name)(*map(json.loads, arguments))


def collect(path: Path, plan: Plan, seeds: int, limit: Limits, server: str = __name__) -> None:
    """`plan` has the samplers for each target, in turn. The module `server` calls `serve`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not any(_missing(path, plan, seeds)):
        return
    with tempfile.TemporaryDirectory() as cache:
        request = json.dumps([str(path), plan, seeds, CORES, limit, cache])
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        subprocess.run([sys.executable, "-m", server, request], env=environment, check=True)


def _missing(path: Path, plan: Plan, seeds: int) -> Iterator[Row]:
    for seed in range(1, seeds + 1):
        for target, names in plan.items():
            for name in names:
                rows = [r for r in read(path) if (r["target"], r["sampler"]) == (target, name)]
                if all("ess" in row and row["seed"] != seed for row in rows):
                    yield {"target": target, "sampler": name, "seed": seed}


def _first_model() -> pm.Model:
    rng = np.random.default_rng(0)
    group, x = rng.integers(9, size=90), rng.normal(size=(90, 4))
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu"), pm.HalfNormal("tau"), shape=9)
        mean = effect[group] + x @ pm.Normal("slopes", shape=4)
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=rng.normal(size=90))
    return model


def _measure(row: Row, cores: int, model: pm.Model | None = None, compiling: float = 0.0) -> Row:
    target, name, seed = row.values()
    model = model or build(f"{target}_by_hand" if name == BY_HAND else target)
    start = time.perf_counter()
    run = samplers.SAMPLERS["nutpie" if name == BY_HAND else name](model, cores)
    compiled = time.perf_counter()
    result = run(seed, checks=True)
    wait, seconds = compiling + time.perf_counter() - start, time.perf_counter() - compiled
    if seconds < _BRIEF and name != "idle" and target not in _ANALYSES:
        start = time.perf_counter()
        result, seconds = run(seed), time.perf_counter() - start
    row = row | {"wait": wait, "seconds": seconds}
    if name in scores.ENTRIES:
        row["checks"] = references.check(result, _largest_error(target, result))
    names = [model.values_to_rvs[variable].name for variable in model.continuous_value_vars]
    if target in _ANALYSES:
        row["draws"] = compared(result, names)
    return row | samplers.score(result, names)


def _largest_error(target: str, result: Any) -> float:
    if target in _POSTERIORS:
        return long_runs.largest_error(result, target.partition("+")[0])
    known = references.REFERENCES.get(target)
    return references.largest_error(result, known) if known else 0.0


def _in_a_child(work: Callable[[], None]) -> None:
    """Once `work` is done or calls `_leave`, all that it has started is killed."""
    if child := os.fork():
        try:
            if os.WIFEXITED(os.waitpid(child, 0)[1]):
                raise RuntimeError("A run could not be measured.")
        except KeyboardInterrupt:
            os.killpg(child, signal.SIGINT)
            raise
        return
    try:
        os.setpgid(0, 0)
        work()
        _leave()
    finally:
        traceback.print_exc()
        os._exit(1)


def _leave() -> None:
    os.killpg(0, signal.SIGKILL)


def _record(path: Path, row: Row, limits: Limits, measure: Callable[[Row], Row]) -> None:
    def finish(row: Row) -> None:
        if "draws" in row:
            np.savez(draws_of(path, row), **row.pop("draws"))
        with path.open("a") as out:
            out.write(json.dumps(row) + "\n")
        _leave()

    def work() -> None:
        limit = limits[row["sampler"]] if isinstance(limits, dict) else limits
        threading.Timer(limit, finish, [row | {"seconds": limit}]).start()
        try:
            finish(measure(row))
        except _CANNOT_START:
            if row["sampler"] in (*scores.ENTRIES, "sample()", "ManifoldHug"):
                raise
            finish(row | {"seconds": np.nan})

    _in_a_child(work)


def _record_on_nutpie(path: Path, plan: Plan, seeds: int, cores: int, limit: Limits) -> None:
    """For one target. Compiling takes the same time for any seed, so it is done and timed once."""
    model, start = build(*plan), time.perf_counter()
    samplers.for_nutpie(model)
    measure = partial(_measure, cores=cores, model=model, compiling=time.perf_counter() - start)
    for row in _missing(path, plan, seeds):
        _record(path, row, limit, measure)


def _first_run(name: str, cores: int) -> None:
    samplers.SAMPLERS["nutpie" if name == BY_HAND else name](_first_model(), cores)(0, checks=True)


def serve(
    request: str,
    measure: Callable[..., Row] = _measure,
    first_run: Callable[[str, int], None] = _first_run,
) -> None:
    """Make the runs that `collect` has asked for."""
    logging.disable()
    warnings.simplefilter("ignore")
    file, plan, seeds, cores, limit, cache = json.loads(request)
    for name in {name for names in plan.values() for name in names}:
        first_run(name, cores)
    path, known = Path(file), set(Path(cache).rglob("*"))

    def forget() -> None:
        for new in sorted(set(Path(cache).rglob("*")) - known):
            shutil.rmtree(new) if new.is_dir() else new.unlink(missing_ok=True)

    for target, names in plan.items():
        shared = {target: [name for name in names if name in samplers.ON_NUTPIE]}
        for row in _missing(path, {target: [n for n in names if n not in shared[target]]}, seeds):
            _record(path, row, limit, partial(measure, cores=cores))
            forget()
        if any(_missing(path, shared, seeds)):
            _in_a_child(partial(_record_on_nutpie, path, shared, seeds, cores, limit))
            forget()


if __name__ == "__main__":
    serve(sys.argv[1])
