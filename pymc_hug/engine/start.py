"""From the point that a chain is given to one that it can warm up from."""

import numpy as np

from pymc_hug.adaptation.initialisers import Start
from pymc_hug.adaptation.initialisers.dispersal import disperse, disperse_discrete, find_support
from pymc_hug.adaptation.warmup import Warmup, WarmupContext
from pymc_hug.constraints.projected_model import projected_model
from pymc_hug.core.arrays import Array
from pymc_hug.core.request import Request
from pymc_hug.core.state import VALUES, Position
from pymc_hug.core.target import Target
from pymc_hug.engine.chain import Chain
from pymc_hug.engine.snapshot import Snapshot

_REPAIRS = 2000  # The most sweeps in search of discrete values that are possible.
_REPAIRS_OF_DISPERSAL = 200  # The same, for a start that we have dispersed.


def new_chain(
    name: str, request: Request, target: Target, start: Start, rng: np.random.Generator, tune: bool
) -> Chain:
    """Refuse a hopeless start. Before an initialiser, disperse all that the user has not given."""
    bound = target.bind(bijector=request.bijector)
    free = request.init == "auto"
    x = bound.from_model(start.x)
    discrete = np.array([start.z, np.ones_like(start.z)])
    impossible = _repair(bound, x, discrete, rng, free)
    values = bound.evaluate(x)
    if free and not np.isfinite(values[0]):
        x, values = find_support(bound, x, rng) or (x, values)
        impossible = impossible and _repair(bound, x, discrete, rng, free)
        values = bound.evaluate(x) if target.sweeper else values
    (origin,), lp = bound.to_model(x[None], values[:1])
    if np.isfinite(values[0]):
        # The Hop's direction is part of the state, so it too starts from its own law.
        direction = rng.choice(np.array([-1.0, 1.0]), size=1)
        position = Position(x.copy(), values.copy(), direction, discrete)
        constraints = projected_model(request, target, x)
        usable = np.isfinite(values).all()
        start = start._replace(x=origin, given=start.given & usable)
        # With no tuning, a chain that could not leave its start spends one draw on finding another.
        roaming = free and (tune or not usable or (constraints and constraints.is_far(target, x)))
        if roaming and not start.given.all():
            disperse(bound.handle, position, rng, max(1, request.budget // 2), ~start.given)
        if roaming and not (start.z_given or impossible):
            _disperse_discrete(bound, position, rng)
        values = position.values
    if impossible:
        raise ValueError(
            f"{name} cannot start, because it found no values of {impossible} that have any "
            "probability. Give initvals for them, or check that the data are possible."
        )
    if not np.isfinite(values).all():
        origin = np.append(origin, discrete[VALUES])
        raise ValueError(
            f"{name} cannot start, because {target.facts.fault(origin, values)} at the initial "
            "point. Give other initvals, or look into it with model.debug()."
        )
    request = request if roaming else request._replace(init="none")
    warmup = Warmup(request, constraints, start, WarmupContext(target, position, rng))
    warmup.modes.see(origin[None], lp)
    return Chain(position, warmup)


def chain_from(
    guess: Snapshot, request: Request, target: Target, rng: np.random.Generator
) -> Chain | None:
    """One whose warm-up begins with the position and the tuning of a chain on a similar posterior.

    It is None if that position is impossible here.
    """
    position = guess.position.copy()
    kernel, bijector, *_ = guess.frozen
    if target.sweeper:
        target.sweeper.load(position)
    bound = target.bind(bijector=bijector)
    position.values = bound.evaluate(position.x)
    if not np.isfinite(position.values).all():
        return None
    (x,), _ = bound.to_model(position.x[None], position.values[:1])
    start = Start(x.copy(), np.ones(x.size, bool), position.discrete[VALUES].copy())
    context = WarmupContext(target, position, rng)
    warmup = Warmup(request._replace(init="none"), None, start, context)
    centre = position.x.copy() if kernel.centre is None else kernel.centre
    warmup.assume(kernel.metric, centre, kernel.settings.step_size, bijector)
    return Chain(position, warmup)


def _repair(
    target: Target, x: Array, discrete: Array, rng: np.random.Generator, free: bool
) -> list[str]:
    """The names of the discrete variables whose values are impossible at `x`.

    If `free`, it first tries to move `discrete` to values that are possible.
    """
    if not target.sweeper:
        return []
    position = Position(x.copy(), np.empty(1 + x.size), np.ones(1), discrete)
    target.sweeper.load(position)
    if not free:
        return []
    in_model = target.to_model(x[None], x[:1])[0][0]
    found = target.sweeper.repair(target.handle, position, in_model, rng, _REPAIRS, settle=True)
    target.counters[:] = 0  # It belongs to no draw.
    return found


def _disperse_discrete(target: Target, position: Position, rng: np.random.Generator) -> None:
    """Chains that start at the same values would agree even if they could never leave them."""
    if not (sweeper := target.sweeper):
        return
    trial = position.copy()
    counters = target.counters.copy()
    disperse_discrete(sweeper, trial, rng)
    in_model = target.to_model(trial.x[None], trial.x[:1])[0][0]
    impossible = sweeper.repair(
        target.handle, trial, in_model, rng, _REPAIRS_OF_DISPERSAL, settle=True
    )
    target.counters[:] = counters
    if not impossible and np.isfinite(values := target.evaluate(trial.x)).all():
        position.values[:], position.discrete[:] = values, trial.discrete
    sweeper.load(position)
