"""From arrays to what `pymc.sample` would return, through PyMC's own converter."""

import time
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model

from pymc_hug.api import convergence, groups, state, stopping
from pymc_hug.api.drawing import Drawing
from pymc_hug.api.record import Arrays, Record
from pymc_hug.diagnostics.measures import Result, label


class _Uncopied:
    """The converter calls `np.array` on what it is given, which would double the memory."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self._array


class _Group:
    """As much of a `MultiTrace` as the converter reads, for the first `length` draws."""

    def __init__(self, arrays: tuple[Arrays, Arrays], length: int) -> None:
        (self._values, self._stats), self._length = arrays, length
        self.varnames, self.stat_names = list(self._values), ["lp"]

    def __len__(self) -> int:
        return self._length

    def get_values(self, name: str, **_: Any) -> _Uncopied:
        return _Uncopied(self._values[name][:, : self._length])

    def get_sampler_stats(self, name: str, **_: Any) -> _Uncopied:
        return _Uncopied(self._stats[name][:, : self._length])


class _Trace:
    """The converter slices this in two, at the end of tuning."""

    def __init__(self, record: Record, tune: int, draws: int, seconds: float) -> None:
        self.nchains = len(record.latest)
        self.report = SimpleNamespace(n_draws=draws, n_tune=tune, t_sampling=seconds)
        self._groups = {
            tuning: _Group(arrays, tune if tuning else draws)
            for tuning, arrays in record.groups.items()
        }
        group = next(iter(self._groups.values()))
        self.varnames, self.stat_names = group.varnames, group.stat_names

    def __len__(self) -> int:
        return sum(map(len, self._groups.values()))

    def __getitem__(self, part: slice) -> _Group:
        return self._groups[part.start is None]


def convert(
    record: Record, tune: int, draws: int, seconds: float, model: Model, options: dict[str, object]
) -> Result:
    trace: Any = _Trace(record, tune, draws, seconds)
    idata = pm.to_inference_data(trace, **{"model": model, "save_warmup": True} | options)
    # The converter takes a millisecond for each statistic, and all are shaped like the first.
    for name, tuning in (("warmup_sample_stats", True), ("sample_stats", False)):
        if tuning in record.groups and (length := tune if tuning else draws):
            dims, stats = idata[name]["lp"].dims, record.groups[tuning][1]
            idata[name].update(
                {key: xr.Variable(dims, array[:, :length]) for key, array in stats.items()}
            )
    return idata


def finished(idata: Result, drawing: Drawing, model: Model, check: bool) -> Result:
    """With the chains' state and the reason for stopping, after saying what there is to say."""
    if not (drawn := drawing.record.drawn):
        return idata
    for name in ("posterior", "sample_stats"):
        idata[name].attrs["stop_reason"] = drawing.reason
    if now := drawing.state():
        groups.add(idata, state.GROUP, now.as_dataset(idata["posterior"]["chain"].values))
    drawing.explain(partial(label, groups.groups_of(idata)["posterior"]))
    if check and time.perf_counter() < drawing.deadline:
        values, stats = drawing.record.first(drawn)
        known = drawing.stopping.worst if drawing.reason == stopping.TARGET else None
        convergence.check(values, stats["diverging"], model, drawing.run.threads, known)
    return idata


def note_routes(idata: Result, routes: dict[str, str]) -> None:
    """On each discrete variable."""
    for name, route in routes.items():
        if "posterior" in idata and name in idata["posterior"].data_vars:
            idata["posterior"][name].attrs["sampled_by"] = route
