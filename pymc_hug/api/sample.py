"""`sample`: the steps' own chains, run in threads and without PyMC's loop."""

import inspect
import logging
import os
import time
from collections.abc import Sequence
from typing import Any

from pymc import Model
from pymc.sampling.mcmc import sample as pymc_sample  # A user may put ours in `pymc.sample`.
from pymc.util import RandomState

from pymc_hug.api import keywords, options, resuming
from pymc_hug.api.hughop import HugHop
from pymc_hug.api.step import HugStep
from pymc_hug.compiler.graph.graphs import RandomGraphError
from pymc_hug.core import checks, costs
from pymc_hug.core.threads import one_thread
from pymc_hug.diagnostics.measures import Result
from pymc_hug.driver import result
from pymc_hug.driver.drawing import Drawing
from pymc_hug.driver.progress import progress, silence
from pymc_hug.driver.record import Record
from pymc_hug.driver.saving import Saver
from pymc_hug.driver.stopping import Stopping
from pymc_hug.engine.run import LONGEST_WARM_UP, Run
from pymc_hug.model import initial
from pymc_hug.model.initial import Initvals
from pymc_hug.model.internals import claimant
from pymc_hug.storage.checkpoint import Checkpoint, digest, reserved, step_digests
from pymc_hug.storage.state import State

