"""From the point that a chain is given to one that it can warm up from."""

import numpy as np

from pymc_hug.adaptation import views
from pymc_hug.adaptation.regimes import regime_of
from pymc_hug.adaptation.request import Request
from pymc_hug.adaptation.starts import disperse, find_support
from pymc_hug.adaptation.target import Target
from pymc_hug.adaptation.warmup import Walker, Warmup
from pymc_hug.kernels.cycles import Position
from pymc_hug.kernels.jit import Array


def start(
    name: str, request: Request, target: Target, x: Array, rng: np.random.Generator, tune: bool
) -> tuple[Position, Warmup]:
    """Refuse a hopeless start, and disperse if there is an approach to come."""
    handle, free = target.handle, request.init == "auto"
    target.follow(views.NOTHING)
    target.lens.use(handle, request.mapping)
    x = target.lens.inwards(x) if request.mapping else x
    values = target.evaluate(x)
    if free and not np.isfinite(values[0]):
        x, values = find_support(target, x, rng) or (x, values)
    if np.isfinite(values[0]):
        # The Hop's direction is part of the state, so it too starts from its own law.
        position = Position(x.copy(), values, rng.choice(np.array([-1.0, 1.0]), size=1))
        regime = regime_of(request, target, x)
        # With no tuning, a chain that could not leave its start spends one draw on finding another.
        if roaming := free and (tune or not np.isfinite(values).all() or regime.is_far(target, x)):
            target.follow(views.NOTHING)
            disperse(handle, position, rng, max(1, request.budget // 2))
    if not np.isfinite(values).all():
        x = target.lens.outwards(x[None], x[:1])[0][0] if request.mapping else x
        raise ValueError(
            f"{name} cannot start, because {target.fault(x, values)} at the initial point. Give "
            "other initvals, or look into it with model.debug()."
        )
    request = request if roaming else request._replace(init="none")
    return position, Warmup(request, regime, Walker(target, position, rng), x)
