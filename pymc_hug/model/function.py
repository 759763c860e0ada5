"""A PyTensor graph that the kernels can call, kept in step with its data."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_hug.core.arrays import Array
from pymc_hug.model import internals
from pymc_hug.model.faults import defuse
from pymc_hug.model.native import compile_native
from pymc_hug.model.sources import RandomGraphError, Source, require_deterministic
from pymc_hug.runtime.callback import Callback
from pymc_hug.runtime.pointer import (
    ADDRESS,
    COUNTERS,
    HEADER,
    OK,
    SIZE,
    WRAPPER,
    WRONG_SIZE,
    Counters,
    call_rows,
    new_counters,
    new_handle,
)


class CompiledFunction:
    """The flattened, joined `outputs` as a function of the float64 vector `x`.

    Parameters
    ----------
    x
        A vector whose length is part of its type.
    outputs
        Tensors that depend on `x`, on shared variables and on `others`.
    others
        Further inputs, whose values `refresh` looks up by name.
    rewrites
        Names of PyTensor rewrites to include.
    compile_kwargs
        For `pytensor.function`. A ``mode`` that is not Numba's runs through a callback.
    switches
        Further inputs, which `switch` sets.
    """

    def __init__(
        self,
        x: Variable,
        outputs: Sequence[Variable],
        others: Sequence[Variable] = (),
        rewrites: Sequence[str] = (),
        compile_kwargs: Mapping[str, object] | None = None,
        switches: Sequence[Variable] = (),
    ) -> None:
        options = {"on_unused_input": "ignore", **(compile_kwargs or {})}
        outputs = [pt.as_tensor(output).ravel().astype("float64") for output in outputs]
        self._recipe = ([x, *switches, *others], outputs, tuple(rewrites), options)
        self.n_switches = len(switches)
        if reason := self._build():
            warnings.warn(
                f"Numba cannot compile this graph ({reason}), so each evaluation goes through "
                "Python. Results are the same, but slower. Give the Op a Numba implementation "
                "to avoid this.",
                stacklevel=2,
            )

    def __getstate__(self) -> dict[str, Any]:
        return {"recipe": self._recipe, "size": self.handle[SIZE], "switches": self.n_switches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Addresses mean nothing in another process.
        self._recipe, self.n_switches = state["recipe"], state["switches"]
        self._build()
        self.handle[SIZE] = state["size"]

    def _build(self) -> str | None:
        """Compile, and return the reason if Numba was wanted and could not be used."""
        inputs, outputs, rewrites, options = self._recipe
        mode, reason = options.get("mode") or "NUMBA", None
        self.callback: Callback | None = None
        with internals.LOCK:
            if internals.is_numba(mode):
                try:
                    varying = [inputs[0], *inputs[1 + self.n_switches :]]
                    safe = defuse(varying, clone_replace(outputs, options.get("givens") or {}))
                    full = get_mode(mode).including(*rewrites)
                    self._native, self._sources = compile_native(inputs, safe, full)
                except RandomGraphError:
                    raise
                except Exception as error:  # Numba and each Op fail in ways of their own
                    mode, reason = None, str(error).strip().partition("\n")[0].partition(". ")[0]
                    reason = reason or type(error).__name__
                else:
                    self._allocate(self._native.address)
                    return None
            borrowed: Any = [pytensor.Out(output, borrow=True) for output in outputs]
            options = options | {"mode": internals.running_mode(mode, rewrites)}
            function = pytensor.function(inputs, borrowed, **options)
        require_deterministic(function.maker.fgraph)
        self._sources = [Source(spec.variable, spec.variable) for spec in function.maker.inputs[1:]]
        self._python = function
        self._allocate(self._new_callback())
        return reason

    def _new_callback(self) -> int:
        """Returns its address. It reads the arrays of this object, and of no twin."""
        x, *others = self._recipe[0]
        self.callback = Callback(
            lambda x: np.concatenate(self._python(x, *self._arrays[: len(others)])), x.type.shape[0]
        )
        return self.callback.handle[ADDRESS]

    def _allocate(self, address: int) -> None:
        ranks = [getattr(source.argument, "ndim", 0) for source in self._sources]
        self._slots = np.cumsum([HEADER, *(1 + rank for rank in ranks)])
        self.counters = new_counters()
        self.handle = new_handle(address, self.counters, self._slots[-1])
        # The handle holds addresses only: these references keep the arrays alive.
        self._arrays: list[Variable] = [None] * len(self._sources)
        self._seen: list[Variable] = [None] * len(self._sources)
        self._shared, self._named = [], []
        for index, (variable, _, _) in enumerate(self._sources):
            if hasattr(variable, "get_value"):
                self._shared.append((index, internals.storage(variable)))
            elif hasattr(variable, "data"):
                self._bind(index, variable.data)
            elif index >= self.n_switches:
                self._named.append((index, variable.name))

    def _bind(self, index: int, value: Any) -> None:
        self._seen[index] = self._arrays[index] = value
        if self.callback is None:
            array = self._arrays[index] = self._sources[index].read(value)
            entries = slice(self._slots[index], self._slots[index + 1])
            self.handle[entries] = (array.ctypes.data, *array.shape)

    def twin(self, counters: Counters) -> "CompiledFunction":
        """One with a handle of its own. Those that go through Python are for one thread."""
        twin = object.__new__(CompiledFunction)
        twin.__dict__.update(self.__dict__, handle=self.handle.copy(), _seen=self._seen[:])
        twin._arrays, twin.counters = self._arrays[:], counters
        twin.handle[COUNTERS], twin.handle[WRAPPER] = counters.ctypes.data, 0
        if self.callback:
            twin.handle[ADDRESS] = twin._new_callback()
        return twin

    def switch(self, *values: np.ndarray) -> None:
        for index, value in enumerate(values):
            self._bind(index, value)

    def refresh(self, values: Mapping[str, Any], force: bool = False) -> bool:
        """Read the shared variables, and `others` from `values`. Say whether any changed.

        A shared array that was edited in place is noticed only with `force`.
        """
        changed = force
        for index, storage in self._shared:
            if force or storage[0] is not self._seen[index]:
                self._bind(index, storage[0])
                changed = True
        for index, name in self._named:
            if force or not np.array_equal(values[name], self._seen[index]):
                self._bind(index, np.array(values[name], self._sources[index].variable.dtype))
                changed = True
        return changed

    def guard(self) -> AbstractContextManager[None]:
        """Surround each kernel call with this, so that Ctrl-C gets through a callback."""
        return nullcontext() if self.callback is None else self.callback.guard()

    def __call__(self, x: Array) -> Array:
        """Evaluate from Python. Raises FloatingPointError if the graph raised."""
        x = np.ascontiguousarray(x, np.float64)
        status = WRONG_SIZE
        while status == WRONG_SIZE:
            out = np.empty(self.handle[SIZE])
            with self.guard():
                status = call_rows(self.handle, x[None], out[None])
        if status != OK:
            cause = self.callback.error if self.callback else None
            raise FloatingPointError(
                f"evaluation raised {cause!r}" if cause else "evaluation raised"
            )
        return out
