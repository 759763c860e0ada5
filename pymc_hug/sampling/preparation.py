"""What `sample` compiles besides the step's own function, kept for as long as the step lives."""

from typing import Any
from weakref import WeakKeyDictionary

from pymc.util import is_transformed_name

from pymc_hug.compilation.initial import Point
from pymc_hug.compilation.outputs import Outputs

_KEPT: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def outputs(step: Any, model: Any, point: Point, var_names: Any, transformed: bool) -> Outputs:
    """The variables that `pymc.sample` would record."""
    kept, known = _KEPT.setdefault(step, {}), [v.name for v in model.unobserved_RVs]
    names = (
        None
        if var_names is None
        else tuple([var_names] if isinstance(var_names, str) else var_names)
    )
    if missing := sorted(set(names or ()) - set(known)):
        raise ValueError(f"var_names has {missing}, but the model's variables are {known}.")
    key = (names, transformed, *known, *(point[v.name].shape for v in step.vars))
    if key not in kept:
        if names is None:
            wanted = model.unobserved_value_vars
            wanted = [v for v in wanted if transformed or not is_transformed_name(v.name)]
        else:
            wanted = model.replace_rvs_by_values(
                [v for v in model.unobserved_RVs if v.name in names]
            )
        kept[key] = Outputs(model, step.vars, wanted, point)
    return kept[key]
