"""The settings that differ between a free posterior and one that is thin about a manifold."""

import math
from typing import NamedTuple

QUARTER_TURN = 1.9  # the duration that takes a standard normal to an independent point
LARGEST_STEP = 2.0  # One bounce of this length is a quarter turn, and is always accepted.


class Regime(NamedTuple):
    """The targets of tuning for one kind of posterior. Lengths are in its deviations."""

    acceptance: float  # that Hugs aim at
    largest_step: dict[int, float]  # by order
    first_duration: float  # of a trajectory
    least_duration: float  # A trial sees one cycle ahead, so it overrates short ones.
    share: float  # cycles in a draw, over the slowest autocorrelation time
    least_warm_up: int  # the end of a window, in draws


FREE = Regime(0.8, {2: LARGEST_STEP, 4: LARGEST_STEP}, QUARTER_TURN, 1.2, 0.42, 240)
# A longer kick is accepted on average, but sticks in tails. Those mix more slowly than the bulk
# along a manifold, and a metric from draws alone takes longer to learn.
THIN = Regime(0.75, {2: 1.0, 4: 3.0}, 3.0, 1.8, 0.6, 475)
# Discrete variables that move in turn with the rest may mix slowly, which short windows understate.
SWEPT = FREE._replace(least_warm_up=THIN.least_warm_up)
# A field has thousands of coordinates, and a short warm-up does not find the slowest.
FIELD_SHARE = 0.5
# Arcs alone stick in some places, which a mean autocorrelation understates.
GRADIENT_FREE = FREE._replace(share=0.8)

HOP_ACCEPTANCE = 0.45  # near the best rate for a random walk in one dimension, which ℓ is
HOP_RATIO = 0.5  # halfway between a Hop along the gradient and an isotropic one
_HOPS_PER_BOUNCE = 0.65  # which lets ℓ mix about as fast as the slowest coordinate
_HOPS_FOR_A_SCALE = 8  # Hops in a cycle, for a scale of the noise.
_FIRST_HOP = 1.6  # A Hop's first scale, over √d, which is how ℓ spreads.
_LARGEST_PERIODIC_HOP = 4.0  # The limit on it where a coordinate is periodic, also over √d.


def most_degrees_of_freedom(d: int) -> float:
    """The surrogate's lightest tails. With these, its ℓ spreads a little more than a Gaussian's."""
    return max(8.0, 4.0 * d)


def first_hop_scale(thin: bool, d: int) -> float:
    return 1.0 if thin else _FIRST_HOP * math.sqrt(d)


def largest_hop_scale(thin: bool, d: int, periodic: bool, may_hang: bool) -> float:
    """The limit on a tuned `hop_scale`.

    Beside a thin manifold, a scale of one already proposes the constraints afresh. Round a circle,
    Hops of any length are accepted, so the scale would grow for ever.

    A model that `may_hang` at an absurd point gets Hops of about one deviation.
    """
    if may_hang and not thin:
        return math.sqrt(d)
    return 1.0 if thin else _LARGEST_PERIODIC_HOP * math.sqrt(d) if periodic else math.inf


def n_hops(thin: bool, n_midpoints: int, n_noise_scales: int) -> int:
    if not thin:
        return max(1, round(_HOPS_PER_BOUNCE * n_midpoints))
    # A Gauss-Newton Hop renews the constraints in one go, so two are enough. An unknown noise
    # takes a walk of them, each followed by a random-walk move in its scale.
    return 2 + _HOPS_FOR_A_SCALE * n_noise_scales
