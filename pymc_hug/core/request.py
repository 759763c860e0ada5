"""What the user has fixed. Warm-up decides the rest."""

from typing import NamedTuple

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.metric import Metric, diagonal


class FixedSurrogate(NamedTuple):
    """A surrogate's centre, and the settings of its arcs and block updates."""

    centre: Array
    n_arcs: int
    arc: float
    nu: float
    short_share: float
    gradient_share: float
    n_blocks: int
    block_arc: float
    apart_share: float


class Request(NamedTuple):
    """Checked settings, in which None means "tune it"."""

    step_size: float | None
    n_bounces: int | None
    hop_scale: float | None
    hop_ratio: float | None
    n_hops: int | None
    n_cycles: int | None
    target_accept: float | None
    jitter: float
    squeeze: float
    order: int | None
    metric: Metric | str
    reparameterize: Bijector | str
    rank: Array | int | str
    noise: Array | None
    n_leaps: int | None
    init: str
    budget: int  # evaluations per draw, less one that is kept for reloading the point
    bijector_variables: list[tuple[str, int]] | None = None  # those that a given one is for
    draw_cost: float = 0.0  # the nanoseconds of a draw that more cycles do not add to
    delayed_rejection: bool | None = None
    surrogate: FixedSurrogate | bool | None = None
    links: Array | None = None  # of a banded mass matrix that came with the metric

    @property
    def metric_kind(self) -> str | None:
        """The kind of metric to fit, unless one was given."""
        return self.metric if isinstance(self.metric, str) else None

    @property
    def bijector(self) -> Bijector | None:
        """The bijector that was given."""
        return self.reparameterize if isinstance(self.reparameterize, Bijector) else None

    @property
    def pinned(self) -> bool:
        """Whether a setting refers to the model's own coordinates and to all its constraints."""
        fixed = not self.metric_kind or self.metric == "identity" or self.noise is not None
        return bool(fixed or self.step_size or self.init == "none")

    @property
    def fixed_surrogate(self) -> FixedSurrogate | None:
        return self.surrogate if isinstance(self.surrogate, FixedSurrogate) else None

    @property
    def fixes_moves(self) -> bool:
        """Whether any size or number of Hug's or Hop's is given."""
        sizes = (self.step_size, self.hop_scale, self.hop_ratio)
        return any(
            each is not None for each in (*sizes, self.n_bounces, self.n_hops, self.n_cycles)
        )

    @property
    def fits_surrogate(self) -> bool:
        """Whether warm-up is to fit one. By default only `HugHop` does, with nothing fixed."""
        if self.surrogate is not None:
            return self.surrogate is True
        is_hughop = self.n_leaps == 0 and isinstance(self.rank, int) and self.rank == 0
        return is_hughop and not self.fixes_moves and self.metric_kind not in (None, "identity")

    @property
    def needs_no_gradient(self) -> bool:
        if fixed := self.fixed_surrogate:
            return fixed.gradient_share == 0
        return self.fits_surrogate and not self.fixes_moves

    @property
    def is_open(self) -> bool:
        """Whether warm-up has a step size or a metric to find."""
        return bool(self.metric_kind or not self.step_size)

    def first_metric(self, d: int) -> Metric:
        return self.metric if isinstance(self.metric, Metric) else diagonal(np.ones(d))
