"""Discrete variables beside the rest of the product: results, starts, data, runs and reports."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_hug
from pymc_hug import HugHop, diagnose
from tests.helpers import (
    QUIET,
    assert_mean,
    assert_same_draws,
    assert_shares,
    sample,
    sample_in_threads,
)
from tests.model.discrete import cases
from tests.storage.test_checkpoint import with_kills


def findings(idata):
    return [finding.name for finding in diagnose(idata).findings]


def colours(**options):
    step = HugHop(discrete=True, **options)
    plans = step.sampler.target(step.sampler.model.initial_point()).sweeper.plans
    return {plan.name: plan.entries.n_colours for plan in plans}


def test_entries_that_share_no_term_have_one_colour():
    n, rng = 60, np.random.default_rng(0)
    with pm.Model():
        label, chain = (
            pm.Categorical(name, np.ones(3) / 3, shape=n) for name in ("label", "chain")
        )
        centres, tied = pm.Normal("centres", shape=(3, 12)), pm.Bernoulli("tied", 0.5, shape=7)
        pm.MvNormal("y", centres[label], np.eye(12) + 0.5, observed=rng.normal(size=(n, 12)))
        pm.Potential("steps", -0.5 * abs(pt.diff(chain)).sum())
        pm.Normal("w", rng.normal(size=(20, 7)) @ tied, observed=np.zeros(20))
        assert colours() == {"label": 1, "chain": 2, "tied": 7}


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_result_has_dims_deterministics_and_the_log_likelihood(caplog):
    caplog.set_level("INFO", "pymc")
    with pm.Model(coords={"site": list("abcd")}):
        z = pm.Bernoulli("z", pm.Beta("p", 2, 2), dims="site")
        pm.Deterministic("count", z.sum())
        pm.Normal("y", z, observed=cases.Y, dims="site")
        idata = sample_in_threads(None, draws=50, idata_kwargs={"log_likelihood": True})
    z = idata.posterior["z"]
    assert (z.dims[-1], idata.posterior["count"].dtype) == ("site", int)
    np.testing.assert_array_equal(idata.posterior["count"], z.sum("site"))
    np.testing.assert_allclose(idata.log_likelihood["y"], stats.norm.logpdf(cases.Y, z))
    assert "z (summed out)" in caplog.text


@pytest.mark.long
def test_a_plain_step_and_another_packages_variable_are_left_alone(monkeypatch):
    class Theirs(pm.Metropolis):
        @staticmethod
        def competence(var, has_grad):
            return pm.step_methods.compound.Competence(3 * (var.name == "theirs"))

    monkeypatch.setattr(pm.step_methods, "STEP_METHODS", [*pm.step_methods.STEP_METHODS, Theirs])
    with pm.Model():
        theirs = pm.Poisson("theirs", 2)
        pm.Normal("x", pm.Binomial("ours", theirs, 0.5), 2)
        assert [v.name for v in HugHop().vars] == ["x"]
        step = HugHop(discrete=True)
        assert [v.name for v in step.vars] == ["ours", "x"]
        idata = sample(step, draws=3000)
    assert_mean(np.dstack([idata.posterior[name] for name in ("theirs", "ours", "x")]), [2, 1, 1])


def test_pymcs_steps_stand_in_if_ours_cannot_be_built(monkeypatch, caplog):
    monkeypatch.setattr("pymc_hug.model.density.DiscretePart", None)
    with pm.Model():
        pm.Normal("x", pm.Bernoulli("k", 0.3))
        assert_mean(sample_in_threads(None, chains=2, cores=1).posterior["k"], 0.3)
    assert "cannot take the discrete variables" in caplog.text


def test_a_start_far_outside_the_support_is_repaired_or_named():
    with pm.Model():
        total = pm.Poisson("total", pm.Gamma("mean", 1, 1e-3), shape=3, initval=[0, 0, 0])
        pm.Binomial("y", total, 0.5, observed=[5000, 5100, 4900])
        idata = sample_in_threads(None)
        assert float(idata.posterior["total"].mean()) == pytest.approx(10_000, rel=0.01)
        assert diagnose(idata).ok
        pm.Binomial("w", pm.DiscreteUniform("few", 0, 20), 0.5, observed=30)
        with pytest.raises(ValueError, match=r"no values of \['few'\]"):
            sample_in_threads(None)


def test_new_data_change_which_terms_an_entry_has():
    with pm.Model():
        group, seen = pm.Data("group", [0, 0, 1]), pm.Data("seen", [1.0, 1.0, 0.0])
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=2)[group], observed=seen, shape=group.shape)
        pm.Normal("x")
        step = HugHop(discrete=True)
        for groups, data in (([0, 0, 1], [1, 1, 0]), ([1, 0, 1], [1, 1, 0]), ([1] * 4, [1] * 4)):
            pm.set_data({"group": groups, "seen": np.array(data, float)})
            odds = np.exp(np.bincount(groups, np.array(data) - 0.5, 2))
            assert_mean(sample_in_threads(step).posterior["z"], odds / (1 + odds))


@pytest.mark.parametrize(
    "case", [cases.change_points, cases.other_counts, cases.nothing_continuous]
)
@pytest.mark.mostly_long(3)
def test_extend_checkpoints_and_any_number_of_cores(case, tmp_path, monkeypatch):
    with pm.Model():
        case()
        step, options = HugHop(discrete=True), {"tune": 100, "chains": 2}
        short, whole = (sample_in_threads(step, draws=n, **options) for n in (20, 30))
        assert_same_draws(pymc_hug.extend(short, 10, **QUIET), whole)
        options |= {"draws": 30, "cores": 1, "checkpoint": tmp_path / "run.nc"}
        idata, deaths = with_kills(monkeypatch, lambda: sample_in_threads(step, **options), 53)
        assert deaths
        assert_same_draws(idata, whole)
        assert HugHop(**step.tuned(whole)).vars == step.vars


def test_a_neck_beside_discrete_variables():
    with pm.Model():
        effect = pm.Normal("effect", 0, pt.exp(pm.Normal("x", 0, 3) / 2), shape=5)
        pm.Bernoulli("z", pm.math.invlogit(pt.tanh(effect)))
        pm.Poisson("count", 1 + pt.sigmoid(effect))
        idata = sample_in_threads(None, target_ess=2500)
    assert idata.sample_stats["n_reparameterized"].min() >= 5
    assert_shares(stats.norm(0, 3).cdf(idata.posterior["x"]))


@pytest.mark.filterwarnings("ignore:A HugHop chain")
def test_an_entry_that_the_data_fix_is_sound_and_one_that_is_held_is_not():
    with pm.Model():
        pm.Normal(
            "y", pm.Poisson("fixed", 3, shape=2) + pm.Normal("x", 0, 0.01), 0.05, observed=[2, 4]
        )
        assert findings(sample_in_threads(None)) == []
        pm.Normal("under", pm.Poisson("held", 3), 0.05, shape=3)
        assert "locked" in findings(sample_in_threads(None, modes="local"))
        assert_mean(sample_in_threads(None).posterior["held"], 3)


@pytest.mark.filterwarnings("ignore:A HugHop chain")
def test_many_discrete_entries_can_hold_one_that_is_summed_out():
    with pm.Model():
        pm.Binomial("under", 20, 0.2 + 0.6 * pm.Bernoulli("held", 0.7), shape=7)
        assert "locked" in findings(sample_in_threads(None, modes="local"))
        assert_mean(sample_in_threads(None).posterior["held"], 0.7)


@pytest.mark.filterwarnings("ignore:A HugHop chain")
def test_an_indicator_that_barely_mixes_is_named():
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=5)  # more than change at once
        pm.Potential("glue", -4.5 * abs(z - pt.roll(z, 1)).sum())
        pm.Normal("x")
        report = diagnose(sample_in_threads(HugHop(discrete=True, max_evals=20)))
    assert any("ESS of z[" in finding.message for finding in report.findings)


@pytest.mark.filterwarnings("ignore:A HugHop chain")
@pytest.mark.parametrize(
    ("prior", "finding"), [([0, 0], "label_switching"), ([0, 4], "other_mode")]
)
def test_switched_labels_are_told_from_a_second_mode(prior, finding):
    y = np.random.default_rng(0).normal(np.repeat([-3, 3], 20))
    with pm.Model():
        centre = pm.Normal("centre", prior, 2)
        pm.Normal("y", centre[pm.Bernoulli("label", 0.5, shape=40)], observed=y)
        starts = [{"centre": np.array([-3.0, 3]) * sign} for sign in (1, -1, 1, -1)]
        found = findings(sample_in_threads(None, initvals=starts, modes="local"))
    assert found[0] == finding
    assert "label_switching" not in found[1:]


def test_an_index_out_of_range_is_not_passed_over():
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=2)[pm.Poisson("z", 1)], observed=0.3)
        assert "failures" in findings(sample_in_threads(None, draws=200))


@pytest.mark.filterwarnings("ignore")
def test_named_dimensions_with_transforms_and_deterministics():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"site": range(3), "kind": range(2)}):
        scale = pmd.HalfNormal("scale", dims="site")
        label = pmd.Categorical(
            "label", pmd.as_xtensor([0.3, 0.7], dims=("kind",)), core_dims="kind", dims="site"
        )
        pmd.Deterministic("product", scale * label)
        idata = sample_in_threads(None)
    assert idata.posterior["label"].attrs["sampled_by"]
    assert_mean(idata.posterior["product"], 0.7 * stats.halfnorm.mean())


@pytest.mark.long
def test_workers_that_start_cold_repeat_serial_chains():
    with pm.Model():
        cases.change_points()
        step, short = HugHop(discrete=True), {"tune": 60, "draws": 20}
        serial, parallel = sample(step, **short), sample(step, cores=2, mp_ctx="spawn", **short)
    np.testing.assert_array_equal(parallel.posterior["second"], serial.posterior["second"])
