"""The order of the integrator, found by tuning a step size for each."""

from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.tuning import Choice, Tuning
from pymc_hug.kernels.cycles import BOUNCES

_EVERY = 4  # The rival gets one block in this many.
_SHORT_STEP = 0.15  # Above this, ten bounces for a step cannot pay.


class Order(Stage):
    _blocks = 0

    def choose(self, at: Context) -> Choice | None:
        self._blocks += 1
        due = self._blocks % _EVERY == 0 and at.phase != "measure"
        return Choice(order=rival) if due and (rival := _rival(at.tuning)) else None

    def adopt(self, at: Context, lesson: None) -> None:
        """At equal acceptance, the order that goes further for one evaluation wins."""
        sizes = at.tuning.step_size
        if _rival(at.tuning):
            at.tuning.order = max(BOUNCES, key=lambda k: sizes[k].value(True) / BOUNCES[k])


def _rival(tuning: Tuning) -> int | None:
    """The other order, if the user left the choice open and it could be the cheaper."""
    request = tuning.request
    room = request.budget // (request.n_cycles or 1) - 1 - (request.n_hops or 1)
    if request.order or request.step_size or room < BOUNCES[4] * (request.n_bounces or 1):
        return None
    return 6 - tuning.order if tuning.step_size[2].value(True) < _SHORT_STEP * tuning.unit else None