_log = logging.getLogger("pymc")


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = 4,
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
    target_ess: float | None = None,
    max_time: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    quiet: bool = False,
    modes: str = "auto",
    **kwargs: Any,
) -> Result:
    """Sample with a `HugHop` or a `ManifoldHug`, and return what `pymc.sample` would.

    Chains run in threads, and pool their draws while they warm up. One seed gives the same draws
    on any number of cores. After Ctrl-C it returns the draws so far. A model that needs other
    steps too, as one with BART does, is passed on to `pymc.sample`.

    Parameters
    ----------
    draws : int
        Draws to keep, in each chain; with `target_ess`, the fewest.
    target_ess : float, optional
        Go on until every entry of the result, and the log-density, has this bulk and tail ESS and
        an R-hat of at most 1.01, or until it is clear that more draws cannot help.
    max_time : float, optional
        Seconds from the start of the call, after which it returns the draws so far.
    checkpoint : path, optional
        A NetCDF file that the run is saved to as it goes. The same call again goes on from it.
    modes : {"auto", "search", "local"}
        What to do about separate modes. With ``"auto"``, any sign of one in warm-up starts a search
        for them all, and the chains then jump between those that have mass. ``"search"`` looks
        four times as hard, and with no sign. With ``"local"``, each chain stays in the mode that
        it starts in. So it does under `ManifoldHug`, a fixed metric, ``init="none"`` or ``tune=0``.
    tune : int, optional
        Draws of warm-up. By default it ends as soon as the tuning is good enough: after about 25
        for a posterior that is nearly Gaussian, and after 980 at the latest.
    chains : int
        How many.
    cores : int, optional
        Threads. By default, as many as there are chains and processors.
    step : HugHop or ManifoldHug, optional
        By default a new ``HugHop(discrete=True)``. One that is passed again compiles nothing
        again, and its `tuned` works on the result.
    model : Model, optional
        By default that of the step, or of the ``with`` block.
    random_seed, initvals, var_names, progressbar : optional
        As for `pymc.sample`.
    discard_tuned_samples, compute_convergence_checks, idata_kwargs, quiet : optional
        As for `pymc.sample`.
    **kwargs
        Other keywords of `pymc.sample`. Each works, or raises an error that says what to use.

    Returns
    -------
    InferenceData or DataTree
        Whichever `pymc.sample` returns in this version of PyMC, with the chains' state for
        `extend`. ``posterior.attrs["stop_reason"]`` says why the run ended.

    Examples
    --------
    >>> with model:
    ...     idata = pymc_hug.sample(random_seed=1)
    """
    target_ess, deadline, threads = options.checked(target_ess, max_time, cores)
    draws = checks.integer("draws", draws, 0)
    chains = checks.integer("chains", 4 if chains is None else chains, 1)
    tune = None if tune is None else checks.integer("tune", tune, 0)
    modes = checks.choice("modes", modes, ("auto", "search", "local"))
    extra = keywords.sorted_out(kwargs, inspect.signature(sample).parameters, step is not None)
    model = options.model_of(step, model)
    converting = dict(idata_kwargs or {})
    keep_warmup = bool(converting.pop("save_warmup", True)) and not discard_tuned_samples
    if not (draws or target_ess or (keep_warmup and tune != 0)):
        raise ValueError("draws=0 leaves nothing to return. Draw more, or keep the tuned samples.")
    longest = LONGEST_WARM_UP if tune is None else tune

    def hand_over(reason: str) -> Result:
        ours: dict[str, object] = {
            "target_ess": target_ess,
            "max_time": max_time,
            "checkpoint": checkpoint,
        }
        ours["modes"] = modes if modes == "search" else None
        if names := [name for name, value in ours.items() if value is not None]:
            raise ValueError(
                f"This call needs pm.sample, because {reason}; and pm.sample has no {names[0]}."
            )
        _log.warning(f"pymc_hug.sample is passing this model to pm.sample, because {reason}.")
        return pymc_sample(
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
            quiet=quiet,
            **extra.for_pymc,
        )

    with silence(quiet):
        step = step or default_step(model, extra.for_step)
        others = [v.name for v in model.value_vars if step is None or v not in step.vars]
        if others or not step:
            return hand_over(f"{others} need another step")
        if extra.for_pymc:
            return hand_over(f"{' and '.join(extra.for_pymc)} needs PyMC's own loop")
        resuming.remember(step)
        sampler = step.sampler
        tuning = options.tuning(tune, modes, sampler)
        rngs = options.streams(random_seed, chains)
        seeds = [int(rng.integers(2**30)) for rng in rngs]
        points = sampler.initial.for_chains(initvals, seeds)
        with one_thread():
            started = time.perf_counter()
            target = sampler.target(points[0])
        try:
            outputs = sampler.outputs(var_names, bool(converting.get("include_transformed")))
        except RandomGraphError:
            return hand_over("a deterministic draws random numbers")
        result.check_options(
            converting, model, list(outputs.dtypes), 0 if max_time else chains * draws
        )

    with silence(quiet), one_thread(), reserved(checkpoint) as path:
        about = State([], *sampler.state(outputs))
        saving = None
        if path:
            new, old = step_digests(sampler.name, sampler.request, about.variables)
            call = {
                "chains": chains,
                "tune": str(tune),
                "modes": modes,
                "step": new,
                "random_seed": None if random_seed is None else digest(seeds),
                "initvals": digest(initial.plain(initvals)),
                "var_names": list(outputs.dtypes),
                "discard_tuned_samples": not keep_warmup,
            }
            saving = Saver(Checkpoint(path, call, {"step": old}, about.fingerprint))
        listed = initvals if isinstance(initvals, Sequence) else [initvals] * chains
        contexts = [
            sampler.start(target.twin(), point, rng, tune != 0, costs.DRAW_OVERHEAD, given, chain)
            for chain, (point, rng, given) in enumerate(zip(points, rngs, listed, strict=True))
        ]
        evaluation = min(context.evaluation_time for context in contexts)
        reader = sampler.reader(outputs, points[0], contexts[0])
        stopping = Stopping(draws, target_ess)
        capacity = min(stopping.end, 1000) if max_time else stopping.end
        record = Record(
            reader, sampler.density.layout.size, chains, longest * keep_warmup, capacity
        )
        threads = threads if target.is_native and reader.is_native else 1
        run = Run(contexts, record.write, threads, record.largest_call)
        run.tune = tuning
        warm = saving and saving.restore(run, record, stopping, sampler, target)
        drawing = Drawing(
            run, record, stopping, about, sampler.constrained(points[0]), deadline, saving
        )
        try:
            with progress(bool(progressbar) and not quiet, drawing, extra.theme, evaluation):
                if not warm:
                    drawing.warm_up()
                drawing.draw()
        except KeyboardInterrupt:
            if not min(record.counts[bool(keep_warmup and longest)]):
                raise
        seconds, tuned, drawn = time.perf_counter() - started, *map(min, record.counts.values())
        _log.info(
            f"Sampling {chains} chain{'s' * (chains > 1)} for {tuned:_d} tune and {drawn:_d} draw "
            f"iterations took {seconds:.1f} seconds."
        )
        for context in run.contexts:
            sampler.report(context.chain, frozen_now=True)
        idata = result.convert(record, tuned, drawn, seconds, model, converting)
        result.note_routes(idata, sampler.density.routes)
        return result.finished(idata, drawing, model, compute_convergence_checks and not quiet)


def default_step(model: Model, settings: dict[str, Any]) -> HugHop | None:
    """A `HugHop` for all the variables that it can take, or None if there are none."""
    ours = [model.rvs_to_values[rv] for rv in model.free_RVs if not claimant(rv)]
    continuous = [each for each in ours if each in model.continuous_value_vars]
    if len(continuous) < len(ours):
        try:
            return HugHop(model=model, discrete=True, **settings)
        except Exception as error:  # A fault that is the model's shows again below, or in PyMC.
            _log.warning(f"HugHop cannot take the discrete variables, because of {error!r:.300}.")
    return HugHop(model=model, **settings) if continuous else None
