"""The steps' arguments, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_hug.core import checks
from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.metric import Metric, diagonal
from pymc_hug.core.metric_fit import from_covariance
from pymc_hug.core.request import FixedSurrogate, Request
from pymc_hug.kernels.moves.hug import BOUNCES, hug_cost
from pymc_hug.model.internals import claimant, get_value_vars_from_user_vars
from pymc_hug.storage import bijectors

_METRICS = ("auto", "diag", "low_rank", "dense", "identity")


def chosen_variables(
    name: str, variables: Sequence[Variable] | None, model: Model, discrete: object = False
) -> list[Variable]:
    """The value variables that the step called `name` is to move."""
    discrete = checks.choice("discrete", discrete, (False, True))
    if variables is None:
        among = model.value_vars if discrete else model.continuous_value_vars
        chosen = [v for v in among if not claimant(model.values_to_rvs[v])]
    else:
        chosen = list(dict.fromkeys(get_value_vars_from_user_vars(variables, model)))
    if not chosen:
        raise ValueError(f"{name} needs a continuous variable, and has none. Leave out `step`.")
    for variable in chosen:
        if not (discrete or variable.dtype.startswith("float")):
            raise ValueError(
                f"{name} needs continuous variables, but '{variable.name}' is discrete. Leave it "
                "out of vars and PyMC will assign it a step, or use HugHop(discrete=True)."
            )
        if method := claimant(model.values_to_rvs[variable]):
            raise ValueError(
                f"{name} cannot sample '{variable.name}', which belongs to {method.__name__}. "
                "Leave it out of vars and PyMC will assign it that step."
            )
    return chosen


def request(**given: Any) -> Request:
    """Check all that does not depend on the model's size."""

    def optional(name: str, check: Any, *limits: Any) -> Any:
        return None if given[name] is None else check(name, given[name], *limits)

    metric = given["metric"]
    order = checks.choice("order", given["order"], ("auto", 2, 4))
    reparameterize, bijector_variables = _reparameterization(given["reparameterize"])
    result = Request(
        step_size=optional("step_size", checks.number, 0),
        n_bounces=optional("n_bounces", checks.integer, 0),
        hop_scale=optional("hop_scale", checks.number, 0),
        hop_ratio=optional("hop_ratio", checks.number, 0),
        n_hops=optional("n_hops", checks.integer, 0),
        n_cycles=optional("n_cycles", checks.integer, 1),
        target_accept=optional("target_accept", checks.number, 0, 1),
        jitter=0.2 if given["jitter"] is None else optional("jitter", checks.number, 0, 1, True),
        squeeze=optional("squeeze", checks.number, 0, 1, True) or 0.0,
        order=None if order == "auto" else order,
        metric=_metric("auto" if metric is None else metric),
        reparameterize=reparameterize,
        bijector_variables=bijector_variables,
        rank=_rank(given["rank"]),
        n_leaps=optional("n_leaps", checks.integer, 0),
        noise=optional("noise", checks.finite_array),
        init=checks.choice("init", given["init"], ("auto", "none")),
        budget=checks.integer("max_evals", given["max_evals"], 2) - 1,
        delayed_rejection=optional("delayed_rejection", checks.choice, (False, True)),
        surrogate=_surrogate(given.get("surrogate")),
        links=_links(metric),
    )
    if result.fixed_surrogate and result.metric_kind not in (None, "identity"):
        result = result._replace(surrogate=None)  # It means nothing without its metric.
    fixed = result.fixed_surrogate
    if result.n_bounces == 0 and result.n_hops == 0 and not fixed:
        raise ValueError("n_bounces=0 and n_hops=0 leave no move. Make one of them positive.")
    midpoints = (1 if result.n_bounces is None else result.n_bounces) * BOUNCES[result.order or 2]
    cycle = hug_cost(midpoints, bool(result.delayed_rejection)) + (result.n_leaps or 0)
    cycle += 1 if result.n_hops is None else result.n_hops
    arcs = fixed.n_arcs + (fixed.gradient_share > 0) if fixed else 2 * bool(result.surrogate)
    if fixed and fixed.n_blocks:
        arcs, cycle = arcs + 1, cycle + fixed.n_blocks + 1
    if (cost := arcs + cycle * (result.n_cycles or 1)) > result.budget:
        raise ValueError(
            f"These settings can take {cost + 1} evaluations per draw, but max_evals is "
            f"{result.budget + 1}. Raise max_evals, or lower n_bounces, n_hops or n_cycles."
        )
    if result.bijector and (isinstance(result.rank, str) or np.any(result.rank)):
        raise ValueError("A bijector in reparameterize is for a blob, so it needs rank=0.")
    if result.reparameterize == "auto" and result.pinned:
        return result._replace(reparameterize="none")
    return result


