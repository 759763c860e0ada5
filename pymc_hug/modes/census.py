"""Which sketches are modes of their own, and which of those have mass."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_hug.core.arrays import Array, Mask
from pymc_hug.engine.mixture import values_at
from pymc_hug.model.constrained import Constrained
from pymc_hug.modes.effort import Effort
from pymc_hug.modes.search import piloted
from pymc_hug.modes.sketches import Sketch, row_of
from pymc_hug.modes.tuning import Charted, Failure, charted, most_mass, wander

MOST_MODES = 64
NEGLIGIBLE = 12.0  # the log of a ratio of masses
_DOUBTFUL = 30.0  # A sketch that seems so much lighter, but may not be, gets a brief warm-up first.
_SECONDS = 4.0  # for tuning, or so many times what the dearest mode has taken:
_TIMES = 5.0
_FAR = 50.0  # A law that is this much lower at a mode is of one that its chains will not stray to.
_MANY = 3  # From so many modes on, each is tuned by two chains and not by four.
_SAME = 0.25  # A mode that explains this share of another's draws is the same one.
_LEG = 24  # draws of a chain that looks for a way from a sketch to a known mode
_MOST_LEGS = 8  # It makes so many once a mode has been tuned twice, which shows that it is long.
_ROUNDING = 1e-7  # of ℓ, under a symmetry
_ERRORS = 4.0  # standard errors, by which a mass may be greater than its estimate


class Census:
    """The modes that have been tuned so far, and what became of the other sketches.

    Attributes
    ----------
    copies
        Sketches that are a known mode with its labels in another order.
    unweighed
        Those that may have mass, but that there was no time for or whose chains did not mix.
    has_hopped
        Whether the chains of any have shown that there are several modes, by hopping between them.
    """

    def __init__(self, constrained: Constrained, effort: Effort) -> None:
        self._constrained = constrained
        self._effort = effort
        self.modes = list[Charted]()
        self.negligible = list[Sketch]()
        self.copies = list[Sketch]()
        self.unweighed = list[Sketch]()
        self.has_hopped = False
        self._discarded = list[float]()  # the most that the log of each negligible mass may be
        self._costs = list[float]()
        self._skips_copies = True
        self._legs = 1

    @property
    def weighty(self) -> list[Charted]:
        """The modes that may have mass, with the heaviest first."""
        modes = sorted(self.modes, key=lambda each: -each.estimate.log_mass)
        return [each for each in modes if _most_over(each, modes[0]) > -NEGLIGIBLE]

    @property
    def discarded_mass(self) -> float:
        """About the most that the modes which were found and left out could have."""
        best, *_ = weighty = self.weighty
        logs = [each - best.estimate.log_mass for each in self._discarded]
        logs += [_most_over(m, best) for m in self.modes if not any(m is w for w in weighty)]
        return float(np.exp(np.minimum(logs, 0.0)).sum())

    @property
    def is_spent(self) -> bool:
        allowed = max(1e9 * _SECONDS, _TIMES * max(self._costs, default=0.0))
        is_full = len(self.modes) >= MOST_MODES
        return is_full or sum(self._costs) > self._effort.thoroughness * allowed

    def explains(self, rows: Array, lp: Array) -> Mask:
        """Whether each row is in what has been looked at, or has too little density to matter."""
        known = ~np.isfinite(lp)
        sketches = [*self.negligible, *self.copies, *self.unweighed]
        for cover in [each.cover for each in self.modes] + [each.cover for each in sketches]:
            if not known.all():
                known[~known] = cover.explains(rows[~known], lp[~known])
        return known

    def consider(self, sketches: Sequence[Sketch]) -> None:
        """Tune each that is new and may have mass, from the heaviest down."""
        ordered = sorted(sketches, key=lambda each: -each.extent.log_mass)
        for sketch in ordered:
            if self.modes:
                best = self.weighty[0]
                if known := self._mode_of(sketch.rows, sketch.lp, 0.5):
                    known.sketch.finds += sketch.finds
                    continue
                if (most := sketch.extent.most_over(best.extent)) < -NEGLIGIBLE:
                    self._discard(sketch, most)
                    continue
                if self._skips_copies and self.relabelled(sketch.rows[-1]) is not None:
                    self.copies.append(sketch)
                    continue
                if not sketch.is_gaussian and (known := self._reached_from(sketch)):
                    known.sketch.finds += sketch.finds
                    continue
                if sketch.extent.log_mass < best.extent.log_mass - _DOUBTFUL and not self.is_spent:
                    most = most_mass(sketch, self._effort) - best.estimate.log_mass
                    if most < -NEGLIGIBLE:
                        self._discard(sketch, most)
                        continue
            if self.is_spent or self.unweighed:
                self.unweighed.append(sketch)
            else:
                self.tune(sketch, ordered)
        if self.copies and len(self.weighty) > 1:  # Modes may differ in how many copies they have.
            self._skips_copies = False
            copies, self.copies = self.copies, []
            self.consider(copies)

    def _discard(self, sketch: Sketch, most_over_best: float) -> None:
        self.negligible.append(sketch)
        self._discarded.append(most_over_best + self.weighty[0].estimate.log_mass)

    def tune(self, sketch: Sketch, others: Sequence[Sketch] = ()) -> None:
        """Add a sketch's mode, unless it turns out to be a known one."""
        level = sketch.extent.log_mass - NEGLIGIBLE
        every = list(dict.fromkeys([*(each.sketch for each in self.modes), *others]))
        every = [each for each in every if each is not sketch and each.extent.log_mass > level]
        near = sketch.cover.law.laws(sketch.rows[:1])[0] - _FAR
        # Two pilots in one curved mode may look like rivals, so they count only if need be.
        rivals = [each for each in every if sketch.is_gaussian and each.is_gaussian]
        n_chains = 2 if max(len(rivals), len(self.modes)) >= _MANY else 4
        rivals = [s for s in rivals if (s.cover.law.laws(sketch.rows[:1])[0] > near).all()]
        found = charted(sketch, rivals[:MOST_MODES], n_chains, self._effort)
        if isinstance(found, Failure) and found.has_hopped:
            self.has_hopped = True
            if len(more := self._distinct([sketch, *every])[1:]) > len(rivals):
                found = charted(sketch, more[:MOST_MODES], n_chains, self._effort)
        self._costs.append(
            max(self._costs, default=0.0) if isinstance(found, Failure) else found.cost
        )
        if known := self._mode_of(found.rows, found.lp, _SAME):
            known.sketch.finds += sketch.finds
            self._legs = _MOST_LEGS
        elif isinstance(found, Failure):
            self.unweighed.append(sketch)
        else:
            self.modes.append(found)

    def _reached_from(self, sketch: Sketch) -> Charted | None:
        """The mode that a short chain with the heaviest one's kernel goes to from a sketch.

        A pilot has no bijector, so it may have stopped in the neck of a mode that is known.
        """
        row = sketch.rows[-1]
        for _ in range(self._legs):
            self._effort.watch()
            *_, row = rows = wander(row, self.weighty[0].mode, _LEG, self._effort)[-_LEG // 3 :]
            if known := self._mode_of(rows, values_at(self._effort.target, rows)[:, 0], 0.5):
                return known
            if self._legs > 1:  # Unlike Hug, a pilot can fall a long way.
                row = row_of(piloted([row], self._effort)[0][0].position)
        return None

    def _distinct(self, sketches: Sequence[Sketch]) -> list[Sketch]:
        """Those that have no row in an earlier one."""
        kept = list[Sketch]()
        for new in sketches:
            if not any(old.cover.holds(new.rows, new.lp).any() for old in kept):
                kept.append(new)
        return kept

    def _mode_of(self, rows: Array, lp: Array, share: float) -> Charted | None:
        """The first mode that holds this share of some rows."""
        return next((m for m in self.modes if m.cover.holds(rows, lp).mean() > share), None)

    def relabelled(self, row: Array) -> Array | None:
        """The row with its labels in the order of the heaviest mode, if that puts it in there."""
        target = self._effort.target
        best = self.weighty[0]
        (lp,) = values_at(target, row[None])
        for image in self._constrained.relabelled(row, best.rows[np.argmax(best.lp)]):
            is_symmetry = np.isclose(values_at(target, image[None]), lp, _ROUNDING, _ROUNDING).all()
            if is_symmetry and best.cover.holds(image[None], lp).all():
                return image
        return None


def _most_over(mode: Charted, best: Charted) -> float:
    error = math.hypot(mode.estimate.standard_error, best.estimate.standard_error)
    return mode.estimate.log_mass - best.estimate.log_mass + _ERRORS * min(error, 1.0)
