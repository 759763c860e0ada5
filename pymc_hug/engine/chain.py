"""One chain, through warm-up to a fixed kernel."""

import hashlib

import numpy as np

from pymc_hug.adaptation.settings import Frozen, settings_of
from pymc_hug.adaptation.warmup import Warmup, WarmupContext
from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.state import VALUES, Position
from pymc_hug.core.target import Target
from pymc_hug.engine.atlas import Atlas, Traveller
from pymc_hug.engine.statistics import Draws, WarmupSummary, is_diverging, of_kernels
from pymc_hug.kernels import cycles
from pymc_hug.kernels.moves import Info
from pymc_hug.kernels.records import Block
from pymc_hug.runtime.pointer import evaluate

_STUCK = 50  # draws in a row without a move


def identify(frozen: Frozen) -> int:
    """A positive number that depends on the kernel alone, and that a float64 holds exactly."""
    (settings, metric, manifold, centre, *_), bijector, projection, _ = frozen
    digest = hashlib.sha256(repr(settings).encode())
    arrays = [*metric, *((manifold.noise, projection.seeds, manifold.mass) if manifold else ())]
    arrays += [] if centre is None else [centre]
    for array in [*arrays, *((bijector.constants, *bijector.forward) if bijector else ())]:
        digest.update(array.tobytes())
    return 1 + int(digest.hexdigest()[:12], 16)


