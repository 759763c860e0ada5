"""PyMC's rules for which variables a posterior predictive reads from the trace, and which it draws.

A variable is *volatile* if it must be drawn or computed again. PyMC 5 draws any whose parents or
data have changed. PyMC 6 keeps every random variable that the trace has, unless told otherwise.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model
from pymc.util import get_default_varnames
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.random.type import RandomType

from pymc_hug.predictive.batches import UnsupportedError
from pymc_hug.predictive.traces import Trace

KEEPS_TRACE = not pm.__version__.startswith("5.")


class Choice(NamedTuple):
    outputs: list[Variable]
    given: list[Variable]  # which are read from the trace
    drawn: list[str]  # the names of the random variables that are not


def choose(
    model: Model,
    trace: Trace,
    var_names: Sequence[str] | None,
    sample_vars: Sequence[str] | None,
    freeze_vars: Sequence[str] | None,
) -> tuple[Choice, list[str]]:
    """Also returns the variables that are kept unasked, though something above them has changed."""
    stored = [
        each
        for each in (*model.free_RVs, *model.deterministics)
        if each.name in trace.posterior.data_vars
    ]
    redrawn, frozen = (
        {model[name] for name in names or ()} for names in (sample_vars, freeze_vars)
    )
    is_sound = (
        redrawn <= {*model.basic_RVs, *model.deterministics} and frozen <= {*stored} - redrawn
    )
    if not is_sound or ((redrawn or frozen) and not KEEPS_TRACE):
        raise UnsupportedError("sample_vars or freeze_vars cannot be followed")
    names = var_names if var_names is not None else sample_vars
    outputs = _observed(model, trace) if names is None else [model[name] for name in names]
    outputs = list(dict.fromkeys(get_default_varnames(outputs, include_transformed=False)))
    unasked = [rv for rv in stored if rv in model.free_RVs and rv not in redrawn | frozen]
    unasked = unasked if KEEPS_TRACE else []
    frozen |= {*unasked}

    changed = {
        each for each in graph_inputs([*outputs, *unasked]) if _has_changed(each, model, trace)
    }
    sources = changed | redrawn | ({*model.basic_RVs} - {*stored})
    volatile = sources if KEEPS_TRACE else sources | {*outputs}
    volatile = set(volatile)
    for node in toposort([*outputs, *unasked]):
        if not volatile.isdisjoint(node.inputs):
            volatile.update(each for each in node.outputs if each not in frozen)
    kept = [each for each in stored if each not in volatile]
    needed = set(ancestors(outputs, blockers=kept))
    drawn = sorted(rv.name for rv in model.basic_RVs if rv in needed and rv in volatile)
    doubtful = [rv.name for rv in unasked if not sources.isdisjoint(ancestors(rv.owner.inputs))]
    return Choice(outputs, [each for each in kept if each in needed], drawn), doubtful


def warn_of(doubtful: list[str]) -> None:
    if doubtful:
        warnings.warn(
            f"{doubtful} keep their values from the trace, though their data or parents have "
            "changed. Give them as sample_vars to draw them again, or as freeze_vars to say that "
            "this is meant.",
            getattr(pm.exceptions, "ImplicitFreezeWarning", UserWarning),
            stacklevel=3,
        )


def _observed(model: Model, trace: Trace) -> list[Variable]:
    """The variables that are observed or were then, and the deterministics that follow."""
    then = [model[name] for name in trace.groups.get("observed_data", ()) if name in model]
    observed = [*model.observed_RVs, *then]
    follows = (
        not {*observed}.isdisjoint(ancestors([d], model.basic_RVs)) for d in model.deterministics
    )
    return observed + [
        each for each, does in zip(model.deterministics, follows, strict=True) if does
    ]


def _has_changed(leaf: Variable, model: Model, trace: Trace) -> bool:
    """Whether data or the length of a dimension may differ from what the trace was made with."""
    data = trace.groups.get("constant_data", xr.Dataset())
    is_shared = isinstance(leaf, SharedVariable)
    if isinstance(leaf.type, RandomType) or not (
        is_shared or (KEEPS_TRACE and leaf in model.data_vars)
    ):
        return False
    now = leaf.get_value(borrow=True) if is_shared else leaf.data
    if leaf.name in data.data_vars:
        then = data[leaf.name].values
        if KEEPS_TRACE:
            return not leaf.type.values_eq_approx(leaf.type.filter(then), now)
        return not np.array_equal(then, now)
    coords = {**data.coords, **trace.posterior.coords}
    dim = next((dim for dim, length in model.dim_lengths.items() if length is leaf), None)
    if dim not in coords:
        return is_shared
    labels = model.coords.get(dim)
    return len(coords[dim]) != now or not (
        labels is None or np.all(coords[dim].values == np.asarray(labels))
    )
