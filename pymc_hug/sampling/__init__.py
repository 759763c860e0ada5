"""`sample`: the steps' own chains, run in threads and without PyMC's loop."""

import logging
import os
import time
from typing import Any

import pymc as pm
from pymc.model import modelcontext

from pymc_hug import checks
from pymc_hug.adaptation.threads import one_thread
from pymc_hug.chain.chain import take_counts
from pymc_hug.compilation.internals import claimant, get_random_generator
from pymc_hug.compilation.sources import RandomGraphError
from pymc_hug.sampling import convergence, preparation, result
from pymc_hug.sampling.progress import progress
from pymc_hug.sampling.record import Record
from pymc_hug.sampling.runner import LONGEST_TUNING, Runner, Team
from pymc_hug.steps.base import HugStep
from pymc_hug.steps.hughop import HugHop

_log = logging.getLogger("pymc")
# Nanoseconds. A call has some tenths of a second of other work, which 4,000 draws share.
_DRAW_COST = 80_000


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    step: Any = None,
    model: Any = None,
    random_seed: Any = None,
    initvals: Any = None,
    var_names: Any = None,
    progressbar: Any = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
) -> Any:
    """Sample with a `HugHop` or a `ManifoldHug`, and return what `pymc.sample` would.

    Chains run in threads, and pool their draws while they warm up. One seed gives the same draws
    on any number of cores. After Ctrl-C it returns the draws so far. A model that needs other
    steps too, as one with discrete variables does, is passed on to `pymc.sample`.

    Parameters
    ----------
    draws : int
        Draws to keep, in each chain.
    tune : int, optional
        Draws of warm-up. By default it ends once it has settled, after 165 to 1,000.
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
    keep_warmup = options.pop("save_warmup", True) and not discard_tuned_samples
    if not (draws or (keep_warmup and tune != 0)):
        raise ValueError("draws=0 leaves nothing to return. Draw more, or keep the tuned samples.")

    def hand_over(reason: str) -> Any:
        _log.warning(f"pymc_hug.sample is passing this model to pm.sample, because {reason}.")
        return pm.sample(
            draws,
            tune=LONGEST_TUNING if tune is None else tune,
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
    rngs = get_random_generator(random_seed).spawn(chains)
    points = step._initial.for_chains(initvals, [r.integers(2**30) for r in rngs])
    listed = initvals if isinstance(initvals, list | tuple) else [initvals] * chains
    try:
        transformed = options.get("include_transformed", False)
        outputs = preparation.outputs(step, model, points[0], var_names, transformed)
    except RandomGraphError:
        return hand_over("a deterministic draws random numbers")

    with one_thread():
        started, target, runners = time.perf_counter(), step._target_at(points[0]), []
        for index, (point, rng) in enumerate(zip(points, rngs, strict=True)):
            twin = target.twin()
            take_counts(target)  # The first chain pays for the checks.
            with twin.function.guard():
                runners.append(
                    Runner(
                        index,
                        step._new_chain(twin, point, rng, tune != 0, _DRAW_COST, listed[index]),
                        twin,
                        rng,
                    )
                )
        longest = LONGEST_TUNING if tune is None else tune
        record = Record(
            outputs, runners[0].chain.where(runners[0].target), chains, longest * keep_warmup, draws
        )
        native = target.function.callback is None and outputs.is_native
        team = Team(runners, record, threads if native else 1)
        try:
            with progress(bool(progressbar), runners, record, lambda: team.tune, draws) as watch:
                team.run(tune, draws, watch)
        except KeyboardInterrupt:
            if not min(
                runner.tuned if keep_warmup and team.tune else runner.drawn for runner in runners
            ):
                raise
    seconds = time.perf_counter() - started
    tuned, drawn = min(r.tuned for r in runners), min(r.drawn for r in runners)
    _log.info(
        f"Sampling {chains} chain{'s' * (chains > 1)} for {tuned:_d} tune and {drawn:_d} draw "
        f"iterations took {seconds:.1f} seconds."
    )
    for runner in runners:
        step._report(runner.chain, frozen_now=True)
    idata = result.convert(record, tuned, drawn, seconds, model, options)
    if compute_convergence_checks and drawn:
        values, stats = record.groups[False]
        kept = {name: array[:, :drawn] for name, array in values.items()}
        convergence.check(kept, stats["diverging"][:, :drawn], model)
    return idata


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _step_and_model(step: Any, model: Any) -> tuple[Any, Any]:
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
    if model is not None and model.root is not step._model.root:
        raise ValueError("step was built for another model. Build one with HugHop(model=model).")
    return step, step._model if model is None else model
