"""What the user has fixed. Warm-up decides the rest."""

from typing import NamedTuple

import numpy as np

from pymc_hug.maps.program import Map
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import Metric, diagonal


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
    reparameterize: Map | str
    noise: Array | None
    init: str
    budget: int  # evaluations per draw, less one that is kept for reloading the point

    @property
    def metric_kind(self) -> str | None:
        """The kind of metric to fit, unless one was given."""
        return self.metric if isinstance(self.metric, str) else None

    @property
    def mapping(self) -> Map | None:
        """The map that was given."""
        return self.reparameterize if isinstance(self.reparameterize, Map) else None

    def first_metric(self, d: int) -> Metric:
        return self.metric if isinstance(self.metric, Metric) else diagonal(np.ones(d))
