"""The step for posteriors that lie close to a manifold."""

from collections.abc import Mapping, Sequence
from functools import partial

from numpy.typing import ArrayLike
from pymc import Model
from pymc.util import RandomGenerator
from pytensor.graph.basic import Variable

from pymc_hug.api import arguments
from pymc_hug.api.step import HugStep
from pymc_hug.model.constraints import residuals
from pymc_hug.model.initial import Point


class ManifoldHug(HugStep):
    """Hug along the level sets of a few sharp constraints, and Hop across them.

    Each move is accepted on the model's own log-density, so a poor choice of constraints
    costs speed and not correctness. It does not jump between disconnected pieces of a
    manifold. Arguments that are not listed are those of `HugHop`.

    Parameters
    ----------
    constraints : list of variables, optional
        Observed Normal, LogNormal or StudentT variables, or tensors of the model's variables
        that a ``pm.Potential`` holds nearly constant. By default, every such observed variable
        that depends on `vars`. There may be any number of them.
    rank : str, int or array
        How many combinations of the constraints to follow. ``"auto"`` lets warm-up find those
        that are thin; if none or all are, the step does what `HugHop` would. A matrix, such as
        `tuned` returns, has one combination in each row.
    order : str or int
        2, 4 or ``"auto"``. A step of order 4 takes ten evaluations, and pays on the thinnest
        posteriors. With a fixed `step_size`, ``"auto"`` is 2.
    n_bounces : int, optional
        The steps in a Hug, at either order.
    hop_scale : float, optional
        The Hop's spread in noise deviations. One proposes the constraints afresh.
    hop_ratio : float, optional
        The Hop's spread along the manifold, as a share of its spread across.
    n_leaps : int, optional
        Random-walk moves in a cycle, to enter and leave regions where the constraints are flat.
    noise : array of shape (2, rank), optional
        The centre and deviation of each combination, which the Hop proposes from. Those of an
        observed Normal's standardised residual are 0 and 1; others are tuned.
    reparameterize : str or dict
        As for `HugHop`, but used only if the posterior turns out to be a blob.
    metric : str, array or dict
        As for `HugHop`, but fitted to the spread of the draws alone.
    max_evals : int
        The most Jacobian evaluations in one draw.
    surrogate : optional
        Not used. It is accepted so that the settings of a `HugHop` can be passed whole.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=ManifoldHug(constraints=[y]))
    """

    name = "manifold_hug"
    _tuned_names = (*HugStep._tuned_names, "order", "noise", "rank", "n_leaps")

    def __init__(
        self,
        vars: Sequence[Variable] | None = None,
        *,
        constraints: Variable | Sequence[Variable] | None = None,
        rank: str | int | ArrayLike = "auto",
        order: int | str = "auto",
        step_size: float | None = None,
        n_bounces: int | None = None,
        hop_scale: float | None = None,
        hop_ratio: float | None = None,
        n_hops: int | None = None,
        n_leaps: int | None = None,
        n_cycles: int | None = None,
        target_accept: float | None = None,
        jitter: float = 0.2,
        metric: str | ArrayLike | Mapping[str, ArrayLike] | None = "auto",
        reparameterize: str | Mapping[str, ArrayLike] = "auto",
        noise: ArrayLike | None = None,
        squeeze: float = 0.0,
        delayed_rejection: bool | None = None,
        init: str = "auto",
        max_evals: int = 4095,
        surrogate: object = None,
        model: Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        request = arguments.request(
            step_size=step_size,
            n_bounces=n_bounces,
            hop_scale=hop_scale,
            hop_ratio=hop_ratio,
            n_hops=n_hops,
            n_cycles=n_cycles,
            target_accept=target_accept,
            jitter=jitter,
            squeeze=squeeze,
            delayed_rejection=delayed_rejection,
            metric=metric,
            init=init,
            max_evals=max_evals,
            reparameterize=reparameterize,
            rank=rank,
            n_leaps=n_leaps,
            order=order,
            noise=noise,
        )
        # Settings from version 0.1 have a noise for the Normal variables alone, and no rank.
        normal_only = request.noise is not None and isinstance(request.rank, str)
        find = partial(residuals, constraints=constraints, normal_only=normal_only)
        self._set_up(vars, request, find, model, rng, initial_point, compile_kwargs)
