"""One chain, from its start through warm-up to a fixed kernel."""

import hashlib
import warnings
from typing import Any

import numpy as np

from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.warmup import Walker, Warmup, learn
from pymc_hug.chain.statistics import Verdict, is_diverging, statistics
from pymc_hug.kernels import cycles
from pymc_hug.kernels.cycles import N_RATES, Block, Info, Kernel, Position
from pymc_hug.maps.lens import recast_position
from pymc_hug.maps.program import Map
from pymc_hug.adaptation.tuning import Frozen
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import CALLS, HOLES, evaluate

_STUCK = 50  # draws in a row without a move


def identify(frozen: Frozen) -> int:
    """A positive number that depends on the kernel alone, and that a float64 holds exactly."""
    kernel, mapping, _ = frozen
    digest = hashlib.sha256(repr(kernel.settings).encode())
    for array in (*kernel.metric, kernel.noise, *((mapping.constants, *mapping.forward) if mapping else ())):
        digest.update(array.tobytes())
    return 1 + int(digest.hexdigest()[:12], 16)


class Chain:
    """All that is remembered between draws, but for the target and the random generator."""

    def __init__(self, name: str, position: Position, warmup: Warmup) -> None:
        self._name, self._position = name, position
        self._warmup: Warmup | None = warmup
        self._budget = warmup.tuning.request.budget
        self._owed = warmup.tuning.request.init == "auto"  # a draw of the approach, tuning or not
        self.frozen: Frozen | None = None
        self.verdict = Verdict()
        self._divergences = self._still = 0
        self._usable, self._moved = True, False

    def reload(self, target: Target, x: Array | None = None) -> None:
        """Evaluate afresh, because the target has changed or another step has moved us to `x`."""
        mapping = self._focus(target)
        if x is not None:
            self._position.x[:] = target.lens.inwards(x) if mapping else x
        self._usable = evaluate(target.handle, self._position.x, self._position.values)
        self._moved = True

    def draw(
        self, target: Target, rng: np.random.Generator, tune: bool
    ) -> tuple[Array, dict[str, Any]]:
        """Make one draw, and return it with its statistics."""
        walker = Walker(target, self._position, rng)
        if not (tune or self._owed):
            self._freeze()
        mapping, before = self._focus(target), self._position.x.tobytes()
        block = self._advance(walker)
        x, lp, still = block.x, block.values[:, 0], before == self._position.x.tobytes()
        if mapping:
            x, lp = target.lens.outwards(x, lp)
        if self._warmup and self._warmup.due:
            learn([self._warmup], [walker])
        block.info[-1, N_RATES:] += target.handle[CALLS : HOLES + 1]
        target.handle[CALLS : HOLES + 1] = 0
        *rates, calls, failures, holes = block.info[0].tolist()
        info = Info._make([*rates, int(calls), int(failures), holes + (not self._usable)])
        if not tune:
            self._freeze()
            self._divergences += is_diverging(info)
            self._watch(still)
        stats = statistics(
            lp[0], info, block.settings, self.verdict, self._divergences
        )
        return x[0], stats

    def _focus(self, target: Target) -> Map | None:
        """Put the target in this chain's coordinates."""
        owner = self._warmup.tuning if self._warmup else self.frozen
        mapping = owner.mapping if owner else None
        target.lens.use(target.handle, mapping)
        return mapping

    def _advance(self, walker: Walker) -> Block:
        moved, self._moved, self._owed = self._moved, False, False
        if self._warmup and self._usable:
            return self._warmup.advance(walker, moved)
        frozen = self._warmup.freeze() if self._warmup else self.frozen
        assert frozen is not None
        kernel = frozen.kernel
        if not self._usable:
            return cycles.at_rest(self._position, kernel.settings)
        return cycles.run(walker.target.handle, self._position, kernel, walker.rng)

    def _freeze(self) -> None:
        if (warmup := self._warmup) is None:
            return
        frozen, mapping = warmup.freeze(), warmup.tuning.mapping
        if frozen.mapping is not mapping and not recast_position(self._position, mapping, frozen.mapping):
            frozen = warmup.tuning.frozen()
        self.frozen, self._warmup = frozen, None
        changed = int(frozen.mapping.changed().sum()) if frozen.mapping else 0
        self.verdict = Verdict(frozen.capped, warmup.tuning.other_mode, identify(frozen), changed)
        if frozen.capped:
            self._warn(
                f"sits at max_evals={self._budget + 1}, so its draws may be strongly "
                "correlated. Raise max_evals, draw more, or reparameterise the model."
            )
        if self.verdict.other_mode:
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
