"""Sharing a model with other steps, and a process with other fits."""

from concurrent.futures import ThreadPoolExecutor

import pymc as pm
import pytensor
import pytest
from pymc.step_methods.compound import Competence

from pymc_hug import HugHop
from tests.helpers import assert_moments, sample


def test_a_variable_that_another_step_claims_is_left_to_it():
    class Special(pm.Slice):
        @staticmethod
        def competence(var, has_grad):
            return Competence.IDEAL if var.name == "theirs" else Competence.INCOMPATIBLE

    class Greedy(pm.Slice):
        @staticmethod
        def competence(var, has_grad):
            return Competence.IDEAL

    methods = pm.step_methods.STEP_METHODS
    methods += [Special, Greedy]
    try:
        with pm.Model():
            theirs = pm.Normal("theirs")
            pm.Normal("ours", theirs)
            step = HugHop()
            assert [variable.name for variable in step.vars] == ["ours"]
            assert_moments(sample(step, draws=2000).posterior["ours"], 0, 2**0.5)
            with pytest.raises(ValueError, match="'theirs', which belongs to Special"):
                HugHop([theirs])
    finally:
        del methods[-2:]


def test_fits_in_threads():
    def fit(centre):
        with pm.Model():
            pm.Normal("y", pm.Normal("x", shape=2), observed=[centre, -centre])
            return sample(HugHop(), tune=300, draws=500).posterior["x"]

    # PyTensor's own functions may race to restore this flag.
    with pytensor.config.change_flags(mode=pytensor.config.mode), ThreadPoolExecutor(4) as pool:
        for centre, x in zip((2, 4, 6, 8), pool.map(fit, (2.0, 4.0, 6.0, 8.0)), strict=True):
            assert_moments(x, [centre / 2, -centre / 2], 0.5**0.5)
