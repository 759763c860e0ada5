"""None of PyMC's distributions, plain, censored or truncated, has a part that is not native."""

import inspect

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.distribution import Discrete

from pymc_hug import HugHop
from pymc_hug.model import density
from tests.compiler.test_against_pymc import CONTINUOUS, COUNTS
from tests.helpers import assert_agrees_with_pymc

MORE_COUNTS = {
    "DiscreteUniform": lambda m, s, t: {"lower": 0, "upper": 6},
    "DiscreteWeibull": lambda m, s, t: {"q": 1 / (1 + s), "beta": t},
    "HyperGeometric": lambda m, s, t: {"N": 12, "k": 5, "n": 6},
    "HurdleNegativeBinomial": lambda m, s, t: {"psi": 1 / (1 + m**2), "mu": s, "alpha": t},
    "ZeroInflatedBinomial": lambda m, s, t: {"psi": 1 / (1 + s), "n": 6, "p": 1 / (1 + t)},
    "ZeroInflatedNegativeBinomial": lambda m, s, t: {"psi": 1 / (1 + m**2), "mu": s, "alpha": t},
}
EVERY = CONTINUOUS | COUNTS | MORE_COUNTS
WRAPPERS = {"censored": pm.Censored, "truncated": pm.Truncated}

pytestmark = pytest.mark.filterwarnings("ignore")


class Announced(Exception):
    """It stops the step before Numba begins."""


def built(name, form):
    """The model, or None if PyMC has no density for it."""
    with pm.Model() as model:
        arguments = EVERY[name](pm.Normal("m"), pm.LogNormal("s"), pm.LogNormal("t"))
        is_count = name not in CONTINUOUS
        if form == "plain":
            getattr(pm, name)("x", **({"observed": [0, 2]} if is_count else {}) | arguments)
            return model
        arguments.pop("observed", None)
        seen = np.array([1, 2, 3] if is_count else [0.2, 0.5, 0.8])
        try:
            WRAPPERS[form]("x", getattr(pm, name).dist(**arguments), *seen[::2], observed=seen)
            model.logp()
        except (NotImplementedError, TypeError, ValueError, AttributeError):
            return None
    return model


def test_every_discrete_distribution_is_swept():
    found = (getattr(pm, name) for name in pm.distributions.__all__)
    shipped = {c.__name__ for c in found if inspect.isclass(c) and issubclass(c, Discrete)}
    assert shipped - {"Discrete", "DiracDelta"} <= set(EVERY)


@pytest.mark.parametrize("form", ["plain", *WRAPPERS])
@pytest.mark.long
def test_what_is_not_native(form, monkeypatch):
    def stop(model, labels):
        raise Announced(*sorted(set(labels)))

    monkeypatch.setattr(density, "announce_terms", stop)
    found, count = {}, 0
    # `test_against_pymc.py` has the other plain ones.
    for name in MORE_COUNTS if form == "plain" else EVERY:
        if model := built(name, form):
            count += 1
            try:
                HugHop(model=model)
            except Announced as error:
                found[name] = error.args
    assert found == {}
    assert count >= (len(MORE_COUNTS) if form == "plain" else 30)


@pytest.mark.parametrize("name", ["Gamma", "Beta", "StudentT", "NegativeBinomial", "Poisson"])
@pytest.mark.parametrize("form", WRAPPERS)
@pytest.mark.mostly_long(5)
def test_those_with_an_incomplete_function_agree_with_pymc(name, form):
    assert not assert_agrees_with_pymc(built(name, form), sizes=[0.3, 0.6] * 3)
