"""A model's graph, read when warm-up first asks about it, and again when its data change."""

import hashlib
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_hug.core.arrays import Mask
from pymc_hug.model import internals
from pymc_hug.model.hierarchy.reading import Reading
from pymc_hug.reparam.structure import Structure

Made = TypeVar("Made")

_JITTER = 0.1  # A default start is too regular to show which values are the same by design.


class Reader:
    """The answers depend on `point` and the data alone, and not on the chain that asks first."""

    def __init__(
        self,
        lp: Variable,
        variables: Sequence[Variable],
        inputs: Sequence[Variable],
        point: Mapping[str, NDArray],
    ) -> None:
        self._lp, self._variables, rng = lp, variables, np.random.default_rng(0)
        self._point = {v: np.array(point[v.name], v.dtype) for v in inputs}
        for variable in variables:
            self._point[variable] += rng.uniform(-_JITTER, _JITTER, self._point[variable].shape)
        self._known: dict[str, Any] = {}
        self._data = b""

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_known": {}}

    def check_data(self) -> None:
        shared = [v for v in graph_inputs([self._lp]) if hasattr(v, "get_value")]
        data = hashlib.sha256(pickle.dumps([internals.storage(v)[0] for v in shared])).digest()
        if data != self._data:
            self._known, self._data = {}, data

    def structure(self, fixed: Mask) -> Structure:
        return self._once("structure", self._reading().structure, fixed)

    def _reading(self) -> Reading:
        return self._once("reading", Reading, self._lp, self._variables, self._point)

    def _once(self, name: str, make: Callable[..., Made], *arguments: object) -> Made:
        if name not in self._known:
            try:
                with internals.LOCK, internals.thread_filter("ignore"):
                    self._known[name] = make(*arguments)
            except Exception as error:
                self._known[name] = error
        if isinstance(self._known[name], Exception):
            raise self._known[name]
        return self._known[name]
