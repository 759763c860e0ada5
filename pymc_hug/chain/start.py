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
    name: str,
    request: Request,
    target: Target,
    x: Array,
    given: Array,
    rng: np.random.Generator,
    tune: bool,
) -> tuple[Position, Warmup]:
    """Refuse a hopeless start. Before an approach, disperse all but the `given` coordinates."""
    handle, free = target.handle, request.init == "auto"
    target.follow(views.NOTHING)
    target.lens.use(handle, request.mapping)
    x = target.lens.inwards(x) if request.mapping else x
    values = target.evaluate(x)
    if free and not np.isfinite(values[0]):
        x, values = find_support(target, x, rng) or (x, values)
    origin, lp = x[None], values[:1]
    if request.mapping:
        origin, lp = target.lens.outwards(origin, lp)
    if np.isfinite(values[0]):
        # The Hop's direction is part of the state, so it too starts from its own law.
        position = Position(x.copy(), values.copy(), rng.choice(np.array([-1.0, 1.0]), size=1))
        regime, usable = regime_of(request, target, x), np.isfinite(values).all()
        given = given & usable
        # With no tuning, a chain that could not leave its start spends one draw on finding another.
        roaming = free and (tune or not usable or regime.is_far(target, x))
        if roaming and not given.all():
            target.follow(views.NOTHING)
            disperse(handle, position, rng, max(1, request.budget // 2), ~given)
        values = position.values
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} cannot start, because {target.fault(origin[0], values)} at the initial point. "
            "Give other initvals, or look into it with model.debug()."
        )
    request = request if roaming else request._replace(init="none")
    warmup = Warmup(request, regime, Walker(target, position, rng), origin[0], given)
    warmup.see(origin, lp)
    return position, warmup
