"""`log_marginal_likelihood`: the evidence for a model, by bridge sampling."""

import math
from dataclasses import dataclass

import numpy as np
from pymc import Model
from pymc.model import modelcontext
from pymc.util import RandomState

from pymc_hug.api import options, resuming
from pymc_hug.api.sample import sample
from pymc_hug.compiler.graph.internals import thread_filter
from pymc_hug.core.threads import one_thread, processors
from pymc_hug.diagnostics import diagnose
from pymc_hug.diagnostics.measures import Result
from pymc_hug.driver.groups import Groups, groups_of
from pymc_hug.driver.progress import silence
from pymc_hug.model.internals import claimant, prior_of
from pymc_hug.model.prior_mass import prior_mass
from pymc_hug.modes.evidence import evidence

_REFUSAL = "This result is of another model or other data"
_SHARE = 0.4  # The most new draws, as a share of the result's,
_LEAST_DRAWS = 1600  # or so many.
_LARGEST_ERROR = 0.1
_LEAST_OVERLAP = 25  # draws. A standard error that rests on fewer is itself in doubt.
_APART = 1.3  # an R-hat of a hundred draws
_HARMLESS = {"folding", "capped", "convergence", "lp_mixing"}  # The standard error allows for them.


@dataclass(frozen=True, repr=False)
class MarginalLikelihood:
    """The result of `log_marginal_likelihood`.

    Attributes
    ----------
    estimate : float
        The natural log of the marginal likelihood.
    standard_error : float
        Its Monte Carlo standard error.
    reason : str
        Why it cannot be trusted. It is empty if the estimate is `reliable`.
    """

    estimate: float
    standard_error: float
    reason: str = ""

    @property
    def reliable(self) -> bool:
        """Whether no check has failed. None can show a mode that the chains never found."""
        return not self.reason

    def __repr__(self) -> str:
        figures = f"log marginal likelihood: {self.estimate:.3f} ± {self.standard_error:.3f}"
        return figures if self.reliable else f"{figures}\nIt is not reliable. {self.reason}"


def log_marginal_likelihood(
    idata: Result, *, model: Model | None = None, random_seed: RandomState = None
) -> MarginalLikelihood:
    """The log of the probability of the data under a model, for Bayes factors.

    It is for the prior scaled to have mass one, which PyMC's need not have, as with an ``ordered``
    transform. A `pymc.Potential` counts as part of the likelihood.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `sample` or `extend` returned, or the same read back from disk. Its chains make a few
        more draws, and it is not changed. After any other sampler, the model is fitted again from
        the last draws.
    model : Model, optional
        By default that of the ``with`` block. It must be as it was, with the same data.
    random_seed : optional
        As for `pymc.sample`.

    Returns
    -------
    MarginalLikelihood
        The `estimate`, its `standard_error`, and whether it is `reliable`. If not, it prints why.

    Raises
    ------
    ValueError
        If a prior is improper, or the result is not of this model.

    Examples
    --------
    >>> first = pymc_hug.log_marginal_likelihood(first_idata, model=first_model)
    >>> second = pymc_hug.log_marginal_likelihood(second_idata, model=second_model)
    >>> bayes_factor = np.exp(first.estimate - second.estimate)
    """
    model = modelcontext(model)
    groups = groups_of(idata)
    if others := [rv.name for rv in model.free_RVs if claimant(rv)]:
        raise ValueError(f"{others} have a sampler of their own, and no density to integrate.")
    rng, prior_rng = options.streams(random_seed, 2)
    mass = prior_mass(model)
    if not resuming.has_state(groups):
        idata = _fitted(model, rng, _last_draws(groups, model))
    found = _log_mass(idata, model, rng)
    found = MarginalLikelihood(found.estimate - mass.log_known, found.standard_error, found.reason)
    if not mass.unknown:
        return found
    alone = prior_of(model, mass.unknown)
    prior = _log_mass(_fitted(alone, prior_rng), alone, prior_rng)
    doubt = prior.reason and (
        f"The prior of {[rv.name for rv in mass.unknown]} need not have mass one, and measuring "
        f"its mass failed. It may be improper. {prior.reason}"
    )
    error = math.hypot(found.standard_error, prior.standard_error)
    return MarginalLikelihood(found.estimate - prior.estimate, error, found.reason or doubt)


def _last_draws(groups: Groups, model: Model) -> list[dict[str, np.ndarray]]:
    names = [rv.name for rv in model.free_RVs]
    if missing := [name for name in names if name not in groups.get("posterior", ())]:
        raise ValueError(f"{_REFUSAL}, or lacks some variables: its posterior has no {missing}.")
    arrays = resuming.arrays_of(groups["posterior"][names])
    return [
        {name: arrays[name][chain, -1] for name in names} for chain in range(len(arrays[names[0]]))
    ]


def _fitted(model: Model, rng: np.random.Generator, starts: list | None = None) -> Result:
    chains = max(4, len(starts or ()))
    starts = starts and [starts[chain % len(starts)] for chain in range(chains)]
    with thread_filter("ignore", "A HugHop chain"):  # The reason will say it.
        return sample(model=model, chains=chains, initvals=starts, random_seed=rng, quiet=True)


def _log_mass(idata: Result, model: Model, rng: np.random.Generator) -> MarginalLikelihood:
    """That of the model's density as PyMC writes it."""
    groups = groups_of(idata)
    saved = resuming.read_state(groups)
    with silence(True), one_thread(), np.errstate(all="ignore"):
        model = resuming.fitted_model(saved, model, (), _REFUSAL)
        sampler = resuming.step_for(saved, model, _REFUSAL).sampler
        target = sampler.target(sampler.initial.default())
        contexts = saved.contexts(sampler.sizes, target, _REFUSAL)
        for context, own in zip(contexts, options.streams(rng, len(contexts)), strict=True):
            context.rng = own
        most = max(_LEAST_DRAWS, int(_SHARE * groups["sample_stats"]["lp"].size))
        (estimate, error, overlap), rhat = evidence(contexts, most, processors(), rng)
    if sampler.density.layout.auxiliary is not None:
        estimate -= 0.5 * math.log(2 * math.pi)
    posterior = groups["posterior"]
    names = [rv.name for rv in model.free_RVs if rv.name in posterior] or posterior.data_vars
    smallest = min(names, key=lambda name: posterior[name].size)  # The moves are checked anyway.
    findings = [f for f in diagnose(idata, [str(smallest)]).findings if f.name not in _HARMLESS]
    reason = ""
    if error > _LARGEST_ERROR or overlap < _LEAST_OVERLAP:
        shape = "is far from Gaussian"
        if saved.is_thin:
            shape = "lies along a thin, curved manifold"
        elif target.sweeper and target.sweeper.swept.any():
            shape += ", or has discrete variables that depend on each other and are not summed out"
        reason = (
            f"Only about {overlap:.0f} draws are where the fitted law is. The posterior {shape}."
        )
    elif findings:
        reason = f"The chains may miss part of the posterior: {findings[0].message}"
    elif rhat > _APART:
        reason = f"The chains disagree, with an R-hat of {rhat:.2f}. Read pymc_hug.diagnose(idata)."
    return MarginalLikelihood(estimate, error, reason)
