"""The kernel to use if tuning ends before the step size has settled in new coordinates."""

from pymc_hug.adaptation.stages.base import Context, Stage


class Fallback(Stage):
    def adopt(self, at: Context, lesson: None) -> None:
        at.tuning.fallback = at.tuning.frozen()
