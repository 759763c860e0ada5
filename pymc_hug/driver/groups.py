"""A result's groups, in whichever container this version of ArviZ uses."""

import warnings
from collections.abc import Mapping

import arviz as az
import numpy as np
import xarray as xr
from pymc import Model

from pymc_hug.compiler.graph.internals import thread_filter
from pymc_hug.diagnostics.measures import Result

Groups = dict[str, xr.Dataset]


def groups_of(idata: Result) -> Groups:
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if isinstance(idata, Mapping) and callable(getattr(idata, "groups", None)):
        return dict(idata)
    raise TypeError(f"idata must be all that sampling returned, not {idata!r:.80}.")


def joined(groups: Groups) -> Result:
    return az.InferenceData(**groups) if az.__version__ < "1" else xr.DataTree.from_dict(groups)


def tuple_coords(model: Model) -> dict[str, np.ndarray]:
    """The coords whose labels are tuples, as a MultiIndex's are, which PyMC cannot convert."""
    return {
        dim: np.fromiter(labels, object, len(labels))
        for dim, labels in model.coords.items()
        if labels is not None and any(isinstance(label, tuple) for label in labels)
    }


def extended(idata: Result, more: Result) -> Result:
    """`idata`, with more groups. PyMC 5 keeps any that it has, and PyMC 6 replaces them."""
    if not hasattr(idata, "children"):
        idata.extend(more)
        return idata
    if lost := idata.children.keys() & more.children.keys() - {"observed_data", "constant_data"}:
        warnings.warn(f"The groups {lost} already exist, and are replaced.", stacklevel=3)
    idata.update(more)
    return idata


def add(idata: Result, name: str, group: xr.Dataset) -> None:
    if hasattr(idata, "children"):
        idata[name] = group
    else:
        with thread_filter("ignore", "The group"):  # which is not in ArviZ's schema
            idata.add_groups({name: group})
