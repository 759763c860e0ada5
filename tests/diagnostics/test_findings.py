import copy
from types import SimpleNamespace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal, stats

from pymc_hug import HugHop, diagnose
from pymc_hug.diagnostics.ess_rhat import precision
from pymc_hug.diagnostics.measures import shyest_tail
from pymc_hug.plots import plot_diagnostics
from tests import families, models
from tests.helpers import assert_moments, sample, sample_in_threads, statistic
from tests.oracle import judge

Y = np.array([0.3, -1.2, 0.8, 2.0, 0.1, 0.6])


@pytest.fixture(scope="module")
def healthy():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=3)[0], observed=Y)
        return model, sample(HugHop(), chains=4, tune=1000)


def test_a_healthy_run_has_no_findings(healthy):
    idata = healthy[1]
    report = diagnose(idata)
    assert report.ok
    assert report.summary["hop_acceptance"] == idata.sample_stats["hop_acceptance_rate"].mean()
    assert report.summary["lp_ess"] <= az.ess(idata.sample_stats["lp"].values)
    assert "No problems" in str(report)
    assert "<table>" in report._repr_html_()


@pytest.mark.parametrize(
    ("group", "name", "value", "finding"),
    [
        ("posterior", "x", 0.25, "stuck"),
        ("posterior", "x", np.linspace(0, 9, 1000)[:, None], "convergence"),
        ("sample_stats", "hug_lp", np.linspace(-16, -8, 1000), "lp_mixing"),
        ("sample_stats", "hug_diverging", True, "divergences"),
        ("sample_stats", "n_failed", 1, "failures"),
        ("sample_stats", "capped", True, "capped"),
        ("sample_stats", "hug_acceptance_rate", 0.1, "hug_acceptance"),
        ("sample_stats", "hop_acceptance_rate", 0.01, "hop_acceptance"),
        ("sample_stats", "fold_rate", 1.0, "folding"),
        ("sample_stats", "rank_crossings", 1e-3, "rank"),
    ],
)
def test_each_fault_is_reported_with_advice(healthy, group, name, value, finding):
    idata = copy.deepcopy(healthy[1])
    idata[group][name].values[slice(None) if finding == "folding" else 0] = value
    report = diagnose(idata)
    (found,) = (each for each in report.findings if each.name == finding)
    assert found.advice.split()[0] in str(report)
    assert found.name in report._repr_html_()


@pytest.mark.parametrize("shifted", [False, True])
def test_the_largest_of_many_rhats_is_blamed_only_beyond_chance(healthy, shifted):
    rng, idata = np.random.default_rng(0), healthy[1]
    x = signal.lfilter([0.8], [1, -0.6], rng.normal(size=(4, 1050, 600)), axis=1)[:, 50:]
    x[0, :, 7] *= 1 + 0.7 * shifted  # one chain is too wide, in one entry
    posterior = xr.Dataset({"x": (("chain", "draw", "entry"), x)})
    report = diagnose(SimpleNamespace(posterior=posterior, sample_stats=idata.sample_stats))
    assert report.summary["largest_rhat"] > 1.01
    assert [finding.name for finding in report.findings] == ["convergence"] * shifted


