"""A model's graph, read when warm-up first asks about it, and again when its data change."""

import hashlib
import logging
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import graph_inputs

from pymc_hug.compilation import internals
from pymc_hug.compilation.hierarchy import UNREAD_COST, Reading
from pymc_hug.maps.structure import Structure

_log = logging.getLogger(__name__)
_JITTER = 0.1  # A default start is too regular to show which values are the same by design.


class Reader:
    """The answers depend on `point` and the data alone, and not on the chain that asks first."""

    def __init__(
        self, lp: Any, variables: Sequence[Any], inputs: Sequence[Any], point: Mapping[str, Any]
    ) -> None:
        self._lp, self._variables, rng = lp, variables, np.random.default_rng(0)
        self._point = {v: np.array(point[v.name], v.dtype) for v in inputs}
        for variable in variables:
            self._point[variable] += rng.uniform(-_JITTER, _JITTER, self._point[variable].shape)
        self._known: dict[str, Any] = {}
        self._data = b""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_known": {}}

    def check_data(self) -> None:
        shared = [v for v in graph_inputs([self._lp]) if hasattr(v, "get_value")]
        data = hashlib.sha256(pickle.dumps([internals.storage(v)[0] for v in shared])).digest()
        if data != self._data:
            self._known, self._data = {}, data

    def cost(self) -> float:
        return reading.cost if (reading := self._reading()) else UNREAD_COST

    def structure(self, fixed: np.ndarray) -> Structure | None:
        return (reading := self._reading()) and self._once("structure", reading.structure, fixed)

    def _reading(self) -> Any:
        return self._once("reading", Reading, self._lp, self._variables, self._point)

    def _once(self, name: str, make: Callable[..., Any], *arguments: Any) -> Any:
        if name not in self._known:
            try:
                with internals.LOCK, internals.thread_filter("ignore"):
                    self._known[name] = make(*arguments)
            except Exception:  # Any Op may fail in its own way, and sampling can go on without.
                _log.debug("The model's graph could not be read.", exc_info=True)
                self._known[name] = None
        return self._known[name]
