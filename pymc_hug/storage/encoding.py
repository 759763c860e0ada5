"""The one serialiser: records, containers and arrays, as JSON and a block of bytes.

A record is stored with the names of its fields, and one that is absent gets its default. So a new
setting needs a default, and no change here. Unlike a pickle, decoding can make only our records.

`STORED` lists the records of stored format 4. Their names and fields must be kept. Any other record
is stored by its module, and only the same `source_digest` can read it.
"""

import dataclasses
import hashlib
import json
import math
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_hug.adaptation.settings import Frozen
from pymc_hug.core.bijector import Bijector, Tape
from pymc_hug.core.chart import Chart
from pymc_hug.core.metric import Metric
from pymc_hug.core.projection import Pattern, Projection
from pymc_hug.core.state import Manifold, Position
from pymc_hug.engine.atlas import Atlas, Mode
from pymc_hug.engine.snapshot import Snapshot
from pymc_hug.engine.statistics import WarmupSummary
from pymc_hug.kernels.moves import Settings
from pymc_hug.kernels.records import Kernel

STORED: dict[str, type] = {
    "atlas": Atlas,
    "bijector": Bijector,
    "chart": Chart,
    "frozen": Frozen,
    "kernel": Kernel,
    "manifold": Manifold,
    "metric": Metric,
    "mode": Mode,
    "pattern": Pattern,
    "position": Position,
    "projection": Projection,
    "settings": Settings,
    "snapshot": Snapshot,
    "tape": Tape,
    "warm-up summary": WarmupSummary,
}
_NAMES = {kind: name for name, kind in STORED.items()}
_LAYERS = tuple(
    f"pymc_hug.{name}." for name in ("adaptation", "constraints", "core", "engine", "kernels")
)
_CONTAINERS: dict[str, type] = {"list": list, "tuple": tuple, "dict": dict}


class UnknownRecordError(ValueError):
    """A record, or one of its fields, is not in this version of the package."""


@cache
def source_digest() -> str:
    """A digest of all the code of this package."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def encode(root: object, shared: bool = True) -> bytes:
    """The bytes of `root`.

    If `shared`, an object that is reached twice is one object again when it is decoded.

    Otherwise it is stored twice, and equal values give equal bytes.
    """
    rows: list[list] = []  # one for each object, after those of its parts
    data = bytearray()
    seen: dict[int, tuple[int, object]] = {}  # Holding an object stops its id from being reused.

    def visit(item: Any) -> object:
        if item is None or type(item) in (bool, int, float, str):
            return item
        if not (shared and id(item) in seen):
            rows.append(row(item))
            seen[id(item)] = len(rows) - 1, item
        return [seen[id(item)][0]]

    def row(item: Any) -> list:
        if isinstance(item, np.ndarray | np.generic):
            start = len(data)
            order: Any = "F" if np.isfortran(np.asarray(item)) else "C"
            data.extend(item.tobytes(order))
            kind = "array" if isinstance(item, np.ndarray) else "number"
            return [kind, item.dtype.str, item.shape, order, start]
        if isinstance(item, bytes):
            return ["bytes", visit(np.frombuffer(item, np.uint8))]
        if isinstance(item, csr_array):
            return ["sparse", visit((item.data, item.indices, item.indptr)), item.shape]
        if type(item) in _CONTAINERS.values():
            return [type(item).__name__, *map(visit, item.items() if type(item) is dict else item)]
        name = _name(type(item))
        fields = item._asdict() if isinstance(item, tuple) else vars(item)  # type: ignore[attr-defined]
        return ["record", name, {key: visit(value) for key, value in fields.items()}]

    return json.dumps([visit(root), rows], separators=(",", ":")).encode() + b"\0" + data


def decode(encoded: bytes) -> Any:
    """What `encode` was given. Any further bytes at the end are ignored."""
    text, _, data = encoded.partition(b"\0")
    root, rows = json.loads(text)
    made: list[Any] = []

    def value(item: object) -> Any:
        return made[item[0]] if isinstance(item, list) else item

    for kind, *row in rows:
        if kind in ("array", "number"):
            dtype, shape, order, start = row
            flat = np.frombuffer(data, dtype, math.prod(shape), start).copy()
            made.append(flat.reshape(shape, order=order) if kind == "array" else flat[0])
        elif kind == "bytes":
            made.append(value(row[0]).tobytes())
        elif kind == "sparse":
            made.append(csr_array(value(row[0]), tuple(row[1])))
        elif kind == "record":
            made.append(_record(row[0], {key: value(part) for key, part in row[1].items()}))
        else:
            made.append(_CONTAINERS[kind](map(value, row)))
    return value(root)


def _name(kind: type) -> str:
    if not kind.__module__.startswith(_LAYERS):
        raise TypeError(f"A {kind} cannot be encoded.")
    return _NAMES.get(kind, f"{kind.__module__}.{kind.__name__}")


def _record(name: str, fields: dict[str, Any]) -> object:
    module, _, own_name = name.rpartition(".")
    kind = STORED.get(name) or getattr(sys.modules.get(module), own_name, None)
    if not (isinstance(kind, type) and kind.__module__.startswith(_LAYERS)):
        raise UnknownRecordError(f"there is no record '{name}'")
    if name in STORED or issubclass(kind, tuple):
        known = getattr(kind, "_fields", None) or [each.name for each in dataclasses.fields(kind)]
        if unknown := sorted(set(fields) - set(known)):
            raise UnknownRecordError(f"the record '{name}' has no fields {unknown}")
        return kind(**fields)
    record: object = object.__new__(kind)
    vars(record).update(fields)
    return record
