"""`sample`: the steps' own chains, run in threads and without PyMC's loop."""

import logging
import os
import time
from collections.abc import Sequence

import pymc as pm
from pymc import Model
from pymc.model import modelcontext
from pymc.util import RandomState

from pymc_hug.api import convergence, result
from pymc_hug.api.hughop import HugHop
from pymc_hug.api.progress import progress
from pymc_hug.api.record import Record
from pymc_hug.api.step import HugStep
from pymc_hug.core import checks, costs
from pymc_hug.core.threads import one_thread
from pymc_hug.diagnostics.measures import Result
from pymc_hug.engine.run import LONGEST_WARM_UP, Run
from pymc_hug.model.graphs import RandomGraphError
from pymc_hug.model.initial import Initvals
from pymc_hug.model.internals import claimant, get_random_generator

_log = logging.getLogger("pymc")


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    step: HugStep | None = None,
    model: Model | None = None,
    random_seed: RandomState = None,
    initvals: Initvals = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool | str = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: dict[str, object] | None = None,
) -> Result:
    """Sample with a `HugHop` or a `ManifoldHug`, and return what `pymc.sample` would.

    Chains run in threads, and pool their draws while they warm up. One seed gives the same draws
    on any number of cores. After Ctrl-C it returns the draws so far. A model that needs other
    steps too, as one with discrete variables does, is passed on to `pymc.sample`.

    Parameters
    ----------
    draws : int
        Draws to keep, in each chain.
    tune : int, optional
        Draws of warm-up. By default it ends after 270, or 505 for a thin posterior; later only
        if the chains are slow to reach the bulk.
    chains : int
        How many.
    cores : int, optional
        Threads. By default, as many as there are chains and processors.
    step : HugHop or ManifoldHug, optional
        By default a new `HugHop`. One that is passed again compiles nothing again, and its
        `tuned` works on the result.
    model : Model, optional
        By default that of the step, or of the ``with`` block.
    random_seed, initvals, var_names, progressbar : optional
        As for `pymc.sample`.
    discard_tuned_samples, compute_convergence_checks, idata_kwargs : optional
        As for `pymc.sample`.

    Returns
    -------
    InferenceData or DataTree
        Whichever `pymc.sample` returns in this version of PyMC.

    Examples
    --------
    >>> with model:
    ...     idata = pymc_hug.sample(random_seed=1)
    """
    draws, chains = checks.integer("draws", draws, 0), checks.integer("chains", chains, 1)
    tune = None if tune is None else checks.integer("tune", tune, 0)
    threads = _processors() if cores is None else checks.integer("cores", cores, 1)
    step, model = _step_and_model(step, model)
    options = dict(idata_kwargs or {})
    keep_warmup = bool(options.pop("save_warmup", True)) and not discard_tuned_samples
    if not (draws or (keep_warmup and tune != 0)):
        raise ValueError("draws=0 leaves nothing to return. Draw more, or keep the tuned samples.")

    longest = LONGEST_WARM_UP if tune is None else tune

    def hand_over(reason: str) -> Result:
        _log.warning(f"pymc_hug.sample is passing this model to pm.sample, because {reason}.")
        return pm.sample(
            draws,
            tune=longest,
            chains=chains,
            cores=cores,
            step=step,
            model=model,
            random_seed=random_seed,
            initvals=initvals,
            var_names=var_names,
            progressbar=progressbar,
            discard_tuned_samples=discard_tuned_samples,
            compute_convergence_checks=compute_convergence_checks,
            idata_kwargs=idata_kwargs,
        )

    if others := [v.name for v in model.value_vars if step is None or v not in step.vars]:
        return hand_over(f"{others} need another step")
    assert step
    sampler, rngs = step.sampler, get_random_generator(random_seed).spawn(chains)
    points = sampler.initial.for_chains(initvals, [rng.integers(2**30) for rng in rngs])
    try:
        outputs = sampler.outputs(var_names, bool(options.get("include_transformed")))
    except RandomGraphError:
        return hand_over("a deterministic draws random numbers")

    with one_thread():
        started, targets = time.perf_counter(), [sampler.target(points[0])]
        targets += [targets[0].twin() for _ in points[1:]]
        listed = initvals if isinstance(initvals, Sequence) else [initvals] * chains
        lanes = [
            sampler.start(target, point, rng, tune != 0, costs.FREE_DRAW, given)
            for target, point, rng, given in zip(targets, points, rngs, listed, strict=True)
        ]
        reader = outputs.reader(sampler.density.update(points[0], lanes[0].chain.where(targets[0])))
        record = Record(reader, sampler.density.d, chains, longest * keep_warmup, draws)
        threads = threads if targets[0].is_native and reader.is_native else 1
        try:
            with progress(bool(progressbar), record, tune, draws) as watch:
                run = Run(lanes, record.write, threads, record.largest_call, watch)
                if tune is None:
                    run.warm_up()
                else:
                    run.advance(tune, True)
                run.advance(draws, False)
        except KeyboardInterrupt:
            if not min(record.counts[bool(keep_warmup and longest)]):
                raise
    seconds, tuned, drawn = time.perf_counter() - started, *map(min, record.counts.values())
    _log.info(
        f"Sampling {chains} chain{'s' * (chains > 1)} for {tuned:_d} tune and {drawn:_d} draw "
        f"iterations took {seconds:.1f} seconds."
    )
    for lane in lanes:
        sampler.report(lane.chain, frozen_now=True)
    idata = result.convert(record, tuned, drawn, seconds, model, options)
    if compute_convergence_checks and drawn:
        values, stats = record.groups[False]
        kept = {name: array[:, :drawn] for name, array in values.items()}
        convergence.check(kept, stats["diverging"][:, :drawn], model)
    return idata


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _step_and_model(step: HugStep | None, model: Model | None) -> tuple[HugStep | None, Model]:
    """The step is None if the model has nothing for one of ours to do."""
    if step is None:
        model = modelcontext(model)
        ours = [v for v in model.continuous_value_vars if not claimant(model.values_to_rvs[v])]
        return (HugHop(model=model) if ours else None), model
    if not isinstance(step, HugStep):
        raise TypeError(
            f"step must be one HugHop or ManifoldHug, not {step!r:.80}. Use pm.sample for other "
            "steps, or for several."
        )
    if model is not None and model.root is not step.sampler.model.root:
        raise ValueError("step was built for another model. Build one with HugHop(model=model).")
    return step, step.sampler.model if model is None else model
