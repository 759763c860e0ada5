"""One chain, from its start through warm-up to a fixed kernel."""

import warnings
from typing import Any

import numpy as np

from pymc_hug.adaptation.descent import disperse
from pymc_hug.adaptation.landing import ManifoldError
from pymc_hug.adaptation.noise import has_full_rank, probe_noise, pull
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.warmup import Warmup
from pymc_hug.kernels.cycles import AT_REST, Kernel, Position, run_cycles
from pymc_hug.kernels.metric import Metric, diagonal
from pymc_hug.kernels.pointer import CALLS, FAILURES, HOLES, Handle, evaluate
from pymc_hug.steps.archive import identify
from pymc_hug.steps.density import Density, Point

STATS: dict[str, Any] = {
    "lp": np.float64,
    "acceptance_rate": np.float64,
    "hop_acceptance_rate": np.float64,
    "step_size": np.float64,
    "n_steps": np.int64,
    "diverging": bool,
    "level_error": np.float64,
    "normal_fraction": np.float64,
    "fold_rate": np.float64,
    "n_failed": np.int64,
    "divergences": int,  # as for NUTS, or the two could not share a run
    "n_bounces": np.int64,
    "n_hops": np.int64,
    "n_cycles": np.int64,
    "capped": bool,
    "other_mode": bool,
    # Other samplers use the plain names too, and PyMC then stacks them or keeps just one.
    "hug_lp": np.float64,
    "hug_acceptance_rate": np.float64,
    "hug_diverging": bool,
    "tuning_id": np.int64,
}

_STUCK = 50  # draws in a row without a move


class Chain:
    """All that a step remembers between draws, but for its random generator."""

    def __init__(self, name: str, request: Request, position: Position) -> None:
        self._name, self._request, self._position = name, request, position
        self._warmup: Warmup | None = None
        self.kernel: Kernel | None = None
        self.tuning_id = self._divergences = self._still = 0
        self._capped = self._other_mode = self._stranded = False
        self._usable, self._returned = True, [b""]

    def start(self, density: Density, point: Point, rng: np.random.Generator, tune: bool) -> None:
        """Refuse a hopeless start, and disperse if there is an approach to come."""
        request, position, handle = self._request, self._position, density.function.handle
        # With no tuning, a chain that could not leave its start spends one draw on finding another.
        self._stranded = (
            not tune and request.init == "auto" and _stranded(handle, position, request)
        )
        origin, roaming = position.x.copy(), self._stranded or (tune and request.init == "auto")
        if roaming and np.isfinite(position.values[0]):
            disperse(handle, position, rng, max(1, request.budget // 2))
        if not np.isfinite(position.values).all():
            raise ValueError(
                f"{self._name} cannot start, because {density.fault(point, position.values)} at "
                "the initial point. Give other initvals, or look into it with model.debug()."
            )
        if not (roaming or _can_leave(position)):
            raise ManifoldError(
                "The constraints' Jacobian is rank-deficient at the initial point, so no move can "
                'leave it. Give other initvals, or use init="auto".'
            )
        request = request if roaming else request._replace(init="none")
        self._warmup = Warmup(request, handle, position, origin, density.copies.periods)
        self._returned = density.fingerprint(point)

    def draw(
        self, density: Density, point: Point, rng: np.random.Generator, tune: bool, stale: bool
    ) -> tuple[Point, dict[str, Any]]:
        """Move from `point`. `stale` says that the target changed after the last draw."""
        position, handle = self._position, density.function.handle
        # While the point is the one we returned, x keeps the digits that float32 would lose.
        if moved := density.fingerprint(point) != self._returned:
            position.x[:] = density.flatten(point)
        if moved or stale:
            self._usable = evaluate(handle, position.x, position.values)
        if self._warmup and not (tune or self._stranded):
            self._freeze(self._warmup)

        if self.kernel:
            settings = self.kernel.settings
            info = run_cycles(handle, position, self.kernel, rng) if self._usable else AT_REST
        elif self._usable and self._warmup:
            budget = self._request.budget + 1 - int(handle[CALLS])
            info, settings = self._warmup.advance(
                handle, position, rng, budget, moved or stale, density.copies
            )
        elif self._warmup:
            info, settings = AT_REST, self._warmup.freeze()[0].settings
        if self._warmup and not tune:
            self._freeze(self._warmup)

        point = density.update(point, position.x)
        before, self._returned = self._returned, density.fingerprint(point)
        # Where the density exists but its gradient does not, the chain is blind to real mass.
        diverging = info.diverging or not self._usable or bool(handle[HOLES])
        if not tune:
            self._divergences += diverging
            self._watch(before == self._returned)
        return point, {
            "lp": position.values[0],
            "acceptance_rate": info.acceptance_rate,
            "hop_acceptance_rate": info.hop_acceptance_rate,
            "step_size": settings.step_size,
            "n_steps": int(handle[CALLS]),
            "diverging": diverging,
            "level_error": info.level_error,
            "normal_fraction": info.normal_fraction,
            "fold_rate": info.fold_rate,
            "n_failed": int(handle[FAILURES]),
            "divergences": self._divergences,
            "n_bounces": settings.n_bounces,
            "n_hops": settings.n_hops,
            "n_cycles": settings.n_cycles,
            "capped": self._capped,
            "other_mode": self._other_mode,
            "hug_lp": position.values[0],
            "hug_acceptance_rate": info.acceptance_rate,
            "hug_diverging": diverging,
            "tuning_id": self.tuning_id,
        }

    def _freeze(self, warmup: Warmup) -> None:
        (self.kernel, self._capped), self._other_mode = warmup.freeze(), warmup.other_mode
        self._warmup, self.tuning_id = None, identify(self.kernel)
        if self._capped:
            self._warn(
                f"sits at max_evals={self._request.budget + 1}, so its draws may be strongly "
                "correlated. Raise max_evals, draw more, or reparameterise the model."
            )
        if self._other_mode:
            self._warn(
                "has a separate mode in its posterior that it does not visit, so its draws are "
                "incomplete. Remove the symmetry that causes it, or use pm.sample_smc."
            )

    def _watch(self, still: bool) -> None:
        self._still = self._still + 1 if still else 0
        if self._still == _STUCK:
            self._warn(
                f"has not moved in {_STUCK} draws. Tune for longer, lower any step_size or "
                "hop_scale that you fixed, or reparameterise the model."
            )

    def _warn(self, message: str) -> None:
        warnings.warn(f"A {self._name} chain {message}", stacklevel=2)


def _can_leave(position: Position) -> bool:
    x, values, _ = position
    if not np.isfinite(values).all():
        return False
    return values.size == 1 + x.size or has_full_rank(values, diagonal(np.ones(x.size)))


def _stranded(handle: Handle, position: Position, request: Request) -> bool:
    """Whether no move could leave, or the manifold is further off than any real draw is."""
    if not _can_leave(position) or position.values.size == 1 + position.x.size:
        return not _can_leave(position)
    metric = (
        request.metric if isinstance(request.metric, Metric) else diagonal(np.ones(position.x.size))
    )
    noise = probe_noise(handle, position, metric) if request.noise is None else request.noise
    return pull(position.values, metric, noise) > 10
