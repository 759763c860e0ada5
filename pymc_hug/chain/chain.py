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
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import CALLS, HOLES, evaluate

_STUCK = 50  # draws in a row without a move


def identify(kernel: Kernel) -> int:
    """A positive number that depends on the kernel alone, and that a float64 holds exactly."""
    digest = hashlib.sha256(repr(kernel.settings).encode())
    for array in (*kernel.metric, kernel.noise):
        digest.update(array.tobytes())
    return 1 + int(digest.hexdigest()[:12], 16)


class Chain:
    """All that is remembered between draws, but for the target and the random generator."""

    def __init__(self, name: str, position: Position, warmup: Warmup) -> None:
        self._name, self._position = name, position
        self._warmup: Warmup | None = warmup
        self._budget = warmup.tuning.request.budget
        self._owed = warmup.tuning.request.init == "auto"  # a draw of the approach, tuning or not
        self.kernel: Kernel | None = None
        self.verdict = Verdict()
        self._divergences = self._still = 0
        self._usable, self._moved = True, False

    def reload(self, target: Target, x: Array | None = None) -> None:
        """Evaluate afresh, because the target has changed or another step has moved us to `x`."""
        if x is not None:
            self._position.x[:] = x
        self._usable = evaluate(target.handle, self._position.x, self._position.values)
        self._moved = True

    def draw(
        self, target: Target, rng: np.random.Generator, tune: bool
    ) -> tuple[Array, dict[str, Any]]:
        """Make one draw, and return it with its statistics."""
        walker, before = Walker(target, self._position, rng), self._position.x.tobytes()
        if not (tune or self._owed):
            self._freeze()
        block = self._advance(walker)
        if self._warmup and self._warmup.due:
            learn([self._warmup], [walker])
        block.info[-1, N_RATES:] += target.handle[CALLS : HOLES + 1]
        target.handle[CALLS : HOLES + 1] = 0
        *rates, calls, failures, holes = block.info[0].tolist()
        info = Info._make([*rates, int(calls), int(failures), holes + (not self._usable)])
        if not tune:
            self._freeze()
            self._divergences += is_diverging(info)
            self._watch(before == self._position.x.tobytes())
        stats = statistics(
            block.values[0, 0], info, block.settings, self.verdict, self._divergences
        )
        return block.x[0], stats

    def _advance(self, walker: Walker) -> Block:
        moved, self._moved, self._owed = self._moved, False, False
        if self._warmup and self._usable:
            return self._warmup.advance(walker, moved)
        kernel = self._warmup.freeze()[0] if self._warmup else self.kernel
        assert kernel is not None
        if not self._usable:
            return cycles.at_rest(self._position, kernel.settings)
        return cycles.run(walker.target.handle, self._position, kernel, walker.rng)

    def _freeze(self) -> None:
        if (warmup := self._warmup) is None:
            return
        (self.kernel, capped), self._warmup = warmup.freeze(), None
        self.verdict = Verdict(capped, warmup.tuning.other_mode, identify(self.kernel))
        if capped:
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
