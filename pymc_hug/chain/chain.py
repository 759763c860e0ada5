"""One chain, from its start through warm-up to a fixed kernel."""

import hashlib
from typing import Any

import numpy as np

from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.tuning import Frozen
from pymc_hug.adaptation.warmup import Walker, Warmup, learn
from pymc_hug.chain.statistics import Verdict, is_diverging, statistics
from pymc_hug.kernels import cycles
from pymc_hug.kernels.cycles import N_RATES, Block, Info, Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import CALLS, HOLES, evaluate
from pymc_hug.maps.lens import recast_position
from pymc_hug.maps.program import Map

_STUCK = 50  # draws in a row without a move


def identify(frozen: Frozen) -> int:
    """A positive number that depends on the kernel alone, and that a float64 holds exactly."""
    (settings, metric, manifold), mapping, view, _ = frozen
    digest = hashlib.sha256(repr(settings).encode())
    arrays = [*metric, *((manifold.noise, view.seeds) if manifold else ())]
    for array in [*arrays, *((mapping.constants, *mapping.forward) if mapping else ())]:
        digest.update(array.tobytes())
    return 1 + int(digest.hexdigest()[:12], 16)


class Chain:
    """All that is remembered between draws, but for the target and the random generator.

    Attributes
    ----------
    complaints
        What the user should be told of this chain, until the caller takes it away.
    """

    def __init__(self, position: Position, warmup: Warmup) -> None:
        self.position = position
        self.warmup: Warmup | None = warmup
        self.frozen: Frozen | None = None
        self.verdict, self.complaints = Verdict(), list[str]()
        self._owed = warmup.tuning.request.init == "auto"  # a draw of the approach, tuning or not
        self._divergences = self._still = 0
        self._usable, self._moved = True, False

    def walker(self, target: Target, rng: np.random.Generator) -> Walker:
        self._focus(target)
        return Walker(target, self.position, rng)

    def _focus(self, target: Target) -> Map | None:
        """Make the target return what this chain follows, in this chain's coordinates."""
        owner: Any = self.warmup.tuning if self.warmup else self.frozen
        target.follow(owner.view)
        target.lens.use(target.handle, owner.mapping)
        return owner.mapping

    def where(self, target: Target) -> Array:
        """The position, in the model's coordinates."""
        x = self.position.x
        return target.lens.outwards(x[None], x[:1])[0][0] if self._focus(target) else x

    def reload(self, target: Target, x: Array | None = None) -> None:
        """Evaluate afresh, because the target has changed or another step has moved us to `x`."""
        mapping, before = self._focus(target), self.position.values.tobytes()
        if x is not None:
            self.position.x[:] = target.lens.inwards(x) if mapping else x
        self._usable = evaluate(target.handle, self.position.x, self.position.values)
        self._moved = self.position.values.tobytes() != before

    def draw(
        self, target: Target, rng: np.random.Generator, tune: bool
    ) -> tuple[Array, dict[str, Any]]:
        """Make one draw, learning alone, and return it with its statistics as numbers."""
        self._learn_alone(target, rng)
        x, lp, block = self._advance(target, rng, tune, 1)
        self._learn_alone(target, rng)
        *rates, calls, failures, holes = (block.info[0] + take_counts(target)).tolist()
        info = Info._make([*rates, int(calls), int(failures), holes])
        self._divergences += not tune and is_diverging(info)
        return x[0], statistics(lp[0], info, block.settings, self.verdict, self._divergences)

    def draws(
        self, target: Target, rng: np.random.Generator, tune: bool, most: int
    ) -> tuple[Array, dict[str, Any]]:
        """Make up to `most` draws, and no more once warm-up is `due` to learn."""
        x, lp, block = self._advance(target, rng, tune, most)
        info = block.info.copy()
        info[-1] += take_counts(target)
        columns, divergences = Info(*info.T), 0
        if not tune:
            divergences = self._divergences + np.cumsum(is_diverging(columns))
            self._divergences = int(np.max(divergences))
        return x, statistics(lp, columns, block.settings, self.verdict, divergences)

    def _learn_alone(self, target: Target, rng: np.random.Generator) -> None:
        while self.warmup and self.warmup.due:
            learn([self.warmup], [self.walker(target, rng)])

    def _advance(
        self, target: Target, rng: np.random.Generator, tune: bool, most: int
    ) -> tuple[Array, Array, Block]:
        """Draws and their log-densities as the model has them, and as the kernel has."""
        if self.warmup and not (tune or self._owed):
            self._freeze(self.warmup, self.walker(target, rng))
        mapping, before = self._focus(target), None if tune else self.position.x.copy()
        moved, self._moved, self._owed = self._moved, False, False
        if not self._usable:
            frozen: Any = self.warmup.tuning.frozen() if self.warmup else self.frozen
            block = cycles.at_rest(self.position, frozen.kernel.settings)
            block.info[0, Info._fields.index("diverging")] = True
        elif self.frozen:
            block = cycles.run(target.handle, self.position, self.frozen.kernel, rng, most)
        elif self.warmup:
            block = self.warmup.advance(Walker(target, self.position, rng), most, moved)
        x, lp = block.x, block.values[:, 0]
        if mapping:
            x, lp = target.lens.outwards(x, lp)
        if self.warmup:
            self.warmup.see(x, lp)
        if before is not None:
            self._watch(before, block.x)
            if self.warmup:
                self._freeze(self.warmup, self.walker(target, rng))
        return x, lp, block

    def _freeze(self, warmup: Warmup, walker: Walker) -> None:
        frozen, tuning = warmup.freeze(walker), warmup.tuning
        # An earlier kernel may be for other coordinates, or follow other combinations.
        if frozen.mapping is not tuning.mapping:
            if not recast_position(self.position, tuning.mapping, frozen.mapping):
                frozen = tuning.frozen()
        elif frozen.view is not tuning.view:
            walker.target.follow(frozen.view)
            if np.isfinite(values := walker.target.evaluate(self.position.x)).all():
                self.position.values = values
            else:
                frozen = tuning.frozen()
        self.frozen, self.warmup = frozen, None
        changed = int(frozen.mapping.changed().sum()) if frozen.mapping else 0
        other_mode = tuning.other_mode or tuning.left_behind
        self.verdict = Verdict(
            frozen.capped, other_mode, identify(frozen), changed, frozen.view.rank
        )
        if frozen.capped:
            self.complaints.append(
                f"sits at max_evals={tuning.request.budget + 1}, so its draws may be strongly "
                "correlated. Raise max_evals or draw more, and read `diagnose`."
            )
        if tuning.left_behind:
            self.complaints.append(
                "passed a point during warm-up that is more probable than any near its draws, so "
                "it has probably ended in a minor mode. Start it in the best mode with initvals."
            )
        elif other_mode:
            self.complaints.append(
                "has a separate mode in its posterior that it does not visit, so its draws are "
                "incomplete. Remove the symmetry that causes it, or use pm.sample_smc."
            )

    def _watch(self, before: Array, rows: Array) -> None:
        previous = before.tobytes()
        if len(rows) > 1:
            changes = np.flatnonzero(np.diff(rows, axis=0, prepend=before[None]).any(axis=1))
            longest = np.diff(np.r_[-1 - self._still, changes, len(rows)]) - 1
            stuck, self._still = longest.max() >= _STUCK > self._still, int(longest[-1])
        else:
            self._still = self._still + 1 if rows.tobytes() == previous else 0
            stuck = self._still == _STUCK
        if stuck:
            self.complaints.append(
                f"has not moved in {_STUCK} draws. Tune for longer, or lower any step_size or "
                "hop_scale that you fixed."
            )


def take_counts(target: Target) -> Array:
    """The evaluations made outside a kernel since the last draw, as a row of `Info`."""
    row, counters = np.zeros(len(Info._fields)), target.handle[CALLS : HOLES + 1]
    row[N_RATES:], counters[:] = counters, 0
    return row
