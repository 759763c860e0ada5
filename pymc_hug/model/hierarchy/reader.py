"""A model's graph, read when warm-up first asks about it, and again when its data change."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_hug.compiler.graph import internals
from pymc_hug.compiler.graph.data import DataWatch
from pymc_hug.core.arrays import Mask
from pymc_hug.core.target import Hierarchy
from pymc_hug.model.hierarchy.layers import Readings, hierarchy
from pymc_hug.model.terms import LogDensity

_JITTER = 0.1  # A default start is too regular to show which values are the same by design.


class Reader:
    """The answers depend on `point` and the data alone, and not on the chain that asks first."""

    def __init__(
        self,
        lp: LogDensity,
        variables: Sequence[Variable],
        inputs: Sequence[Variable],
        point: Mapping[str, NDArray],
    ) -> None:
        self._lp = lp
        self._variables = variables
        rng = np.random.default_rng(0)
        self._point = {v: np.array(point[v.name], v.dtype) for v in inputs}
        for variable in variables:
            self._point[variable] += rng.uniform(-_JITTER, _JITTER, self._point[variable].shape)
        self._known: Hierarchy | Exception | None = None
        self._plain: tuple[LogDensity, Sequence[Variable], Mapping[Variable, NDArray]] | None = None
        self._readings = Readings()
        self._data = DataWatch([lp.total])

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_known": None, "_plain": None, "_readings": {}}

    def check_data(self) -> None:
        if self._data.has_changed(in_place=True):
            self._known = None
            self._data = DataWatch([self._lp.total])

    def hierarchy(self, fixed: Mask) -> Hierarchy:
        if self._known is None:
            try:
                with internals.building(), internals.thread_filter("ignore"):
                    self._plain = self._plain or self._without_dims()
                    self._known = hierarchy(*self._plain, fixed, self._readings)
            except Exception as error:
                self._known = error
        if isinstance(self._known, Exception):
            raise self._known
        return self._known

    def _without_dims(self) -> tuple[LogDensity, Sequence[Variable], Mapping[Variable, NDArray]]:
        """The density with plain tensors in place of `pymc.dims`, whose Ops have no rules."""
        lp = self._lp
        named = [v for v in self._point if hasattr(v.type, "dims")]
        twins = {v: pt.tensor(v.name, dtype=v.dtype, shape=v.type.shape) for v in named}
        if twins:
            views = {v: pytensor.xtensor.as_xtensor(twins[v], v.type.dims) for v in named}
            lp = lp.changed(lambda all_: internals.lower_dims(clone_replace(all_, views)), ())[0]
        point = {twins.get(v, v): value for v, value in self._point.items()}
        return lp, [twins.get(v, v) for v in self._variables], point