@pytest.mark.parametrize(
    ("memory", "apart", "n_bounces", "thin"),
    [(0.98, 0, 10, True), (0.98, 0, 1, False), (0.98, 0, 0, False), (0.0, 9, 50, False)],
    ids=["crawling", "one_bounce", "no_hug", "separate_modes"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_thin_means_many_bounces_for_a_short_way(healthy, memory, apart, n_bounces, thin):
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    x = signal.lfilter([1], [1, -memory], noise) + apart * np.arange(4)[:, None]
    posterior = xr.Dataset({"x": (("chain", "draw"), x)})
    stats = healthy[1].sample_stats.copy(deep=True)
    stats["n_bounces"].values[:], stats["n_cycles"].values[:] = n_bounces, 1
    report = diagnose(SimpleNamespace(posterior=posterior, sample_stats=stats))
    assert not report.ok
    assert ("thin" in [finding.name for finding in report.findings]) == thin


@pytest.mark.parametrize("kept", ["acceptance_rate", "mean_tree_accept"])
def test_our_statistics_are_read_beside_nuts(kept):
    """PyMC renames NUTS's statistics to names that we use, and keeps whichever comes last."""
    with pm.Model():
        ours, nuts = HugHop([pm.Normal("a", 0, [0.3, 1, 3])], metric="identity"), pm.Normal("b")
        trace = sample([ours, pm.NUTS([nuts])], tune=200, draws=200, return_inferencedata=False)
        idata = pm.to_inference_data(trace)
    stats, truth = idata.sample_stats, trace.get_sampler_stats("acceptance_rate").mean()
    stats["acceptance_rate"].values[:] = trace.get_sampler_stats(kept, combine=False)
    assert diagnose(idata).summary["hug_acceptance"] == pytest.approx(truth)
    assert ours.tuned(trace)["step_size"] == ours.tuned(idata)["step_size"]

    released = {name: stats[name] for name in stats.data_vars if not name.startswith("hug_")}
    old = SimpleNamespace(posterior=idata.posterior, sample_stats=xr.Dataset(released))
    expected = truth if kept == "acceptance_rate" else np.nan
    assert diagnose(old).summary["hug_acceptance"] == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("gap", [0, 100])
def test_a_lower_mode_is_found_where_the_log_density_spreads_more_widely_than_that(healthy, gap):
    idata = healthy[1]
    noise = np.random.default_rng(0).normal(size=idata.sample_stats["lp"].shape)
    lp = 25 * signal.lfilter([0.6], [1, -0.8], noise)  # as in 1,250 dimensions
    lp[1] -= gap
    stats = {name: idata.sample_stats[name] for name in idata.sample_stats.data_vars}
    stats = xr.Dataset(stats).assign(hug_lp=(("chain", "draw"), lp))
    report = diagnose(SimpleNamespace(posterior=idata.posterior, sample_stats=stats))
    assert lp[1].max() > lp[0].min()
    assert ("Chains [1] are in another mode" in str(report)) == bool(gap)


@pytest.mark.parametrize("draws", [20, 130, 1000])
def test_our_ess_and_rhat_are_arvizs(draws):
    noise = np.random.default_rng(0).normal(size=(4, draws))
    x = np.dstack([signal.lfilter([1], [1, -a], noise) for a in (-0.5, 0, 0.5, 0.9, 0.999)])
    x = np.dstack([x, np.round(x), 1e6 + 1e-5 * x, np.exp(20 * x / x.std(axis=(0, 1)))])
    ess, rhat = precision(x.transpose(2, 0, 1).copy())
    tails = statistic("ess", x, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(ess, np.minimum(statistic("ess", x), tails), rtol=1e-5)
    np.testing.assert_allclose(rhat, statistic("rhat", x), rtol=1e-6)


def test_the_worst_entry_is_named_and_var_names_leaves_it_out(healthy):
    x = np.random.default_rng(0).normal(size=(4, 1000, 2, 30))
    x[0, :, 1, 27] += 3
    variables = {"effect": (("chain", "draw", "county", "effect_dim_1"), x)}
    posterior = xr.Dataset(variables, {"county": ["Anoka", "Aitkin"]})
    posterior["fine"] = posterior["effect"][..., 0]
    idata = SimpleNamespace(posterior=posterior, sample_stats=healthy[1].sample_stats)
    messages = {finding.name: finding.message for finding in diagnose(idata).findings}
    assert messages["other_mode"].count("effect[county=Aitkin, 27]") == 3
    assert diagnose(idata, var_names=["fine"]).ok
    with pytest.raises(ValueError, match="but the result has"):
        diagnose(idata, "efect")


def names(idata):
    return [finding.name for finding in diagnose(idata).findings]


@pytest.mark.filterwarnings("ignore:A HugHop chain")
def test_a_neck_is_reported_alone_with_advice_that_fits_the_model():
    model = models.funnel(30)[0]
    (finding,) = diagnose(
        sample_in_threads(HugHop(model=model, reparameterize="none", max_evals=99))
    ).findings
    assert finding.name == "funnel"
    assert "ESS" in finding.message
    assert "reparameterize" in finding.advice
    assert "Normal" not in finding.advice


@pytest.mark.parametrize("why", ["log-density", "warm-up", "counts"])
def test_a_run_that_is_slow_for_another_reason_is_not_sent_to_manifoldhug(healthy, why):
    x = signal.lfilter([1], [1, -0.98], np.random.default_rng(0).normal(size=(4, 1000)))
    stats = xr.Dataset(
        {name: each.copy() for name, each in healthy[1].sample_stats.data_vars.items()}
    )
    stats["n_bounces"].values[:], stats["n_cycles"].values[:] = 10, 1
    idata = SimpleNamespace(posterior=xr.Dataset({"x": (("chain", "draw"), x)}), sample_stats=stats)
    assert names(idata)[0] == "thin"
    if why == "log-density":
        stats["hug_lp"].values[:] = x
    elif why == "warm-up":
        stats.attrs["tuning_steps"] = 60
    else:
        idata.observed_data = xr.Dataset({"y": ("row", [0, 1, 1])})
    assert "convergence" in names(idata)
    assert "ManifoldHug" not in str(diagnose(idata))


def test_an_lkj_factor_is_named_by_its_correlations_and_deviations():
    with pm.Model():
        pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        report = diagnose(sample_in_threads(None, draws=30))
    assert report.findings[-1].message.count("chol_") == 2
    assert "chol[" not in str(report)


def test_a_result_from_another_sampler_is_refused(healthy):
    with pytest.raises(ValueError, match="no statistics from HugHop"):
        diagnose(sample(pm.Slice(model=healthy[0]), model=healthy[0], tune=1, draws=5))


@pytest.mark.parametrize(("chains", "draws", "ok"), [(1, 3, False), (1, 5000, True)])
def test_one_chain(healthy, chains, draws, ok):
    idata = sample(HugHop(model=healthy[0]), model=healthy[0], chains=chains, draws=draws)
    assert diagnose(idata).ok == ok


@pytest.mark.parametrize(
    ("case", "options", "finding"),
    [
        (models.centred_schools, {"reparameterize": "none"}, "funnel"),
        (families.gamma_poisson, {"reparameterize": "none"}, None),
        (models.cauchy, {}, None),
        (models.mixture, {}, "other_mode"),
        (models.improper, {}, "convergence"),
    ],
)
@pytest.mark.filterwarnings("ignore:A HugHop chain")
@pytest.mark.long
def test_a_hard_posterior_is_right_or_flagged(case, options, finding):
    model, cdf = case()
    step = HugHop(model=model, **options)
    for run, tune in ((sample, {"tune": 1000}), (sample_in_threads, {})):
        right, findings = judge(run(step, model=model, chains=4, **tune), cdf)
        if case is models.mixture and run is sample_in_threads:
            assert right
            assert not findings
        else:
            assert finding in findings if finding else right or findings


def test_the_diagnostic_figure_shows_the_run(healthy):
    trace, error, _ = plot_diagnostics(healthy[1])
    np.testing.assert_array_equal(trace.lines[2].get_ydata(), healthy[1].sample_stats["lp"][2])
    assert len(error.collections[0].get_offsets()) == 4000
    plt.close("all")


def test_arviz_reads_our_results(healthy):
    model, idata = healthy[0], copy.deepcopy(healthy[1])
    assert float(az.summary(idata).loc["x[0]", "mean"]) == pytest.approx(Y.sum() / 7, abs=0.05)
    assert az.ess(idata)["x"].min() > 400
    assert az.rhat(idata)["x"].max() < 1.01
    idata.sample_stats["diverging"].values[0, :5] = True
    old = az.__version__ < "1"
    for plot, options in (
        (az.plot_trace, {}),
        (az.plot_rank, {}),
        (az.plot_pair, {"divergences": True} if old else {"visuals": {"divergence": True}}),
    ):
        plot(idata, **options)
        assert any(ax.has_data() for ax in plt.gcf().axes)
        plt.close("all")
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    loo, exact = az.loo(idata), stats.norm.logpdf(Y, (Y.sum() - Y) / 6, (7 / 6) ** 0.5).sum()
    assert (loo.elpd_loo if old else loo.elpd) == pytest.approx(exact, abs=0.2)


def test_posterior_predictive(healthy):
    model, idata = healthy
    predicted = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False)
    assert_moments(predicted.posterior_predictive["y"], Y.sum() / 7, (8 / 7) ** 0.5)


@pytest.mark.parametrize(("bulk", "count"), [(0.9, 1), (1e-3, 0)])
def test_a_funnel_is_reported_once_and_only_where_hugs_work_elsewhere(healthy, bulk, count):
    idata = copy.deepcopy(healthy[1])
    lp = idata.sample_stats["hug_lp"].values
    low, high = np.quantile(lp, [0.03, 0.97])
    idata.sample_stats["hug_acceptance_rate"].values[:] = bulk * ((lp > low) & (lp < high))
    assert [finding.name for finding in diagnose(idata).findings].count("funnel") == count


@pytest.mark.parametrize("entries", [3, 3000])
def test_the_shyest_tail_is_found_and_chance_is_not_blamed(entries):
    rng = np.random.default_rng(0)
    x, rates = rng.normal(size=(4, 1000, entries)), rng.beta(1.2, 0.3, (4, 1000))
    draws = {"constant": np.ones((4, 1000)), "x": x}
    assert shyest_tail(draws, rates, 0.01)[0] > 0.85 * rates.mean()
    rate, tail = shyest_tail(draws, np.where(x[..., -1] < -2, rates / 3, rates), 0.01)
    assert rate < 0.6 * rates.mean()
    assert tail == "lower tail of 'x'"
