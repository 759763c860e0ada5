"""`extend`: more draws on the chains of an earlier result."""

import json
import logging
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from pymc.util import RandomState

from pymc_hug.api import options, resuming
from pymc_hug.api.resuming import TRACE, arrays_of
from pymc_hug.api.step import HugStep
from pymc_hug.core import checks, costs
from pymc_hug.core.threads import one_thread
from pymc_hug.diagnostics.measures import CUT_SHORT, Result
from pymc_hug.driver import densities, result
from pymc_hug.driver.drawing import Drawing
from pymc_hug.driver.groups import Groups, groups_of, joined
from pymc_hug.driver.progress import progress, silence
from pymc_hug.driver.record import Record
from pymc_hug.driver.sampler import Sampler
from pymc_hug.driver.stopping import Stopping
from pymc_hug.engine.run import Run
from pymc_hug.model.initial import Point
from pymc_hug.model.target import ModelTarget
from pymc_hug.storage import state
from pymc_hug.storage.state import State

_log = logging.getLogger("pymc")
_REFUSAL = "This result is of another model or other data, so it cannot be extended"
_KEPT = ("warmup_", "prior", "sample_stats_prior", "unconstrained_prior")  # with draws of their own


def extend(
    idata: Result,
    draws: int | None = None,
    *,
    target_ess: float | None = None,
    max_time: float | None = None,
    model: Model | None = None,
    step: HugStep | None = None,
    cores: int | None = None,
    random_seed: RandomState = None,
    progressbar: bool | str = True,
    quiet: bool = False,
    compute_convergence_checks: bool = True,
) -> Result:
    """Draw more on the chains of a result of `sample`, with no new warm-up.

    On one machine, the draws are those that a longer run would have made. The model and its data
    must be as they were, though they may have been built again in another process.

    If `max_time` cut the result's warm-up short, this finishes that first. The earlier draws, which
    came before it, are then replaced by as many new ones.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `sample` or `extend` returned, or the same read back from disk. It is not changed.
    draws : int, optional
        Draws to add to each chain; with `target_ess`, the fewest. Given neither, it draws until
        `max_time`, or without that, doubles the draws. After a warm-up that was cut short, it
        does what `sample` was asked for.
    target_ess, max_time : float, optional
        As for `sample`. The earlier draws count towards the target.
    model : Model, optional
        By default that of the step, or of the ``with`` block.
    step : HugHop or ManifoldHug, optional
        It supplies any `constraints` that the run followed.
        Its settings are not used.
    random_seed : optional
        Gives the chains new random streams, so that copies of one result go different ways.
    cores, progressbar, quiet, compute_convergence_checks : optional
        As for `sample`.

    Returns
    -------
    InferenceData or DataTree
        The earlier draws and then the new ones, with any log-likelihood. Other groups that were
        made from the draws, such as predictions, are dropped.

    Examples
    --------
    >>> with model:
    ...     idata = pymc_hug.extend(idata, target_ess=2000)
    """
    started = time.perf_counter()
    target_ess, deadline, threads = options.checked(target_ess, max_time, cores)
    groups = groups_of(idata)
    saved = _state(groups)
    old = groups["posterior"].sizes["draw"]
    cut = json.loads(groups["sample_stats"].attrs.get(CUT_SHORT, "null"))
    if cut and draws is None and not (target_ess or max_time):
        draws = max(0, cut["draws"] - old)
        target_ess = cut["target_ess"]
    if draws is None:
        draws = 0 if target_ess else options.ENDLESS if max_time else old
    stopping = Stopping(old + checks.integer("draws", draws, 0), target_ess)
    model = options.model_of(step, model)
    recorded = list(map(str, groups["posterior"].data_vars))
    with silence(quiet), one_thread():
        fitted = resuming.fitted_model(saved, model, recorded, _REFUSAL)
        step = step if fitted is model else None
        sampler = (step or resuming.step_for(saved, fitted, _REFUSAL)).sampler
        target = sampler.target(point := sampler.initial.default())
        contexts = saved.contexts(sampler.sizes, target, _REFUSAL)
        known = {v.name for v in (*model.unobserved_RVs, *model.value_vars)}
        outputs = sampler.outputs([name for name in recorded if name in known], True)
        reader = sampler.reader(outputs, point, contexts[0])
        values, stats = (arrays_of(groups[name]) for name in TRACE)
        saved.require_same_values(target, reader, _REFUSAL)
        saved.check_draws(contexts, reader, values | {"": stats["lp"]})
        record = Record(
            reader, sampler.density.layout.size, len(contexts), 0, old if max_time else stopping.end
        )
        threads = threads if target.is_native and reader.is_native else 1
        run = Run(contexts, record.write, threads, record.largest_call)
        if cut:
            _return_to_warm_up(run, saved, cut, sampler, target, point)
            record.counts[True] = [
                context.count - len(context.held.x if context.held else ())
                for context in run.contexts
            ]
        else:
            record.fill(values, stats, old)
            saved.catch_up(contexts, threads, record.largest_call)
        if random_seed is not None:
            for context, rng in zip(
                run.contexts, options.streams(random_seed, len(contexts)), strict=True
            ):
                context.rng = rng
        about = State([], *sampler.state(outputs))
        drawing = Drawing(run, record, stopping, about, sampler.constrained(point), deadline)
        try:
            with progress(bool(progressbar) and not quiet, drawing):
                if cut:
                    drawing.warm_up()
                drawing.draw()
        except KeyboardInterrupt:
            if not record.drawn:
                raise
        for context in run.contexts:
            sampler.report(context.chain, frozen_now=True)
        seconds = time.perf_counter() - started
        added = record.drawn - (kept := 0 if cut else old)
        _log.info(f"Adding {added:_d} draws to each chain took {seconds:.1f} seconds.")
        longer = joined(_longer(groups, record, kept, seconds, model))
        return result.finished(longer, drawing, model, compute_convergence_checks and not quiet)


