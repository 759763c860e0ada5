"""What tells one model and its data from another, and names the difference."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from scipy import sparse

Fingerprint = dict[str, dict[str, str]]  # for each kind of part, a digest by name


def fingerprint(model: Model) -> Fingerprint:
    """A term's digest stops at other variables and at named data, so that a change is its own."""
    terms, named = [*model.basic_RVs, *model.potentials], [*model.data_vars]
    known = {part: _digest(part.name) for part in (*terms, *named)}
    data = {part.name: _content(part) for part in named}
    for rv in model.observed_RVs:
        if (seen := model.rvs_to_values[rv]) not in named:
            leaves = (leaf for leaf in graph_inputs([seen]) if leaf not in named)
            data[rv.name] = _digest(*map(_content, leaves))

    def of(variable: Variable) -> str:
        if variable not in known:
            known[variable] = _content(variable)
        return known[variable]

    def of_output(variable: Variable) -> str:
        op = variable.owner.op
        kinds = (op, getattr(op, "scalar_op", None), getattr(op, "core_op", None))
        names = (type(kind).__name__ for kind in kinds)
        return _digest(*names, variable.index, *map(of, variable.owner.inputs))

    inputs = [each for term in terms if term.owner for each in term.owner.inputs]
    for node in toposort(inputs, blockers=list(known)):
        known |= {output: of_output(output) for output in node.outputs if output not in known}
    laws = {
        term.name: _digest(
            of_output(term) if term.owner else _content(term),
            type(model.rvs_to_transforms.get(term)).__name__,
        )
        for term in terms
    }
    versions = {"pymc": pm.__version__, "pytensor": pytensor.__version__}
    return {"data": data, "terms": laws, "versions": versions}


def differences(then: Fingerprint, now: Fingerprint) -> Iterator[str]:
    """Other versions of PyMC build other graphs, so between those only the names are compared."""
    yield from (f"'{name}' is gone" for name in then["terms"] if name not in now["terms"])
    yield from (f"'{name}' is new" for name in now["terms"] if name not in then["terms"])
    for name in _changed(then["data"], now["data"]):
        yield f"the data '{name}' have changed"
    if then["versions"] == now["versions"]:
        for name in _changed(then["terms"], now["terms"]):
            yield f"the definition of '{name}', or an array in it, has changed"


def _changed(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [name for name, digest in then.items() if now.get(name, digest) != digest]


def _digest(*parts: object) -> str:
    return hashlib.sha1(repr(parts).encode()).hexdigest()[:12]


def _content(leaf: Variable) -> str:
    """Of a constant or a shared array. A random generator has no bearing on the density."""
    value: Any = leaf.data if isinstance(leaf, Constant) else None
    value = leaf.get_value(borrow=True) if isinstance(leaf, SharedVariable) else value
    if sparse.issparse(value):
        arrays = sparse.find(value)
    elif isinstance(value, np.ndarray | np.generic | int | float):
        arrays = (np.asarray(value),)
    else:
        return ""
    hashes = (hashlib.sha1(np.ascontiguousarray(a).data) for a in arrays if a.dtype.kind in "biufc")
    return _digest(getattr(value, "shape", ()), *(each.hexdigest() for each in hashes))
