"""The step for posteriors that lie close to a manifold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_hug.adaptation.request import Request
from pymc_hug.compilation.constraints import residuals
from pymc_hug.kernels import layout
from pymc_hug.kernels.jit import Array
from pymc_hug.steps import arguments
from pymc_hug.steps.base import HugStep
from pymc_hug.steps.hughop import HugHop


class ManifoldHug(HugStep):
    """Hug along the level sets of a few sharp constraints, and Hop across them.

    Each move is accepted on the model's own log-density, so a poor choice of constraints
    costs speed and not correctness. It does not jump between disconnected pieces of a
    manifold. Arguments that are not listed are those of `HugHop`.

    Parameters
    ----------
    constraints : list of variables, optional
        Observed Normal variables, or tensors of the model's variables that a
        ``pm.Potential`` holds nearly constant. By default, every observed Normal variable
        that depends on `vars`. Together they need fewer entries than `vars` has.
    order : str or int
        2, 4 or ``"auto"``. A step of order 4 takes ten evaluations, and pays on the thinnest
        posteriors. With a fixed `step_size`, ``"auto"`` is 2.
    n_bounces : int, optional
        The steps in a Hug, at either order.
    hop_scale : float, optional
        The Hop's spread in noise deviations. One proposes the constraints afresh.
    hop_ratio : float, optional
        The Hop's spread along the manifold, as a share of its spread across.
    noise : array of shape (2, m), optional
        The centre and deviation of each constraint, which the Hop proposes from. Those of an
        observed Normal's standardised residual are 0 and 1; those of a tensor are tuned.
    metric : str, array or dict
        As for `HugHop`, but fitted to the spread of the draws alone.
    max_evals : int
        The most Jacobian evaluations in one draw.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=ManifoldHug(constraints=[y]))
    """

    name = "manifold_hug"
    _tuned_names = (*HugHop._tuned_names[:-1], "order", "noise")

    def __init__(
        self,
        vars: Any = None,
        *,
        constraints: Any = None,
        order: int | str = "auto",
        step_size: float | None = None,
        n_bounces: int | None = None,
        hop_scale: float | None = None,
        hop_ratio: float | None = None,
        n_hops: int | None = None,
        n_cycles: int | None = None,
        target_accept: float | None = None,
        jitter: float = 0.2,
        metric: Any = "auto",
        noise: Any = None,
        squeeze: float = 0.0,
        init: str = "auto",
        max_evals: int = 4095,
        model: Any = None,
        rng: Any = None,
        initial_point: dict[str, Any] | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._followed = constraints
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
            metric=metric,
            init=init,
            max_evals=max_evals,
            reparameterize="none",
            order=order,
            noise=noise,
        )
        self._set_up(vars, request, model, rng, initial_point, compile_kwargs)

    def _find_constraints(self) -> Sequence[Any]:
        tensors, self._standardised = residuals(self._model, self.vars, self._followed)
        return tensors

    def _sized_request(self, values: Array) -> Request:
        request, m = super()._sized_request(values), layout.n_constraints(values, self._density.d)
        if m == 0:
            raise ValueError("The constraints have no entries. Pass others, or use HugHop.")
        if request.noise is None and self._standardised:
            return request._replace(noise=np.array([np.zeros(m), np.ones(m)]))
        return request