class Chain:
    """One chain's state between draws, apart from its target and its random generator.

    Attributes
    ----------
    complaints
        What the user should be told of this chain, until the caller takes it away.
    divergences, still
        The draws since tuning that diverged, and those since it last moved.
    atlas, mode
        The modes that it jumps between, if any, and the one whose kernel is now its `phase`.
    """

    def __init__(self, position: Position, phase: Warmup | Frozen) -> None:
        self.position = position
        self.phase = phase
        self.summary = WarmupSummary()
        self.complaints = list[str]()
        # A draw of the initialiser, tuning or not.
        self._owed = isinstance(phase, Warmup) and phase.request.init == "auto"
        self.divergences = self.still = 0
        self.atlas: Atlas | None = None
        self.mode = 0
        self._usable = True
        self._moved = False

    @property
    def is_due(self) -> bool:
        """Whether adaptation must come before the next draw."""
        return isinstance(self.phase, Warmup) and self.phase.due

    def bound(self, target: Target) -> Target:
        """The target in this chain's coordinates, and with the constraints that it follows."""
        if isinstance(phase := self.phase, Warmup):
            return target.bind(phase.tuning.projection, phase.tuning.bijector)
        return phase.bound(target)

    def where(self, target: Target) -> tuple[Array, Array]:
        """The position as a row of `Draws`, and its log-density."""
        position = self.position
        x, lp = self.bound(target).to_model(position.x[None], position.values[:1])
        rows = np.hstack([x, position.discrete[None, VALUES]])
        return rows, target.joint(rows, lp)

    def reload(self, target: Target, row: Array | None = None) -> None:
        """Evaluate afresh, because the target has changed or another step has moved us to `row`."""
        bound = self.bound(target)
        position = self.position
        before = position.values.tobytes()
        if row is not None:
            position.x[:] = bound.from_model(row[: position.x.size])
            position.discrete[VALUES] = row[position.x.size :]
        if target.sweeper:
            target.sweeper.load(position)
        self._usable = evaluate(bound.handle, position.x, position.values) or bool(target.sweeper)
        self._moved = position.values.tobytes() != before

    def advance(self, target: Target, rng: np.random.Generator, tune: bool, most: int) -> Draws:
        """Make up to `most` draws, and no more once adaptation `is_due`."""
        context = WarmupContext(target, self.position, rng)
        if not (tune or self._owed):
            self.freeze(context)
        bound = self.bound(target)
        before = self.position.x.copy()
        if target.sweeper:
            target.sweeper.prepare(self.position, rng, isinstance(self.phase, Warmup))
        block = self._block(context, bound, most)
        if block.mapped.size:
            x, lp = block.mapped[:, 1:], block.values[:, 0] - block.mapped[:, 0]
        else:
            x, lp = bound.to_model(block.x, block.values[:, 0])
        if isinstance(self.phase, Warmup):
            self.phase.modes.see(x, lp)
        if block.z.size:
            lp = target.joint(x := np.hstack([x, block.z]), lp)
        counts = np.zeros(len(x), int)
        if not tune:
            counts = self._watch(before, block.x, block.info)
            self.freeze(context)
        return Draws(x, lp, block.info.copy(), block.settings, self.summary, counts)

    def travel(
        self, traveller: Traveller, target: Target, rng: np.random.Generator, n: int
    ) -> Draws:
        """Make `n` draws with the chain's atlas."""
        modes = traveller.atlas.modes
        before = self.position.x[None], self.position.values[:1]
        (before,), _ = self.bound(target).to_model(*map(np.copy, before))
        if target.sweeper:
            target.sweeper.prepare(self.position, rng, False)
        journey = traveller.travel(self.position, self.mode, rng, n)
        self.mode = int(journey.kernels[-1])
        self.phase = modes[self.mode].frozen
        counts = self._watch(before, journey.rows[:, : before.size], journey.info)
        varying = of_kernels([each.frozen.kernel.settings for each in modes], journey.kernels) | {
            "mode": journey.modes,
            "mode_mass": np.array([each.mass for each in modes])[journey.modes],
            "jump_acceptance_rate": journey.acceptance,
        }
        lp = target.joint(journey.rows, journey.lp)
        settings = self.phase.kernel.settings
        return Draws(journey.rows, lp, journey.info, settings, self.summary, counts, varying)

    def _block(self, context: WarmupContext, bound: Target, most: int) -> Block:
        phase = self.phase
        moved = self._moved
        self._moved = False
        self._owed = False
        if self._usable and isinstance(phase, Warmup):
            return phase.advance(context, most, moved)
        if isinstance(phase, Warmup):
            settings = settings_of(phase.tuning, phase.problem(context.target))
        elif self._usable:
            return cycles.run(bound.handle, self.position, phase.kernel, context.rng, most)
        else:
            settings = phase.kernel.settings
        block = cycles.at_rest(self.position, settings)
        block.info[0, Info._fields.index("diverging")] = True
        return block

    def freeze(self, context: WarmupContext, is_surveyed: bool = False) -> None:
        """End tuning, if it has not ended. After a survey, its own suspicions are not passed on."""
        if not isinstance(warmup := self.phase, Warmup):
            return
        self.phase = frozen = warmup.freeze(context)
        changed = int(frozen.bijector.changed().sum()) if frozen.bijector else 0
        locked = warmup.locks.locked
        # A discrete value that a chain has left counts as visited, so no pilot has weighed it.
        has_left = warmup.modes.windows_apart > 1 and bool(context.target.sweeper)
        self.summary = WarmupSummary(
            frozen.capped,
            warmup.modes.found or has_left,
            identify(frozen),
            changed,
            warmup.n_uncovered(context.target),
            frozen.projection.rank,
            bool(locked),
            warmup.modes.copies or warmup.locks.has_copies,
        )
        if locked and not is_surveyed:
            self.complaints.append(
                f"cannot reach some values of {locked} that may have much of the posterior's "
                "mass. Read `diagnose`."
            )
        if frozen.capped:
            self.complaints.append(
                f"sits at max_evals={warmup.request.budget + 1}, so its draws may be strongly "
                "correlated. Raise max_evals or extend the run, and read `diagnose`."
            )
        if warmup.modes.left_behind and not is_surveyed:
            self.complaints.append(
                "passed a point during warm-up that is more probable than any near its draws, so "
                "it has probably ended in a minor mode. Read `diagnose`."
            )
        elif warmup.modes.found and not is_surveyed:
            self.complaints.append(
                "has a separate mode in its posterior that it does not visit, so its draws are "
                "incomplete. Read `diagnose`."
            )
        if error := warmup.tuning.fit_error:
            self.complaints.append(
                f"could not fit a reparameterisation, because of {error}. It may miss the neck of "
                "a hierarchy, so check the lower tail of each scale."
            )

    def _watch(self, before: Array, rows: Array, info: Array) -> Indices:
        """Complain if the chain is stuck, and return its divergences up to each of these draws."""
        if len(rows) > 1:
            changes = np.flatnonzero(np.diff(rows, axis=0, prepend=before[None]).any(axis=1))
            longest = np.diff(np.r_[-1 - self.still, changes, len(rows)]) - 1
            stuck = longest.max() >= _STUCK > self.still
            self.still = int(longest[-1])
        else:
            self.still = self.still + 1 if rows.tobytes() == before.tobytes() else 0
            stuck = self.still == _STUCK
        if stuck:
            self.complaints.append(
                f"has not moved in {_STUCK} draws. Tune for longer, or lower any step_size or "
                "hop_scale that you fixed."
            )
        counts = self.divergences + np.cumsum(is_diverging(Info(*info.T)))
        self.divergences = int(counts[-1])
        return counts