def _reparameterization(given: object) -> tuple[Bijector | str, list[tuple[str, int]] | None]:
    """The setting, and if it is a bijector, the variables that it is for."""
    if isinstance(given, Mapping):
        return bijectors.from_arrays(given)
    if not (isinstance(given, str) and given in ("auto", "none")):
        raise ValueError(
            f'reparameterize must be "auto", "none" or a bijector from `tuned`, not {given!r:.80}.'
        )
    return given, None


def _surrogate(given: Any) -> FixedSurrogate | bool | None:
    if given is None or isinstance(given, bool | np.bool_):
        return None if given is None else bool(given)
    if not (isinstance(given, Mapping) and set(given) == set(FixedSurrogate._fields)):
        raise ValueError(
            f"surrogate must be None, True, False or one from `tuned`, not {given!r:.80}."
        )
    names = {key: f"surrogate['{key}']" for key in given}
    shares = ("short_share", "gradient_share")
    found = FixedSurrogate(
        checks.vector(names["centre"], given["centre"]),
        checks.integer(names["n_arcs"], given["n_arcs"], 0),
        checks.number(names["arc"], given["arc"], 0, np.pi),
        checks.number(names["nu"], given["nu"], 1),
        checks.number(names["short_share"], given["short_share"], 0, np.inf, True),
        checks.number(names["gradient_share"], given["gradient_share"], 0, np.inf, True),
        checks.integer(names["n_blocks"], given["n_blocks"], 0),
        checks.number(names["block_arc"], given["block_arc"], 0, np.pi),
        checks.number(names["apart_share"], given["apart_share"], 0, 1, True),
    )
    if max(found.short_share, found.gradient_share) > 1:
        raise ValueError(f"The surrogate's {' and '.join(shares)} must be at most 1.")
    return found


def _rank(rank: Any) -> Array | int | str:
    if isinstance(rank, str):
        return checks.choice("rank", rank, ("auto",))
    if np.ndim(rank) == 0:
        return checks.integer("rank", rank, 0)
    rows = checks.finite_array("rank", rank)
    if rows.size and (rows.ndim != 2 or not rows.any(axis=1).all()):
        raise ValueError(
            'rank must be "auto", a number, or a matrix with a row for each combination of the '
            f"constraints, none of them zero; its shape is {rows.shape}."
        )
    return rows if rows.size else 0


def _metric(metric: Any) -> Metric | str:
    if isinstance(metric, str):
        return checks.choice("metric", metric, _METRICS)
    if isinstance(metric, dict):
        return _factors(metric)
    array = np.atleast_1d(checks.finite_array("metric", metric))
    if array.shape not in (array.shape[:1], array.shape[:1] * 2):
        raise ValueError(f"metric must be a vector or a square matrix, not shape {array.shape}.")
    variances = array if array.ndim == 1 else np.diag(array)
    if (variances <= 0).any():
        raise ValueError("metric must be positive definite, but a variance is not positive.")
    if array.ndim == 1:
        return diagonal(np.sqrt(array))
    if (np.abs(array - array.T) > 1e-6 * np.sqrt(np.outer(variances, variances))).any():
        raise ValueError("metric must be a covariance, but it is not symmetric.")
    return from_covariance(array)


def _links(metric: Any) -> Array | None:
    """The rows, columns and values of the banded mass matrix that a tuned metric may have."""
    if not (isinstance(metric, dict) and "links" in metric):
        return None
    links = checks.finite_array("metric['links']", metric["links"])
    every = np.arange(np.size(metric["scale"]))
    if links.ndim == 2 and len(links) == 3 and np.isin(links[:2], every).all():
        rows, columns, values = links
        if np.array_equal(np.sort(rows[(rows == columns) & (values > 0)]), every):
            return links
    raise ValueError("metric['links'] is not as `tuned` returned it. Leave it out to do without.")


def _factors(parts: dict[str, Any]) -> Metric:
    if set(parts) - {"links"} != set(Metric._fields):
        raise ValueError(f"A metric given as a dict must have the keys {Metric._fields}.")
    scale, stretch = (checks.vector(f"metric['{key}']", parts[key]) for key in ("scale", "stretch"))
    directions = checks.finite_array("metric['directions']", parts["directions"])
    if directions.size == stretch.size * scale.size and (np.append(scale, stretch) > 0).all():
        directions = directions.reshape(stretch.size, scale.size)
        if np.allclose(directions @ directions.T, np.eye(stretch.size), rtol=0, atol=1e-10):
            return Metric(scale, directions, stretch)
    raise ValueError(
        "metric needs a positive scale and stretch, and an orthonormal row of directions for "
        "each stretch. Pass it as `tuned` returned it."
    )
