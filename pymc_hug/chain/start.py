"""From the point that a chain is given to one that it can warm up from."""

from collections.abc import Callable

import numpy as np

from pymc_hug.adaptation.landing import ManifoldError
from pymc_hug.adaptation.regimes import regime_of
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.starts import disperse, find_support
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.warmup import Walker, Warmup
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import CALLS, HOLES


def start(
    name: str,
    request: Request,
    complete: Callable[[Array], Request],
    target: Target,
    x: Array,
    rng: np.random.Generator,
    tune: bool,
) -> tuple[Position, Warmup]:
    """Refuse a hopeless start, and disperse if there is an approach to come.

    `complete` gives the request for the model's output, once the size of that is known.
    """
    target.lens.use(target.handle, request.mapping)
    x = target.lens.inwards(x) if request.mapping else x
    values, handle, free = target.evaluate(x), target.handle, request.init == "auto"
    # New data can cost the first chain a call that only learns the output's length. Left on the
    # count, it would make that chain differ between serial and parallel runs.
    handle[CALLS : HOLES + 1] = 1, 0, 0
    if free and not np.isfinite(values[0]):
        x, values = find_support(target, x, rng) or (x, values)
    if not np.isfinite(values[0]):
        raise _cannot_start(name, target, x, values, bool(request.mapping))
    # The Hop's direction is part of the state, so it too starts from its own law.
    position = Position(x.copy(), values, rng.choice(np.array([-1.0, 1.0]), size=1))
    request, regime = complete(values), regime_of(position)
    movable = np.isfinite(values).all() and regime.can_leave(position)
    # With no tuning, a chain that could not leave its start spends one draw on finding another.
    if roaming := free and (tune or not movable or regime.is_far(handle, position, request)):
        disperse(handle, position, rng, max(1, request.budget // 2))
    if not np.isfinite(values).all():
        raise _cannot_start(name, target, x, values, bool(request.mapping))
    if not (roaming or movable):
        raise ManifoldError(
            "The constraints' Jacobian is rank-deficient at the initial point, so no move can "
            'leave it. Give other initvals, or use init="auto".'
        )
    request = request if roaming else request._replace(init="none")
    return position, Warmup(request, regime, Walker(target, position, rng), x)


def _cannot_start(name: str, target: Target, x: Array, values: Array, mapped: bool) -> ValueError:
    x = target.lens.outwards(x[None], x[:1])[0][0] if mapped else x
    return ValueError(
        f"{name} cannot start, because {target.fault(x, values)} at the initial point. Give other "
        "initvals, or look into it with model.debug()."
    )
