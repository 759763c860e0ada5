"""A program that runs once for each step of a recursion, as a call within another program."""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_hug.compiler import costs
from pymc_hug.compiler.llvm.emitter import Emitter, Value, module
from pymc_hug.compiler.llvm.machine_code import compiled
from pymc_hug.compiler.llvm.memory import aligned
from pymc_hug.compiler.llvm.program import Instance, Program
from pymc_hug.core.arrays import Array
from pymc_hug.runtime.pointer import ADDRESS, HEADER, OK, Handle

# The arrays whose addresses follow the handle's header. The call's arguments come after them.
_BODY, BODY_INPUT, BODY_OUTPUT, ARGUMENTS = range(4)
RESULT = -1


class Place(NamedTuple):
    """At step t, the entries of an `array` from `start` + t `stride` on."""

    array: int
    start: int = 0
    stride: int = 0


class Copy(NamedTuple):
    target: Place
    source: Place
    n: int


class Recurrence:
    """A `Foreign`: the `first` copies, and then at each step `reads`, the `body` and `writes`."""

    def __init__(
        self,
        body: Program,
        n_steps: int,
        n_arguments: int,
        copies: tuple[Sequence[Copy], Sequence[Copy], Sequence[Copy]],
    ) -> None:
        self._body = body
        self.handle_size = HEADER + ARGUMENTS + n_arguments
        self.cost = costs.CALL + n_steps * (body.cost - costs.CALL)  # Its calls are plain ones.
        first, reads, writes = copies
        pointers = [("double*", 1), ("double*", 1), ("i64*", 1)]
        emitter = Emitter("f", "i32", pointers)
        _, result, handle = emitter.arguments
        addresses = [handle.at(slot).load() for slot in range(HEADER, self.handle_size)]
        arrays = [*(address.cast("inttoptr", "double*") for address in addresses), result]

        def emit(listed: Sequence[Copy], step: Value) -> None:
            for *places, n in listed:
                target, source = (arrays[p.array].at(step * p.stride + p.start) for p in places)
                emitter.copy(target, source, n)

        emit(first, emitter.constant(0, "i64"))
        given = [arrays[BODY_INPUT], arrays[BODY_OUTPUT], addresses[_BODY].cast("inttoptr", "i64*")]
        function = given[-1].at(ADDRESS).load()
        with emitter.loop(0, n_steps) as loop:
            emit(reads, loop.index)
            status = emitter.call(function, "i32", 1, given)
            with emitter.when(status.differs(OK)):
                emitter.give(status)
            emit(writes, loop.index)
        emitter.give(emitter.constant(OK, "i32"))
        self._code = compiled(module([emitter]))

    def bind(self, arguments: Sequence[Array], handle: Handle, size: int) -> object:
        body = Instance(self._body)
        x = self._body.x
        arrays = [body.handle, aligned(x.n), aligned(self._body.size), *arguments]
        handle[ADDRESS] = self._code.address("f")
        handle[HEADER:] = [array.ctypes.data for array in arrays]
        return body, arrays
