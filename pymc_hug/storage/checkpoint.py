"""The file of a checkpoint: its lock, and whether it is of this model and this call."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from pymc_hug.core.request import Request
from pymc_hug.storage import netcdf, state
from pymc_hug.storage.fingerprint import Fingerprint
from pymc_hug.storage.format3 import request_values
from pymc_hug.storage.netcdf import Group

_OWN = "hug_checkpoint"  # the group that a result does not have
_ADVICE = "It is left as it is. Move it, or give checkpoint another path."


def step_digests(name: str, request: Request, sizes: list[tuple[str, int]]) -> tuple[str, str]:
    """What a checkpoint knows its step by, in this format and in format 3.

    Settings that were left to warm-up do not count, so a new one changes no digest.
    """
    given = {key: value for key, value in request._asdict().items() if value is not None}
    return digest([name, given, sizes]), digest([name, request_values(request), sizes])


def digest(value: object) -> str:
    """A short digest of numbers, strings, arrays and collections of them."""
    if isinstance(value, Mapping):
        value = [(key, digest(part)) for key, part in sorted(value.items())]
    elif isinstance(value, tuple | list):
        value = list(map(digest, value))
    elif isinstance(value, np.ndarray):
        value = value.tobytes()
    return hashlib.sha1(repr(value).encode()).hexdigest()[:12]


@contextmanager
def reserved(checkpoint: object) -> Iterator[Path | None]:
    """The path of the checkpoint, if one is given, which no other run can use meanwhile."""
    if checkpoint is None:
        yield None
        return
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, not {checkpoint!r:.80}.")
    path = Path(checkpoint).expanduser().resolve()
    if not os.access(path.parent, os.W_OK):  # It can only be read. A save says why not.
        yield path
        return
    lock = filelock.FileLock(name := path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise RuntimeError(
            f"Another run is using the checkpoint {path}. Wait for it to end, or give checkpoint "
            "another path."
        ) from None
    try:
        yield path
    finally:
        with suppress(OSError):
            name.unlink()
        lock.release()


class Checkpoint:
    """The file at `path`. It is read at once, and refused if another model or call wrote it.

    `call` has what decides the draws, by argument, where None stands for any value. `format3` has
    those of its entries that this format wrote otherwise.

    Attributes
    ----------
    groups, facts, arrays
        What the file held: its groups of a result, and the rest of what `write` was given.
    """

    def __init__(
        self,
        path: Path,
        call: dict[str, object],
        format3: dict[str, object],
        fingerprint: Fingerprint,
    ) -> None:
        self.path = path
        self._call = call
        self._fingerprint = fingerprint
        self.groups = self._read()
        own = self.groups.pop(_OWN, Group({}, (), {"run": "{}"}))
        self.arrays = own.arrays
        self.facts: dict[str, Any] = json.loads(own.attrs["run"])
        if self.facts:
            self._require_same(call | format3 if self.facts["format"] == 3 else call)
            self._call = self.facts["call"] | {name: call[name] for name in format3}

    @property
    def refusal(self) -> str:
        """The beginning of an error that says how the model differs."""
        return f"{self.path} is the checkpoint of another model or other data, and is left as it is"

    def _read(self) -> dict[str, Group]:
        path = self.path
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            return {}
        try:
            if not path.is_file():
                raise ValueError("is not a file")
            return netcdf.read(path)
        except ValueError as error:
            raise ValueError(f"{path} {error}. {_ADVICE}") from None

    def _require_same(self, call: Mapping[str, object]) -> None:
        facts = self.facts
        then = self.facts.get("call", {})
        if facts["format"] > state.FORMAT:
            raise ValueError(f"{self.path} is from a later version of pymc-hug. {_ADVICE}")
        state.require_same(facts["fingerprint"], self._fingerprint, then["var_names"], self.refusal)
        if other := [name for name, now in call.items() if now not in (None, then.get(name, now))]:
            raise ValueError(
                f"{self.path} is from a call with other {' and '.join(other)}. {_ADVICE}"
            )

    def write(self, groups: dict[str, Group], facts: dict, arrays: dict[str, np.ndarray]) -> None:
        """Replace the file. The `facts` are stored as JSON."""
        ours = {"format": state.FORMAT, "call": self._call, "fingerprint": self._fingerprint}
        own = Group(arrays, (), {"run": json.dumps(facts | ours)})
        try:
            netcdf.write(self.path, groups | {_OWN: own})
        except OSError as error:
            raise OSError(
                error.errno,
                f"The checkpoint {self.path} could not be written: {error.strerror or error}. "
                "Any earlier one there is whole, and the same call goes on from it.",
            ) from error
