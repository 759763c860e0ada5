"""The surrogate's centre and tails, the angle of its arcs, and whether it fits well."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.adaptation.window import Window
from pymc_hug.core import metric_fit
from pymc_hug.core.arrays import Array
from pymc_hug.core.stages import stages_of
from pymc_hug.core.target import held_stages
from pymc_hug.kernels import layout
from pymc_hug.kernels.moves import Info, Settings
from pymc_hug.kernels.moves.surrogate import RIGHT_ANGLE

_ACCEPTANCE = 0.3  # Arcs are shortened until this share of them is accepted.
# A surrogate fits well if its arcs have this gain in every chain. An exact fit to a Gaussian has
# about 0.9, because of the surrogate's heavier tails.
_FAIR_GAIN = 0.55
# And no coordinate may have more misfit than this. A long tail in one costs little gain, and yet
# arcs stick in it.
_SMALL_MISFIT = 0.1
_SEARCHED = 135  # A window that ends here has enough draws to show any better bijector.
_FIELD_MEASURED = 72  # One that ends here shows how fast a field mixes.
_PLAIN_SCALES = 1.0  # Scales with more misfit have slow parts that so short a window misses.
_FREEDOMS = 2.0 ** np.arange(2, 14.1, 0.5)  # of the t laws that are compared with the draws
_MEMORY = 4.0  # The arcs of earlier windows count as this many.
_APART = 2.0  # deviations. A chain whose own centre is further from the rest keeps to that.


def updated(tuning: Tuning, used: Settings, info: Info) -> Tuning:
    """The tuning after one batch of draws, whose mean statistics are in `info`."""
    if info.blocks_tried:
        excess = info.block_acceptance_rate - _ACCEPTANCE
        tuning = tuning._replace(block_arc=tuning.block_arc.updated(excess, RIGHT_ANGLE))
    if not info.arcs_tried:
        return tuning
    rate = info.arc_acceptance_rate
    weight = tuning.arc_weight + info.arcs_tried
    change = rate * (1 - math.cos(used.arc)) - tuning.arc_gain
    return tuning._replace(
        arc=tuning.arc.updated(rate - _ACCEPTANCE, RIGHT_ANGLE),
        arc_gain=tuning.arc_gain + change * info.arcs_tried / weight,
        arc_weight=weight,
    )


def is_promising(tuning: Tuning) -> bool:
    return tuning.arc_gain >= _FAIR_GAIN


def judge(window: Window, tunings: Sequence[Tuning], problem: Problem) -> list[Tuning]:
    """Say whether the surrogate fits well, by the true ℓ and its gradient in this window."""
    misfit = math.inf
    gradients = window.gradients(problem.target.facts.has_gradient)
    if problem.may_end_early and all(map(is_promising, tunings)) and gradients is not None:
        x, gradients = map(window.centred, (window.x, gradients))
        misfits = metric_fit.misfits(tunings[0].metric, x, gradients)
        if stages := held_stages(problem.target.facts, tunings[0].bijector):
            misfits[stages.held] = 0.0  # Block updates see to their tails.
        misfit = float(misfits.max())
    return [t._replace(fits_well=misfit < _SMALL_MISFIT, misfit=misfit) for t in tunings]


def adapt(window: Window, tunings: Sequence[Tuning], problem: Problem) -> list[Tuning]:
    """Centre the surrogate on the mean of the draws, and give it heavier tails than they have.

    Tuning is enough if the surrogate fits well. A fair one is enough too once the mixing has
    been measured, and no better bijector was found: a new one sets the gain to zero. A field
    needs no arcs, and may be too large for them, so there those two conditions are all.
    """
    if not problem.has_surrogate:
        return list(tunings)
    gradients = window.gradients(problem.target.facts.has_gradient)
    owns = [
        metric_fit.centre(t.metric, window.x[rows], None if gradients is None else gradients[rows])
        for t, rows in zip(tunings, window.rows_by_chain(), strict=True)
    ]
    pooled = np.mean(owns, axis=0)
    first = tunings[0]
    x = window.x - np.repeat(owns, window.lengths, axis=0)
    nu = first.nu if first.fits_well else _tails(first.metric.solved(x))
    if all(each.has_round_field for each in tunings):
        is_fair = first.arc_weight > 0 and window.draw >= _FIELD_MEASURED
        is_fair = is_fair and _misfit_of_scales(window, first) < _PLAIN_SCALES
    else:
        is_fair = all(map(is_promising, tunings)) and window.draw >= _SEARCHED
    is_fair &= problem.may_end_early and first.measured
    is_enough = is_fair or first.fits_well
    return [
        tuning._replace(
            is_enough=is_enough,
            nu=nu,
            centre=own if np.abs(tuning.metric.solved(own - pooled)).max() > _APART else pooled,
            arc=tuning.arc.loosened(),
            block_arc=tuning.block_arc.loosened(),
            arc_weight=min(tuning.arc_weight, _MEMORY),
        )
        for tuning, own in zip(tunings, owns, strict=True)
    ]


def _misfit_of_scales(window: Window, tuning: Tuning) -> float:
    """The largest among those that a field's factor depends on."""
    stages = stages_of(tuning.bijector)
    gradients = window.values[:, layout.gradient(window.x.shape[1])]
    misfits = metric_fit.misfits(tuning.metric, window.x, gradients)
    return float(misfits[stages.held if stages else []].max(initial=0.0))


def _tails(whitened: Array) -> float:
    """Half the degrees of freedom of the t law under which the draws are likeliest."""
    d = whitened.shape[1]
    nu = _FREEDOMS
    spreads = np.log1p((whitened**2).sum(axis=1) / nu[:, None]).mean(axis=1)
    logs = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * np.log(nu) - (nu + d) / 2 * spreads
    return float(nu[np.argmax(logs)] / 2)
