"""The draws in any kind of trace that PyMC's functions take, and what it says of the data then."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pymc.backends.base import MultiTrace


class Trace(NamedTuple):
    """`groups` is empty unless it was a whole result."""

    posterior: xr.Dataset
    sample_dims: list[str]
    groups: dict[str, xr.Dataset]

    @staticmethod
    def of(trace: Any, sample_dims: Sequence[str] | None, groups: dict[str, xr.Dataset]) -> "Trace":
        dims = ["chain", "draw"] if sample_dims is None else list(sample_dims)
        if isinstance(trace, MultiTrace):
            arrays = {
                name: trace.get_values(name, combine=False, squeeze=False)
                for name in trace.varnames
            }
        elif isinstance(trace, list):
            arrays = {name: [[point[name] for point in trace]] for name in trace[0]}
        elif isinstance(trace, xr.Dataset):
            return Trace(trace, dims, {})
        else:
            return Trace(
                groups["posterior"] if "posterior" in groups else trace.to_dataset(), dims, groups
            )
        variables = {
            name: (
                (*dims, *(f"{name} {axis}" for axis in range(np.ndim(each) - 2))),
                np.array(each),
            )
            for name, each in arrays.items()
        }
        return Trace(xr.Dataset(variables), dims, {})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.posterior.sizes[dim] for dim in self.sample_dims)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> dict[str, xr.DataArray]:
        """Those of the draws."""
        return {dim: self.posterior[dim] for dim in self.sample_dims}

    def draws(self, name: str) -> np.ndarray:
        """A variable's, along one axis."""
        values = self.posterior.variables[name].transpose(*self.sample_dims, ...).values
        return values.reshape(self.size, *values.shape[len(self.sample_dims) :])

    def unstacked(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*self.shape, *values.shape[1:])
