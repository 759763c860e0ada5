"""A posterior, as much as a chain needs to know of it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from pymc_hug.core import costs
from pymc_hug.core.arrays import Array, Indices, Mask
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.projection import NOTHING, Projection
from pymc_hug.core.stages import Stages, stages_of
from pymc_hug.core.state import Position


class Hierarchy(Protocol):
    """What a model's graph shows of its form."""

    scales: Mask  # the coordinates that the laws of the others depend on

    def covered(self) -> Mask:
        """The coordinates whose width its bijectors make follow the scales."""

    @property
    def needs_slopes(self) -> bool:
        """Whether a fit evaluates the model at each row that it is given."""

    def bijectors(self, x: Array, gradients: Array, most_entries: float) -> list[Bijector]:
        """Rivals that suit these draws. None has a factor with more than `most_entries`."""


class DiscreteVariable(Protocol):
    """What is known of a discrete variable before any draw."""

    @property
    def name(self) -> str: ...

    @property
    def piece(self) -> slice:
        """The variable's place among the entries of all discrete variables."""

    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...

    @property
    def is_gibbs(self) -> bool: ...

    @property
    def is_shared(self) -> Mask:
        """For each of its terms, whether that has several discrete entries."""

    def by_entry(self, terms: Array) -> Array:
        """For each entry, the sum of those of the `terms` that it is in."""


class Sweeps(Protocol):
    """The moves of a target's discrete variables. `x` is in the model's coordinates."""

    swept: Mask  # for each entry, whether it is not summed out
    inputs: Indices  # the address from which the model reads it, or zero
    bounds: Array  # its least and its greatest value, in two rows
    power: Array  # one number, to which sweeps raise the density

    @property
    def plans(self) -> Sequence[DiscreteVariable]: ...

    def load(self, position: Position) -> None:
        """Show the model's function the discrete variables."""

    def prepare(self, position: Position, rng: np.random.Generator, tune: bool) -> None:
        """Give the sweeps this chain's state. Call it before any kernel that sweeps."""

    def sweep(self, handle: Indices, position: Position) -> bool: ...

    def leave_out_joint_changes(self) -> None: ...

    def holding(self, position: Position, entries: Indices) -> AbstractContextManager[None]:
        """Meanwhile, sweeps leave these entries at the values that they have."""

    def repair(
        self,
        handle: Indices,
        position: Position,
        x: Array,
        rng: np.random.Generator,
        sweeps: int,
        settle: bool = False,
    ) -> list[str]:
        """Leave any values of zero probability at `x`. Returns the variables that could not."""

    def terms(self, x: Array, z: Array) -> list[Array]:
        """The terms of the log-density that each variable is in."""


class Facts(Protocol):
    """What is true of a model in any coordinates. Points are in the model's own."""

    periods: Array  # for each coordinate, the shift that changes nothing, or zero
    owners: Indices  # and the number of its variable
    dependent: Mask  # whether its prior depends on other coordinates
    conditional: Mask  # and whether on a variable that is discrete, or another step's
    noise_scales: Indices  # the coordinates that set the noise of the constraints alone
    standardised: bool  # Each constraint is a residual over its scale,
    gaussian: bool  # and that is a standard normal.
    bounded_time: bool  # It has no open loop or user's Op, which might hang at an absurd point.
    has_gradient: bool  # Without one, the function's output has finite differences in its place.
    coarseness: float  # how much longer than in float64 a finite difference must be
    sweep_cost: float  # in nanoseconds; zero unless a discrete variable moves in every cycle
    discrete_owners: Indices  # the number of each discrete entry's variable

    def cost(self) -> float:
        """About the nanoseconds of an evaluation."""

    def value_cost(self) -> float:
        """The same for ℓ alone."""

    def hierarchy(self) -> Hierarchy: ...

    def is_plausible(self, x: Array, references: Sequence[Array]) -> bool:
        """Whether a search may evaluate the model at `x`, as it has at the `references`."""

    def canonical(self, x: Array) -> Array:
        """One choice among the points that stand for the same draw as `x`."""

    def fault(self, x: Array, values: Array) -> str:
        """Say what keeps `values`, the output at `x`, from being finite."""


class Overlay(NamedTuple):
    """A compiled function that calls the model's, and changes its values."""

    address: int
    given: Indices  # what it needs to know. The first entry gets the address of the model's.
    memory: object  # which those addresses point into


class Target(Protocol):
    """A model's function, in the coordinates of a bijector and with a projection's constraints.

    It is a value: `bind` gives another and changes nothing. Those that are bound from one belong
    to one thread, and count their evaluations together. A chain is handed its target at each call,
    so that its own state holds no address.
    """

    @property
    def facts(self) -> Facts: ...

    @property
    def handle(self) -> Indices: ...

    @property
    def counters(self) -> Indices: ...

    @property
    def n_constraints(self) -> int: ...

    @property
    def is_native(self) -> bool:
        """Whether it calls no Python, so that threads can share its work."""

    @property
    def sweeper(self) -> Sweeps | None: ...

    def joint(self, rows: Array, lp: Array) -> Array:
        """The log-densities of rows of [x, z], from those with some of z summed out."""

    def unsummed(self) -> "Target":
        """The same model in its own coordinates, with no discrete variable summed out."""

    def under(self, overlay: Overlay) -> "Target":
        """The same model in its own coordinates, changed by an `overlay` that bindings keep."""

    def twin(self) -> "Target":
        """The same model and data in its own coordinates, for another thread."""

    def bind(
        self,
        projection: Projection = NOTHING,
        bijector: Bijector | None = None,
        evaluations: int = 0,
    ) -> "Target":
        """The same model, with these in place of any that this target has.

        A frozen kernel gives its `evaluations` in a draw, which may repay linking the bijector.
        """

    def evaluate(self, x: Array) -> Array:
        """The function's output, or one NaN if it raised."""

    def to_model(self, u: Array, lp: Array) -> tuple[Array, Array]:
        """Rows of u and their log-densities, as the model has them."""

    def from_model(self, x: Array) -> Array: ...

    def guard(self) -> AbstractContextManager[object]:
        """Surround each kernel call with this, so that Ctrl-C gets through a callback."""


def held_stages(facts: Facts, bijector: Bijector | None) -> Stages | None:
    """The bijector's stages, if the first is dear enough to be worth holding its inputs."""
    if not ((found := stages_of(bijector)) and facts.bounded_time):  # Block updates go very far.
        return None
    rest = found.moving_cost + facts.cost() + costs.in_kernel(facts.owners.size, 0)
    return found if 2 * found.held_cost > rest or not found.held.size else None


def evaluation_cost(facts: Facts, bijector: Bijector | None, n_directions: int) -> float:
    """About the nanoseconds of an evaluation inside a kernel, with its share of block updates."""
    if held := held_stages(facts, bijector):
        transform = held.moving_cost + costs.HELD_SHARE * held.held_cost * bool(held.held.size)
    else:
        transform = bijector.forward.cost() if bijector else 0
    return facts.cost() + costs.in_kernel(facts.owners.size, n_directions) + transform


def arc_cost(facts: Facts, bijector: Bijector | None, n_directions: int) -> float:
    """The same for ℓ alone, which goes through the metric and the bijector only one way."""
    rest = evaluation_cost(facts, bijector, n_directions) - facts.cost()
    if (held := held_stages(facts, bijector)) and held.held.size:
        rest += (1 - costs.HELD_SHARE) * held.held_cost
    return facts.value_cost() + rest / 2 + costs.ARC + costs.PER_COORDINATE * facts.owners.size