def _return_to_warm_up(
    run: Run,
    saved: State,
    cut: Mapping[str, Any],
    sampler: Sampler,
    target: ModelTarget,
    point: Point,
) -> None:
    """Put the run back where its warm-up was cut short.

    If that state cannot be read, warm-up starts again from where the chains stand.
    """
    _log.warning(
        "max_time cut this result's warm-up short. It goes on, and the draws are replaced."
    )
    if saved.unfinished and saved.unfinished.is_readable:
        saved.unfinished.restore(run, target, _REFUSAL)
        return
    layout = sampler.density.layout
    cost = costs.DRAW_OVERHEAD
    points = [
        layout.update(point, context.chain.where(context.target)[0][0]) for context in run.contexts
    ]
    pairs = zip(points, run.contexts, strict=True)
    run.contexts = [
        sampler.start(target.twin(), each, context.rng, True, cost) for each, context in pairs
    ]
    run.tune = options.tuning(cut["tune"], cut.get("modes", "auto"), sampler)


def _state(groups: Groups) -> State:
    if not resuming.has_state(groups):
        raise ValueError(
            f"This result holds no state to go on from: it needs the groups {state.GROUP}, "
            "posterior and sample_stats, which pymc_hug.sample writes since version 0.3. Run "
            "pymc_hug.sample(target_ess=...) instead; pm.sample keeps no state."
        )
    if groups["posterior"].attrs.get("modeling_interface") == "bambi":
        raise ValueError(
            "Bambi has rewritten the draws of this result: it shifts the intercept and drops the "
            "offsets, so new draws would not match them. Fit again, and ask for the precision "
            "with target_ess."
        )
    sizes = [groups[name].sizes for name in (*TRACE, state.GROUP)]
    chains, draws = (
        {each.get(dim, 0) for each in sizes[:n]} for dim, n in (("chain", 3), ("draw", 2))
    )
    if len(chains) > 1 or len(draws) > 1 or 0 in chains | draws:
        raise ValueError(
            f"posterior, sample_stats and {state.GROUP} must have the same chains, and the first "
            "two the same draws. Select from the whole result, as in idata.sel(chain=[0, 1])."
        )
    return resuming.read_state(groups)


def _longer(groups: Groups, record: Record, kept: int, seconds: float, model: Model) -> Groups:
    """The groups of the extended result.

    The record begins with `kept` old draws. If that is zero, its draws replace the old ones.
    """
    labels = groups["posterior"]["draw"].values
    made = dict[str, xr.Dataset]()
    new = np.arange(record.drawn - kept)
    labels = np.append(labels, labels[-1] + 1 + new) if kept else new
    for name, arrays in zip(TRACE, record.first(record.drawn), strict=True):
        made[name] = _with_draws(groups[name], arrays, labels)
        if "sampling_time" in made[name].attrs:
            made[name].attrs["sampling_time"] += seconds
        if not kept:
            made[name].attrs["tuning_steps"] = min(record.counts[True])
    if "log_likelihood" in groups:
        with result.sparing_the_draws("The result has no log_likelihood"):
            made |= _log_likelihood(groups["log_likelihood"], made["posterior"], kept, model)
    longer = {}
    dropped = list[str]()
    for name, group in groups.items():
        if name in made:
            longer[name] = made[name]
            dropped += [f"{name}.{each}" for each in group.data_vars if each not in made[name]]
        elif "draw" in group.dims and not name.startswith(_KEPT):
            dropped.append(name)
        elif name != state.GROUP:
            longer[name] = group.copy(deep=True)
    if dropped:
        _log.warning(f"extend dropped {', '.join(dropped)}, which would lack the new draws.")
    return longer


def _with_draws(
    group: xr.Dataset, arrays: Mapping[str, np.ndarray], labels: np.ndarray
) -> xr.Dataset:
    """`group` with other draws, and only those of its variables that have any."""
    group = group.transpose("chain", "draw", ...)
    variables = {
        name: xr.Variable(old.dims, arrays[str(name)], dict(old.attrs))
        for name, old in group.data_vars.items()
        if name in arrays
    }
    coords = group.drop_vars(list(group.data_vars)).drop_dims("draw", errors="ignore").coords
    return xr.Dataset(variables, coords, dict(group.attrs)).assign_coords(draw=labels)


def _log_likelihood(old: xr.Dataset, posterior: xr.Dataset, kept: int, model: Model) -> Groups:
    """The group ``log_likelihood`` for all the draws.

    A variable is left out unless the model gives its stored values at the last old draw.
    """
    observed = {rv.name for rv in model.observed_RVs}
    n = old.sizes["draw"]
    names = [str(name) for name in old.data_vars if name in observed]
    if not names or any(rv.name not in posterior for rv in model.free_RVs):
        return {}
    if not kept:
        return {"log_likelihood": densities.compute("log_likelihood", names, posterior, model)}
    if not np.array_equal(old["draw"], posterior["draw"][:n]):
        return {}
    recent = posterior.isel(draw=slice(n - 1, None))
    new = arrays_of(densities.compute("log_likelihood", names, recent, model))
    arrays = {
        name: np.concatenate([earlier, new[name][:, 1:]], axis=1)
        for name, earlier in arrays_of(old[names]).items()
        if checks.agree(new[name][:, 0], earlier[:, -1])
    }
    return {"log_likelihood": _with_draws(old, arrays, posterior["draw"].values)} if arrays else {}
