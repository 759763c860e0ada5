"""Chains in the middle of warm-up, as JSON and a block of bytes.

This is no stored format: it names classes, so only the same source can read it. Unlike a pickle it
calls nothing, and can make only this package's own records.
"""

import hashlib
import json
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

_PACKAGE = __name__.partition(".")[0]
_LAYERS = tuple(f"{_PACKAGE}.{name}." for name in ("adaptation", "constraints", "core", "engine"))
_CONTAINERS: dict[str, type] = {"list": list, "tuple": tuple, "dict": dict}


@cache
def source_digest() -> str:
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def encode(root: object) -> np.ndarray:
    """An object that is reached twice is one object again when it is read."""
    rows: list[list] = []
    data, seen = bytearray(), dict[int, tuple[int, object]]()

    def visit(item: Any) -> object:
        if item is None or type(item) in (bool, int, float, str):
            return item
        if id(item) not in seen:
            rows.append(row(item))
            seen[id(item)] = len(rows) - 1, item  # which keeps its id from being used again
        return [seen[id(item)][0]]

    def row(item: Any) -> list:
        if isinstance(item, np.ndarray | np.generic):
            start, order = len(data), "F" if np.isfortran(np.asarray(item)) else "C"
            data.extend(item.tobytes(order))  # type: ignore[arg-type]
            kind = "array" if isinstance(item, np.ndarray) else "number"
            return [kind, item.dtype.str, item.shape, order, start]
        if isinstance(item, csr_array):
            return ["sparse", visit((item.data, item.indices, item.indptr)), item.shape]
        if type(item) in _CONTAINERS.values():
            return [type(item).__name__, *map(visit, item.items() if type(item) is dict else item)]
        if not type(item).__module__.startswith(_LAYERS):
            raise TypeError(f"A {type(item)} cannot be encoded.")
        fields = tuple(item) if isinstance(item, tuple) else vars(item)
        return ["record", type(item).__module__, type(item).__name__, visit(fields)]

    text = json.dumps([visit(root), rows]).encode()
    return np.frombuffer(text + b"\0" + data, np.uint8)


def decode(encoded: np.ndarray) -> Any:
    text, _, data = encoded.tobytes().partition(b"\0")
    (root, rows), made = json.loads(text), list[Any]()

    def value(item: object) -> Any:
        return made[item[0]] if isinstance(item, list) else item

    for kind, *row in rows:
        if kind in ("array", "number"):
            dtype, shape, order, start = row
            flat = np.frombuffer(data, dtype, int(np.prod(shape)), start).copy()
            made.append(flat.reshape(shape, order=order) if kind == "array" else flat[0])
        elif kind == "sparse":
            made.append(csr_array(value(row[0]), tuple(row[1])))
        elif kind == "record":
            made.append(_record(row[0], row[1], value(row[2])))
        else:
            made.append(_CONTAINERS[kind](map(value, row)))
    return value(root)


def _record(module: str, name: str, fields: Any) -> object:
    kind = getattr(sys.modules[module], name)
    if not (isinstance(kind, type) and kind.__module__.startswith(_LAYERS)):
        raise ValueError(f"{module}.{name} is not one of our records.")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields)
    record: object = object.__new__(kind)
    vars(record).update(fields)
    return record
