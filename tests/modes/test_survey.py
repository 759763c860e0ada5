"""`sample` on posteriors with several modes."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_hug
from pymc_hug import HugHop, ManifoldHug, diagnose
from pymc_hug.diagnostics.ess_rhat import ess_of_means
from pymc_hug.engine.mixture import Mixture
from pymc_hug.modes import census, effort, search, tuning
from pymc_hug.plots import plot_modes
from tests import multimodal
from tests.helpers import (
    LIMIT,
    PythonOp,
    assert_mean,
    assert_same_draws,
    assert_shares,
    sample,
    sample_in_threads,
    statistic,
    target_of,
)

pytestmark = pytest.mark.filterwarnings("ignore:A HugHop chain", "ignore:Numba cannot compile")


def findings(idata):
    return [finding.name for finding in diagnose(idata).findings]


@pytest.mark.parametrize("name", multimodal.POSTERIORS)
@pytest.mark.mostly_long(4)
def test_each_mode_has_its_mass_and_the_whole_its_marginal_likelihood(name):
    with pm.Model():
        truth = multimodal.POSTERIORS[name]()
        idata = sample_in_threads(None, initvals=truth.initvals)
        evidence = pymc_hug.log_marginal_likelihood(idata, random_seed=1)
    masses = special.softmax(truth.log_masses)
    inside = 1.0 * (truth.mode_of(idata.posterior) == np.arange(masses.size)[:, None, None])
    ess = ess_of_means(inside)
    assert ess.min() > 400
    assert (
        abs(inside.mean(axis=(1, 2)) - masses) < LIMIT * np.sqrt(masses * (1 - masses) / ess)
    ).all()
    assert findings(idata) == []
    assert evidence.reliable
    error = evidence.estimate - special.logsumexp(truth.log_masses)
    assert abs(error) < LIMIT * evidence.standard_error < 0.2


def unlike_pair():
    """A heavy-tailed mode and a skewed one. Returns the exact distribution function."""
    parts = [pm.StudentT.dist(3, mu=-30, sigma=1), pm.Gumbel.dist(20, 0.5)]
    pm.Mixture("x", [0.3, 0.7], parts)
    pm.Normal("rest", shape=2)
    return lambda x: 0.3 * stats.t.cdf(x, 3, -30) + 0.7 * stats.gumbel_r.cdf(x, 20, 0.5)


@pytest.fixture(scope="module")
def pair():
    with pm.Model() as model:
        cdf = unlike_pair()
        return model, cdf, sample_in_threads(None, draws=3000)


def test_the_tails_of_both_modes_are_right(pair):
    _, cdf, idata = pair
    uniform = cdf(idata.posterior["x"].values)
    assert_shares(uniform, (0.005, 0.025, 0.295, 0.305))
    assert_shares(1 - uniform)


def test_the_report_the_statistics_and_the_figure_show_the_modes(pair):
    model, _, idata = pair
    report, stats_ = diagnose(idata), idata.sample_stats
    heavy, light = report.modes.values()
    np.testing.assert_array_equal(stats_["mode"] == 1, idata.posterior["x"] < 0)
    assert abs(heavy.mass - 0.7) < LIMIT * heavy.standard_error
    assert light.ess == pytest.approx(
        statistic("ess", 1.0 * stats_["mode"].values, method="mean"), 0.02
    )
    assert f"{light.mass:.3f} ± {light.standard_error:.3f}" in str(report)
    assert np.unique(stats_["mode_mass"]) == pytest.approx([0.3, 0.7], abs=0.03)
    last = {name: values.values[0, -1] for name, values in idata.posterior.data_vars.items()}
    assert stats_["lp"][0, -1] == pytest.approx(model.compile_logp()(last))
    places, masses, _ = plot_modes(idata)
    assert places.get_xlabel() == "x"
    assert [bar.get_height() for bar in masses.patches] == [heavy.mass, light.mass]


def test_too_few_crossings_and_a_mode_that_is_never_reached_are_findings(pair):
    idata = pair[2].copy() if az.__version__ < "1" else pair[2].copy(deep=True)
    stats_ = idata.sample_stats
    order = np.argsort(stats_["mode"].values, axis=1)
    for name in ("mode", "mode_mass"):
        stats_[name].values[:] = np.take_along_axis(stats_[name].values, order, 1)
    assert "seldom jump" in str(diagnose(idata))
    stats_["mode"].values[:], stats_["mode_mass"].values[:] = 0, 0.7
    assert "No chain reached modes that warm-up gave 30%" in str(diagnose(idata))


@pytest.mark.parametrize("name", ["two_wells", "hierarchy_of_unknown_sign", "observed_sum"])
@pytest.mark.mostly_long(3)
def test_one_seed_gives_one_run_however_it_is_shared_out_or_cut_up(name, tmp_path):
    with pm.Model():
        multimodal.POSTERIORS[name]()
        whole = sample_in_threads(None, draws=90, cores=2)
        first = sample_in_threads(None, draws=40, cores=1, checkpoint=tmp_path / "run.nc")
        first.to_netcdf(tmp_path / "result.nc")
        assert_same_draws(pymc_hug.extend(az.from_netcdf(tmp_path / "result.nc"), 50), whole)
        assert_same_draws(sample_in_threads(None, draws=90, checkpoint=tmp_path / "run.nc"), whole)
        with pytest.raises(ValueError, match="other modes"):
            sample_in_threads(None, modes="local", checkpoint=tmp_path / "run.nc")
    assert len(diagnose(whole).modes) > 1


def test_a_survey_that_runs_out_of_time_is_made_by_extend(monkeypatch):
    def late(self):
        self._clock[0] = 100.0
        raise effort.OutOfTimeError

    with pm.Model():
        multimodal.two_wells()
        whole = sample_in_threads(None, draws=50)
        with monkeypatch.context() as patch:
            patch.setattr(effort.Effort, "_clock", clock := [0.0], raising=False)
            patch.setattr("time.perf_counter", lambda: clock[0])
            patch.setattr(effort.Effort, "watch", late)
            cut = sample_in_threads(None, draws=50, max_time=10)
        assert findings(cut)[0] == "warm_up"
        assert_same_draws(pymc_hug.extend(cut), whole)


def test_target_ess_counts_the_share_of_each_mode():
    with pm.Model():
        unlike_pair()
        idata = sample_in_threads(None, draws=10, target_ess=3000, var_names=["rest"])
    assert min(mode.ess for mode in diagnose(idata).modes.values()) > 3000


@pytest.mark.parametrize("jumps", [True, False])
def test_a_chain_leaves_a_mode_of_no_mass_by_a_jump_or_not_at_all(jumps, monkeypatch):
    if not jumps:
        real = Mixture.jump
        monkeypatch.setattr(
            Mixture, "jump", lambda law, p, chart, n, rng: real(law, p, chart, 0, rng)
        )
    with pm.Model():
        pm.NormalMixture("x", [1, 1e-30], [0, 60], [1, 1])
        idata = sample_in_threads(None, initvals=[{"x": x} for x in (0.0, 0.0, 0.0, 60.0)])
    assert (idata.posterior["x"][3].mean() < 1) == jumps
    assert findings(idata) == ["other_mode"] * (not jumps)
    if jumps:
        assert 0 < diagnose(idata).summary["discarded_mass"] < 1e-25


@pytest.mark.parametrize("modes", ["local", "auto", "search"])
def test_a_centred_hierarchy_whose_chains_all_start_in_one_mode(modes):
    with pm.Model():
        root = pm.Normal("root", 0, 3)
        pm.Normal("y", root**2, 0.2, observed=9.0)
        pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=20)
        idata = sample_in_threads(None, initvals={"root": 3.0}, modes=modes)
    if modes == "local":
        assert (idata.posterior["root"] > 0).all()
        assert findings(idata) == ["other_mode"]
    else:
        assert_mean(idata.posterior["root"] > 0, 0.5)
        assert_shares(stats.halfnorm.cdf(idata.posterior["scale"]))


def test_only_a_search_finds_a_mode_that_leaves_no_sign():
    """It is hundreds of units away, and the chains start in the other."""
    with pm.Model():
        pm.NormalMixture("x", [0.5, 0.5], [0, 900], 1)
        auto, searched = (
            sample_in_threads(None, initvals={"x": 0.0}, modes=each) for each in ("auto", "search")
        )
    assert (auto.posterior["x"] < 9).all()
    assert_mean(searched.posterior["x"] < 9, 0.5)


def test_a_run_with_no_sign_is_the_same_as_a_local_one():
    with pm.Model():
        pm.Gamma("x", 2, 1, shape=3)
        assert_same_draws(*(sample_in_threads(None, modes=each) for each in ("auto", "local")))
        searched = sample_in_threads(None, modes="search")
    assert_mean(searched.posterior["x"], 2.0)
    assert not diagnose(searched).modes
    with pytest.raises(ValueError, match="did not jump"):
        plot_modes(searched)


def test_under_pm_sample_the_finding_points_to_sample():
    with pm.Model():
        unlike_pair()
        report = diagnose(sample(HugHop(), initvals=[{"x": -30.0}, {"x": 20.0}], draws=200))
    assert report.findings[0].name == "other_mode"
    assert "pymc_hug.sample weighs" in report.findings[0].advice


def test_copies_under_the_labels_are_reported_and_not_visited():
    y = np.random.default_rng(0).normal(np.repeat([-6, 0, 6], [20, 40, 60]))
    with pm.Model():
        pm.NormalMixture(
            "y", pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", 0, 5, shape=3), 1, observed=y
        )
        idata = sample_in_threads(None)
        assert not pymc_hug.log_marginal_likelihood(idata).reliable
    assert findings(idata) == ["label_switching"]
    assert idata.posterior["mu"].std(("chain", "draw")).max() < 0.3


def test_modes_that_permute_each_other_are_all_weighed_if_others_do_not():
    """Of the eight, two have no copy and the rest have two each."""
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0.2, 2, shape=3) ** 2, 0.2, observed=np.full(3, 4.0))
        idata = sample_in_threads(None)
    grid = np.linspace(-3, 3, 6000)
    density = stats.norm.pdf(grid, 0.2, 2) * stats.norm.pdf(4, grid**2, 0.2)
    assert_mean(idata.posterior["x"] > 0, density[grid > 0].sum() / density.sum())
    assert len(diagnose(idata).modes) == 8


def test_modes_that_are_too_many_are_flagged(monkeypatch):
    monkeypatch.setattr(census, "MOST_MODES", 5)
    with pm.Model():
        x = pm.Normal("x", np.linspace(0, 0.1, 12), 2)
        pm.Normal("y", x**2, 0.2, observed=np.full(12, 4.0))
        with pytest.warns(UserWarning, match="more modes in its posterior than"):
            idata = sample_in_threads(None, draws=200)
    assert findings(idata)[0] == "other_mode"


def test_modes_on_a_circle():
    with pm.Model():
        pm.Potential("p", 30 * pt.cos(2 * pm.VonMises("x", np.pi, 0.4)))
        idata = sample_in_threads(None, modes="search")
    grid = np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    density = np.exp(30 * np.cos(2 * grid) - 0.4 * np.cos(grid))
    assert_mean(np.cos(idata.posterior["x"]), np.average(np.cos(grid), weights=density))
    assert len(diagnose(idata).modes) == 2


@pytest.mark.long
def test_modes_of_a_model_with_no_gradient():
    with pm.Model():
        pm.Normal("y", PythonOp(np.square)(pm.Normal("x", 0.5, 2)), 0.3, observed=4.0)
        pm.Normal("rest")
        idata = sample_in_threads(None, initvals=[{"x": x} for x in (2.0, -2.0, 2.0, 2.0)])
    grid = np.linspace(-3, 3, 6000)
    density = stats.norm.pdf(grid, 0.5, 2) * stats.norm.pdf(4, grid**2, 0.3)
    assert_mean(idata.posterior["x"] > 0, density[grid > 0].sum() / density.sum())


def test_a_draw_with_jumps_keeps_within_max_evals():
    with pm.Model():
        unlike_pair()
        idata = sample_in_threads(HugHop(max_evals=40), modes="search", draws=300)
    assert len(diagnose(idata).modes) == 2
    assert idata.sample_stats["n_steps"].max() <= 40


def test_bad_choices_are_refused():
    with pm.Model():
        pm.Normal("y", (pm.Normal("x", shape=2) ** 2).sum(), 0.01, observed=1.0)
        with pytest.raises(ValueError, match="modes must be one of 'auto', 'search', 'local'"):
            pymc_hug.sample(modes="all")
        for cause, options in {
            "ManifoldHug": {"step": ManifoldHug()},
            "a fixed metric": {"step": HugHop(metric="identity")},
            "tune=0": {"tune": 0},
            "pm.sample has no modes": {"callback": print},
        }.items():
            with pytest.raises(ValueError, match=cause):
                pymc_hug.sample(modes="search", **options)


def test_a_brief_warm_up_bounds_the_mass_of_a_mode_from_above():
    with pm.Model():
        pm.Gamma("x", 1, 1, shape=10)
        pm.Potential("p", pt.constant(-40.0))
        step = HugHop()
    rng = np.random.default_rng(0)
    work = effort.Effort(target_of(step), step.sampler.request, rng, 1, 1, lambda: None, np.inf)
    ((_, sketch),) = search.piloted([np.zeros(10)], work)
    assert -40 < tuning.most_mass(sketch, work) < -40 + census.NEGLIGIBLE
