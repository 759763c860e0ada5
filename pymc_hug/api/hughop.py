"""The step for any continuous model."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike
from pymc import Model
from pymc.util import RandomGenerator
from pytensor.graph.basic import Variable

from pymc_hug.api import arguments
from pymc_hug.api.step import HugStep
from pymc_hug.model.initial import Point


class HugHop(HugStep):
    """Hug along the level sets of the log-density, and Hop between them.

    A setting left at None is tuned, and one that is given stays fixed. Lengths are in the
    coordinates that the metric whitens.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to move; by default, all that no other package's step claims.
    discrete : bool
        Whether to take discrete variables too. Each is summed out, or moved by compiled Gibbs or
        Metropolis steps. A Markov chain is drawn whole.
    step_size : float, optional
        δ, the time of one bounce.
    n_bounces : int, optional
        K, the bounces in a Hug. Zero gives Hop alone.
    hop_scale : float, optional
        λ, about the change in log-density that a Hop proposes.
    hop_ratio : float, optional
        κ, which sets a Hop's spread across the gradient to √(κλ).
    n_hops : int, optional
        Hops per Hug. Zero gives Hug alone, which cannot sample without another step.
    n_cycles : int, optional
        Hug-Hop cycles per draw.
    target_accept : float, optional
        The acceptance rate that δ is tuned to: by default 0.8, or 0.75 on a thin posterior.
    jitter : float
        Each Hug's δ is uniform within this share of `step_size`.
    metric : str, array or dict
        ``"auto"`` (a diagonal, with the correlations that held-out draws confirm), ``"diag"``,
        ``"low_rank"``, ``"dense"`` or ``"identity"``; a covariance matrix or vector of variances
        for the transformed variables, flattened in the order of `vars`; or one from `tuned`.
    reparameterize : str or dict
        ``"auto"`` lets warm-up find coordinates in which the posterior is rounder, unless you
        fix the metric or `step_size`, or set ``init="none"``. ``"none"`` keeps the model's own.
        A bijector from `tuned` is used as it is.
    squeeze : float
        α in [0, 1). Shrinks the velocity's normal part by 1 - α, against folding back.
    delayed_rejection : bool, optional
        Whether a Hug that misses by far is tried again with finer steps. By default it is, unless
        you fix `step_size`, `n_bounces` or `n_cycles`, or second tries might exceed `max_evals`.
    surrogate : bool or dict, optional
        Whether each draw opens with Hug and Hop on the level sets of a fitted law, which need no
        gradient, and whether a field's scales move by block updates. By default warm-up decides,
        unless you fix the metric or a size or number of the other moves. A surrogate from `tuned`
        is used as it is, unless the metric is to be fitted again.
    init : str
        ``"auto"`` disperses the start and then approaches the bulk, both during tuning.
        ``"none"`` starts exactly where told.
    max_evals : int
        The most evaluations of the model in one draw.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=HugHop())
    """

    name = "hughop"
    _tuned_names = (*HugStep._tuned_names, "surrogate")

    def __init__(
        self,
        vars: Sequence[Variable] | None = None,
        *,
        step_size: float | None = None,
        n_bounces: int | None = None,
        hop_scale: float | None = None,
        hop_ratio: float | None = None,
        n_hops: int | None = None,
        n_cycles: int | None = None,
        target_accept: float | None = None,
        jitter: float = 0.2,
        metric: str | ArrayLike | Mapping[str, ArrayLike] | None = "auto",
        reparameterize: str | Mapping[str, ArrayLike] = "auto",
        squeeze: float = 0.0,
        delayed_rejection: bool | None = None,
        surrogate: bool | Mapping[str, ArrayLike] | None = None,
        init: str = "auto",
        max_evals: int = 1023,
        model: Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        blocked: bool = True,
        discrete: bool = False,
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
            surrogate=surrogate,
            metric=metric,
            init=init,
            max_evals=max_evals,
            reparameterize=reparameterize,
            order=2,
            rank=0,
            noise=None,
            n_leaps=0,
        )
        self._set_up(
            vars, request, _no_constraints, model, rng, initial_point, compile_kwargs, discrete
        )


def _no_constraints(model: Model, variables: Sequence[Variable]) -> tuple[()]:
    return ()
