"""The constraints that one chain follows, and the first choice of them."""

import numpy as np
from scipy import sparse

from pymc_hug.adaptation import noise as noises
from pymc_hug.adaptation import survey, views
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.survey import Damped, Linear, Matrix
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.views import View
from pymc_hug.kernels.jit import Array

_WIDTH_OF_X = 0.3  # A coordinate far from zero probably has room in proportion.


class Following:
    """The model's constraints as one chain knows them.

    Attributes
    ----------
    m
        The number of constraints.
    whole
        The view of them all, if it is affordable.
    noise
        The centre and deviation of each.
    open
        Whether warm-up may choose among combinations.
    """

    def __init__(self, request: Request, target: Target, x: Array, m: int) -> None:
        self.m, self._request, rank = m, request, request.rank
        if isinstance(rank, np.ndarray) and np.array_equal(rank, np.eye(m)):
            rank = m
        self._given = rank if isinstance(rank, np.ndarray) else None
        self._count = rank if isinstance(rank, int) else None
        correlated = request.metric_kind or request.first_metric(x.size).stretch.size
        dense_rows = request.metric_kind not in ("auto", "diag") and bool(correlated)
        self.whole = survey.whole_view(target, x, m, dense_rows)
        self.is_sparse = bool(self.whole and self.whole.entries.size < m * x.size)
        self._every = bool(self.whole) and (isinstance(rank, str) or self._count == m)
        self.open = isinstance(rank, str) and not request.pinned
        self.noise = np.array([np.zeros(m), np.ones(m)])

    def linearise(self, target: Target, x: Array, scale: Array) -> Linear | None:
        return survey.linearise(target, self.whole, self.m, x, scale)

    def cost(self, d: int) -> int:
        """The evaluations that `linearise` takes."""
        return 1 if self.whole else 1 + d

    def probe(self, target: Target, x: Array, here: Linear, scale: Array) -> None:
        """Estimate the noise, unless it is known."""
        given = self._request.noise
        if given is not None and self._every:
            self.noise = given
        elif not target.standardised:
            beside = self.linearise(target, x + noises.probe_step(here, scale), scale)
            self.noise = noises.estimate(here, beside, scale)

    def whitened(self, here: Linear, scale: Array) -> Matrix:
        """J in noise deviations for each unit of `scale`."""
        return survey.scaled(here.jacobian, 1 / self.noise[1], scale)

    def pull(self, here: Linear, scale: Array) -> Array:
        """About how many deviations each constraint is off by, as far as a step could mend it."""
        return Damped(self.whitened(here, scale), 1.0).multipliers(here.gradient * scale)

    def widened(self, here: Linear, x: Array, scale: Array) -> Array:
        """A guess at the spread along the manifold, from a `scale` that shows the width across.

        Draws soon narrow a scale that is too wide, but take long to widen one.
        """
        held = survey.lengths(self.whitened(here, scale), 0) > 0.05
        room = 1.0 if self.is_sparse else np.maximum(1.0, _WIDTH_OF_X * np.abs(x))
        return np.maximum(scale, held * room)

    def everything(self) -> tuple[View, Array]:
        """The `whole` view and its noise."""
        assert self.whole
        return self.whole, self.noise[:, self.whole.rows()]

    def combined(self, rows: Array, d: int) -> tuple[View, Array]:
        """The view and the noise of orthonormal combinations of the standardised constraints."""
        if len(rows) == self.m and self.whole:
            return self.everything()
        rows = rows / self.noise[1]
        return views.combinations(rows, d), np.array([rows @ self.noise[0], np.ones(len(rows))])

    def choose(self, here: Linear, scale: Array) -> tuple[View, Array, float]:
        """The view to begin with, its noise, and the sharpness of the sharpest direction."""
        d, jacobian = scale.size, self.whitened(here, scale)
        sizes = survey.lengths(jacobian, 1)
        sharpness = float(sizes.max() if sparse.issparse(jacobian) else np.linalg.norm(jacobian, 2))
        if self._given is not None:
            rows = self._given.reshape(-1, self.m)
            spread = np.linalg.norm(rows * self.noise[1], axis=1)
            view, noise = views.combinations(rows, d), np.array([rows @ self.noise[0], spread])
        elif self._every and (self.is_sparse or not self.open):
            view, noise = self.everything()
        else:
            rows, count = survey.leading([jacobian])
            if self._count is not None:
                count = self._count
            elif count < d and self.m < d:
                count = max(count, 1)  # This may be a flat spot. Draws will tell.
            elif count == d:
                count = 0
            view, noise = self.combined(rows[:count], d)
        given = self._request.noise
        if given is not None and view.combined:
            noise = given
        return view, noise, sharpness
