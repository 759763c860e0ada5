"""A banded mass matrix for Hug along a path: the curvature of ℓ without its constraints."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymc_hug.constraints.projected_model import ProjectedModel
from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.projection import Pattern
from pymc_hug.core.state import Manifold
from pymc_hug.core.target import Target

_BAND = 10  # coordinates to each side that one may be linked to
EVALUATIONS = 2 * _BAND + 3  # for the curvature at one point
_SHORT = 16  # entries. A variable with no more is not a path.
_DIFFERENCE = 1e-4  # The step of a finite difference, over a coordinate's scale.
_NOISE = 1e-4  # of a diagonal entry; a link that is less is rounding
_ERROR = 0.01  # the share of a change in the gradient that the band may miss
_STIFF = 8.0  # a variance over what its neighbours leave of it, below which M gains nothing
_INERTIA = 0.1  # over a coordinate's variance is added, so that the longest waves have some mass
_WIDEST = 24  # of the whole system, beyond which its solves would cost more than they save


class Mass(NamedTuple):
    """The fields of a `Manifold` that have these names."""

    places: Indices = np.arange(0)
    mass: Array = np.empty((0, 0))


def may_have_one(constraints: ProjectedModel, target: Target) -> bool:
    """Only for Normal constraints is it known what they add to ℓ."""
    return constraints.is_sparse and target.facts.standardised and target.facts.gaussian


def fit(constraints: ProjectedModel, target: Target, points: Sequence[Array], scale: Array) -> Mass:
    """The mass from the curvature at these points, if that is banded and stiff."""
    owners = target.facts.owners
    order = _order(owners)
    path = order[np.bincount(owners)[owners[order]] > _SHORT]
    tried = (_curvature(constraints, target, x, scale, path) for x in points if path.size)
    curvatures = [each for each in tried if each is not None]
    if len(curvatures) < len(points):
        return Mass()
    band = np.mean(curvatures, axis=0)
    if not np.quantile(band[0], 0.75) > _STIFF:
        return Mass()
    for inertia in _INERTIA * 4.0 ** np.arange(5):
        trial = band + inertia * (np.arange(len(band)) == 0)[:, None]
        if linalg.lapack.dpbtrf(trial, lower=True)[1] == 0:
            offset, place = np.nonzero(trial)
            rest = np.setdiff1d(order, path)
            rows, columns = np.append(path[place + offset], rest), np.append(path[place], rest)
            values = np.append(trial[offset, place], np.ones(rest.size))
            links = np.array([rows, columns, values / (scale[rows] * scale[columns])])
            assert constraints.whole
            return arranged(links, constraints.whole.pattern, owners)
    return Mass()


def _order(owners: Indices) -> Indices:
    """The coordinates by how far along their variables they are, so that paths are interleaved."""
    firsts = np.searchsorted(owners, owners)
    return np.argsort((np.arange(owners.size) - firsts) / np.bincount(owners)[owners], stable=True)


def _curvature(
    constraints: ProjectedModel, target: Target, x: Array, scale: Array, path: Indices
) -> Array | None:
    """The lower band of -∇²ℓ in units of `scale`, as LAPACK has it, unless there is more."""
    period = 2 * _BAND + 1
    places = np.arange(path.size)
    # Coordinates that are a period apart share a difference. A last one checks the result.
    check = np.cos(places**2.0)
    slopes = []
    for step in (0 * check, *(places % period == np.arange(period)[:, None]), check):
        moved = x.copy()
        moved[path] += _DIFFERENCE * scale[path] * step
        if not (here := constraints.linearise(target, moved, scale)):
            return None
        slopes.append(((here.gradient + here.jacobian.T @ here.f) * scale)[path])
    changes = (slopes[0] - np.array(slopes[1:])) / _DIFFERENCE
    later = places + np.arange(_BAND + 1)[:, None]
    band = changes[places % period, np.minimum(later, path.size - 1)] * (later < path.size)
    band[np.abs(band) <= _NOISE * np.abs(band[0])] = 0.0
    lower = sparse.dia_array((band, -np.arange(len(band))), (path.size,) * 2).tocsr()
    missed = changes[-1] - (lower @ check + lower.T @ check - band[0] * check)
    return band if np.linalg.norm(missed) <= _ERROR * np.linalg.norm(changes[-1]) else None


def arranged(links: Array, pattern: Pattern, owners: Indices) -> Mass:
    """The mass whose lower triangle has the rows, columns and values in `links`."""
    d = owners.size
    rank = np.argsort(_order(owners))
    rows = np.repeat(np.arange(pattern.starts.size - 1), np.diff(pattern.starts))
    last = np.zeros(pattern.starts.size - 1)
    np.maximum.at(last, rows, rank[pattern.columns])
    places = np.argsort(np.argsort(np.append(rank, last + 0.5), stable=True))
    ends = places[links[:2].astype(np.int64)]
    gaps = np.ptp(ends, axis=0)
    reach = max(gaps.max(), (places[d + rows] - places[pattern.columns]).max(initial=0))
    if reach > _WIDEST:
        return Mass()
    mass = np.zeros((places.size, 1 + reach))
    mass[ends.max(axis=0), gaps] = links[2]
    return Mass(places, mass)


def links_of(manifold: Manifold) -> Array:
    """The `links` that a manifold's mass was `arranged` from."""
    place, gap = np.nonzero(manifold.mass)
    coordinates = np.argsort(manifold.places)
    return np.array([coordinates[place], coordinates[place - gap], manifold.mass[place, gap]])
