"""A model's initial points, and which of their values the user chose."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_fn, make_initial_point_fns_per_chain
from pymc.util import get_untransformed_name, is_transformed_name
from pytensor.graph.basic import Variable

from pymc_hug.compiler.graph.internals import building, without_c

Point = dict[str, np.ndarray]
Initvals = Mapping | Sequence[Mapping | None] | None


class _Default(Point):
    """A point that is known to be the model's own, which for a time series is slow to compute."""


class InitialPoints:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._strategies: list[object] = []
        self._function: Callable[[int], Point] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_function": None}

    def default(self, seed: int = 0) -> Point:
        """The model's own, for its present data."""
        strategies = list(self._model.rvs_to_initial_values.values())
        with building():
            if not self._function or list(map(id, strategies)) != list(map(id, self._strategies)):
                with without_c():
                    self._function = make_initial_point_fn(model=self._model)
                self._strategies = strategies
            return self._function(seed)

    def for_chains(self, initvals: Initvals, seeds: Sequence[int]) -> list[Point]:
        if initvals is None:
            strategies = self._model.rvs_to_initial_values.values()
            if any(each is not None for each in strategies):  # Some may be drawn at random.
                return list(map(self.default, seeds))
            return [_Default(self.default())] * len(seeds)
        with building(), without_c():
            functions = make_initial_point_fns_per_chain(
                model=self._model,
                overrides=initvals,  # type: ignore[arg-type]
                jitter_rvs=set(),
                chains=len(seeds),
            )
            return [function(seed) for function, seed in zip(functions, seeds, strict=True)]

    def chosen(self, point: Point, initvals: Mapping | None = None) -> set[str]:
        """The names in `point` whose values the user gave. `pm.sample` shows a step no initvals."""
        model = self._model
        default = point if isinstance(point, _Default) else self.default()
        names = set()
        keys = [getattr(key, "name", key) for key in initvals or ()]
        listed = {get_untransformed_name(k) if is_transformed_name(k) else k for k in keys}
        for rv, strategy in model.rvs_to_initial_values.items():
            name = model.rvs_to_values[rv].name
            if (
                rv.name in listed
                or not isinstance(strategy, str | None)
                or np.shape(point[name]) != default[name].shape
                or not np.allclose(point[name], default[name], 1e-6, 0.0, equal_nan=True)
            ):
                names.add(name)
        return names


def plain(initvals: Initvals) -> object:
    """The initial values as names and arrays, to the digits that every processor agrees on."""
    if not isinstance(initvals, Mapping):
        return None if initvals is None else [plain(each) for each in initvals]
    return {
        getattr(key, "name", key): str(value)
        if isinstance(value, str | Variable | None)
        else np.asarray(value, np.float32)
        for key, value in initvals.items()
    }
