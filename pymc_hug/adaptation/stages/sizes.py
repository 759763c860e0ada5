"""The step size of Hug and the scale of Hop, which follow their acceptance rates."""

from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.kernels.cycles import Block

_FAILURE_RATE = 0.4  # the share of Hugs that may run into a wall


class Sizes(Stage):
    def observe(self, at: Context, block: Block) -> None:
        tuning, used, info = at.tuning, block.settings, block.mean()
        request, regime = tuning.request, tuning.regime
        if used.n_bounces:
            length = request.n_bounces or tuning.length(used.step_size)
            target = request.target_accept or regime.acceptance(length)
            if request.n_bounces is None:
                tuning.caution.update(_FAILURE_RATE - info.failure_rate, 1.0)
                # Smaller steps do not avoid a wall, so the Hugs that survive judge the step.
                target *= 1 - info.failure_rate if used.n_bounces > 1 else 1
            largest = tuning.unit * regime.largest_step[used.order]
            tuning.step_size[used.order].update(info.acceptance_rate - target, largest)
        if used.n_hops:
            excess = info.hop_acceptance_rate - regime.hop_acceptance()
            tuning.hop_scale.update(excess, tuning.largest_hop)

    def adopt(self, at: Context, lesson: None) -> None:
        tuning = at.tuning
        for scale in (*tuning.step_size.values(), tuning.hop_scale, tuning.caution):
            scale.loosen(fully=tuning.disturbed)
