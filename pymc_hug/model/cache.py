"""What has been compiled for a model, kept for as long as the model lives."""

from typing import Any

from pymc import Model

ATTRIBUTE = "_pymc_hug_cache"


class _Cache(dict[object, Any]):
    def __reduce__(self) -> tuple:
        """A copy or a pickle of the model gets an empty one, which needs no import of ours."""
        return dict, ()


def cache_of(model: Model) -> dict[object, Any]:
    """Entries refer to their model, so a table with weak keys would never let one go."""
    if not isinstance(vars(model).get(ATTRIBUTE), _Cache):
        vars(model)[ATTRIBUTE] = _Cache()
    return vars(model)[ATTRIBUTE]
