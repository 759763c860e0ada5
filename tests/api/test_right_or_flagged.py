"""Models on which a run could be wrong in silence."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_hug
from pymc_hug import HugHop, ManifoldHug, diagnose
from pymc_hug.constraints.projections import combinations
from tests import enumerated, oracle
from tests.helpers import (
    PythonOp,
    assert_mean,
    assert_moments,
    both_entries,
    both_entries_local,
    sample,
    sample_in_threads,
    target_of,
)

pytestmark = pytest.mark.filterwarnings("ignore:A HugHop chain", "ignore:Numba cannot compile")


def findings(idata):
    return [finding.name for finding in diagnose(idata).findings]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.long
def test_a_random_model_is_right_or_flagged(seed):
    model, exact = oracle.random_model(seed)[0], oracle.exact_draws(seed)
    right, _, found = oracle.verdict(sample_in_threads(None, model=model), model, exact)
    assert right or found


@pytest.mark.long
def test_random_models_with_data_are_right_or_flagged_and_most_are_not_flagged():
    cases, flagged = list(filter(None, map(enumerated.model_and_draws, range(16)))), 0
    for model, lines, exact in cases:
        right, _, found = oracle.verdict(sample_in_threads(None, model=model), model, exact)
        assert right or found, lines
        flagged += bool(found)
    assert flagged < len(cases) / 2


def test_the_oracle_notices_a_missing_tail():
    exact = np.random.default_rng(0).normal(size=(100_000, 1))
    assert oracle.largest_error(exact[:4000].reshape(4, -1, 1), exact) < oracle.LIMIT
    assert oracle.largest_error(exact[exact > -2][:4000].reshape(4, -1, 1), exact) > oracle.LIMIT


@pytest.mark.parametrize("weight", [0.2, 1e-30])
def test_chains_stay_in_their_modes_and_the_report_says_so(weight):
    with pm.Model():
        pm.NormalMixture("x", [1 - weight, weight], [0, 60], [1, 1])
        idata = sample_in_threads(
            HugHop(), initvals=[{"x": x} for x in (0.0, 0.0, 0.0, 60.0)], modes="local"
        )
    assert_moments(idata.posterior["x"][3:], 60, 1)
    assert findings(idata) == ["other_mode"]
    assert ("Chains [3] are in another mode" in str(diagnose(idata))) == (weight < 0.1)


def aliased(**start):
    """Nightly observations of a period of 1.6 days, which has many far worse aliases."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.choice(300, 60, replace=False)) + rng.normal(0, 0.04, 60)
    y = 2 * np.sin(2 * np.pi * t / 1.6 + 0.4) + rng.normal(0, 0.3, 60)
    phase = 2 * np.pi * t / pm.LogNormal("period", np.log(2), 0.5, **start)
    wave = pm.Normal("a", 0, 3) * pt.sin(phase) + pm.Normal("b", 0, 3) * pt.cos(phase)
    pm.Normal("y", wave, pm.HalfNormal("noise"), observed=y)


@both_entries
@pytest.mark.parametrize(
    "initvals", [None, {"period": 1.6}, {"period": 1.6, "a": 1.8, "b": 0.8, "noise": 0.3}], ids=str
)
@pytest.mark.mostly_long(5)
def test_a_start_that_the_user_gives_stays_in_its_basin(run, initvals):
    with pm.Model():
        aliased(**({} if initvals else {"initval": 1.6}))
        idata = run(HugHop(), initvals=initvals, chains=8, tune=100, draws=50)
    assert abs(idata.posterior["period"] - 1.6).max() < 0.002


@both_entries_local
def test_a_better_mode_that_dispersal_has_left_is_reported(run):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        spike = 30 - 0.5 * ((x / 1e-3) ** 2).sum()
        pm.Potential("p", pt.logaddexp(spike, -0.5 * (((x - 3) / 0.1) ** 2).sum()))
        idata = run(HugHop(surrogate=False), tune=100, draws=100)
        climbed = run(HugHop(), tune=100)
    assert_moments(climbed.posterior["x"], 0, 1e-3)  # The climb from the origin keeps it.
    assert idata.posterior["x"].min() > 2
    assert "other_mode" in findings(idata)


@both_entries_local
def test_a_wide_mode_is_weighed_by_its_mass_and_not_by_its_height(run):
    """Its summit is 19 lower, and it has four fifths of the mass or next to none."""
    for share in (0.8, 1e-12):
        with pm.Model():
            x = pm.Flat("x", shape=30)
            narrow, wide = (pm.logp(pm.Normal.dist(*law), x).sum() for law in ((0, 1), (9, 2)))
            pm.Potential("y", pt.logaddexp(np.log(0.2) + narrow, np.log(share) + wide))
            idata = run(HugHop(), draws=20)
        assert idata.posterior["x"].mean() < 1
        assert idata.sample_stats["other_mode"].any() == (share == 0.8)


@pytest.mark.parametrize(("share", "flagged"), [(0.5, True), (1e-18, False)])
def test_a_summit_that_no_draw_is_near_is_not_taken_for_home(share, flagged):
    """The chains' own climb ends in a spike at the centre of their slab."""
    with pm.Model():
        x = pm.Flat("x", shape=30, initval=np.ones(30))
        slab, spike = (pm.logp(pm.Normal.dist(0, width), x).sum() for width in (1, 0.1))
        pm.Potential("y", pt.logaddexp(slab, np.log(share) + spike))
        idata = sample_in_threads(None, modes="local")
        in_spike = sample_in_threads(None).posterior["x"].values.std(axis=-1) < 0.4
    if flagged:
        assert_mean(in_spike, share / (1 + share))
    assert idata.posterior["x"].std() > 0.9
    assert findings(idata) == ["other_mode"] * flagged


@pytest.mark.long
def test_a_factor_analysis_with_chains_in_a_lower_mode():
    rng, loadings = np.random.default_rng(0), np.array([0.35, 1, -1, 1, 1])
    seen = np.outer(scores := rng.normal(size=100), loadings) + 0.5 * rng.normal(size=(100, 5))
    with pm.Model():
        weights = pt.concatenate([pm.HalfNormal("first", shape=1), pm.Normal("rest", shape=4)])
        pm.Normal("y", pm.Normal("scores", shape=(100, 1)) * weights, 0.5, observed=seen)
        starts = [{"rest": s * loadings[1:], "scores": s * scores[:, None]} for s in (1, 1, -1, -1)]
        report = diagnose(sample_in_threads(HugHop(max_evals=60), initvals=starts, modes="local"))
        assert findings(sample_in_threads(None, initvals=starts)) == []
    (finding,) = (each for each in report.findings if each.name == "other_mode")
    assert "Chains [2, 3] are in another mode" in finding.message


def test_by_default_the_wide_mode_gets_its_mass():
    with pm.Model():
        x = pm.Flat("x", shape=30)
        narrow, wide = (pm.logp(pm.Normal.dist(*law), x).sum() for law in ((0, 1), (9, 2)))
        pm.Potential("y", pt.logaddexp(np.log(0.2) + narrow, np.log(0.8) + wide))
        assert_mean(sample_in_threads(None).posterior["x"].values.mean(axis=-1) > 4, 0.8)


def test_a_high_ridge_that_the_initialiser_passed_is_no_mode():
    rng = np.random.default_rng(0)
    answers = rng.logistic(size=(1000, 5)) < 1 + 0.8 * rng.normal(size=(1000, 1))
    with pm.Model():
        ability = pm.HalfNormal("scale", 100) * pm.Normal("z", shape=(1000, 1))
        pm.Bernoulli("y", logit_p=ability - pm.Normal("level", 0, 100, shape=5), observed=answers)
        idata = sample_in_threads(None, draws=1, discard_tuned_samples=False)
    assert idata.warmup_sample_stats["lp"].max() > idata.sample_stats["lp"].max() + 200
    assert not idata.sample_stats["other_mode"].any()


def test_the_search_for_modes_keeps_to_what_the_priors_allow():
    seen = []
    with pm.Model():
        solver = PythonOp(lambda x: seen.append(float(x)) or np.tanh(x), lambda x: np.cosh(x) ** -2)
        level = solver(pm.Normal("log_rate")) + pm.Normal("offset")
        pm.Normal("y", level, 0.5, observed=0.3)
        sample_in_threads(None, draws=10, tune=200, chains=3)
    assert 4.5 < np.abs(seen).max() < 9


def test_hops_that_fail_are_reported():
    def solver(x):
        if x > 1:
            raise RuntimeError("The solver did not converge.")
        return x

    with pm.Model():
        pm.Normal("y", PythonOp(solver, np.ones_like)(pm.Normal("x")), 100, observed=0.0)
        assert "failures" in findings(sample_in_threads(None, draws=300))


@both_entries
@pytest.mark.parametrize("kind", [HugHop, ManifoldHug])
def test_a_term_that_is_added_after_the_step_counts(run, kind):
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Normal("first", x[0], 0.1, observed=-3.0)
        step = kind()
        pm.Normal("second", x[1], 0.1, observed=3.0)
        x = run(step).posterior["x"]
    assert_moments(x, np.array([-3, 3, 0]) / 1.01, [101**-0.5, 101**-0.5, 1])


@both_entries
def test_a_tuned_step_that_is_not_to_tune_points_to_tuned(run, recwarn):
    with pm.Model():
        pm.Normal("x")
        step = HugHop()
        run(step, tune=0, draws=5)
        onward = HugHop(**step.tuned(run(step, draws=5)))
        run(onward, tune=0, draws=5)
        assert not [warning for warning in recwarn if "untuned" in str(warning.message)]
        with pytest.warns(UserWarning, match=r"HugHop\(\*\*step.tuned\(idata\)\)"):
            run(step, tune=0, draws=5)


def test_deterministics_alone_are_checked_for_convergence(caplog):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        pm.Deterministic("constant", pt.ones(3) + 0 * x[0])
        pm.Deterministic("double", 2 * x)
        crawling = HugHop(step_size=0.01, hop_scale=0.01, n_bounces=1, n_cycles=1)
        options = {"var_names": ["constant", "double"], "progressbar": False, "random_seed": 1}
        pymc_hug.sample(**options)
        assert "effective sample size" not in caplog.text
        pymc_hug.sample(300, tune=0, step=crawling, **options)
    assert "effective sample size" in caplog.text


def test_deterministics_keep_their_type_and_digits():
    with pm.Model():
        x = pm.Normal("x")
        pm.Deterministic("stamp", np.array([2**60, -(2**62) - 1]) + (x > 0).astype("int64"))
        pm.Deterministic("wave", pt.exp(1j * x))
        idata = sample_in_threads(None)
    x, stamp, wave = (idata.posterior[name].values for name in ("x", "stamp", "wave"))
    np.testing.assert_array_equal(stamp, np.array([2**60, -(2**62) - 1]) + (x > 0)[..., None])
    np.testing.assert_allclose(wave, np.exp(1j * x), 1e-6)
    assert diagnose(idata).ok


HEIGHTS = np.arange(6) / 10
LOOKUPS = {
    "batched": lambda at: pt.vectorize(lambda row, i: row[i], "(n),()->()")(
        pt.as_tensor(HEIGHTS), at
    ),
    "second axis": lambda at: pt.as_tensor(HEIGHTS[None])[:, at],
    "pairs": lambda at: pt.as_tensor(np.stack([HEIGHTS] * 2))[[0, 1], at],
    "branch not taken": lambda at: sum(
        pytensor.ifelse(i < 3, pt.as_tensor(HEIGHTS[:3])[i], pt.as_tensor(HEIGHTS[3:])[i - 3])
        for i in (at[0], at[1])
    ),
}


@pytest.mark.parametrize("lookup", LOOKUPS)
def test_an_index_that_depends_on_parameters_is_refused_only_out_of_range(lookup):
    with pm.Model():
        x = pm.Uniform("x", 0, 6, shape=2, default_transform=None)
        pm.Potential("steps", LOOKUPS[lookup](pt.floor(x).astype(int)).sum())
        inside = sample_in_threads(None).posterior["x"]
    assert_mean(inside, np.average(np.arange(6) + 0.5, weights=np.exp(HEIGHTS)))
    with pm.Model():
        x = pm.Uniform("x", 0, 9, shape=2)
        pm.Potential("steps", LOOKUPS[lookup](pt.floor(x).astype(int)).sum())
        idata = sample_in_threads(None, draws=200)
    assert idata.posterior["x"].max() < 6
    assert {"divergences", "failures"} & set(findings(idata))


@both_entries
@pytest.mark.parametrize(
    "read", [lambda x, i: x[i, 0], lambda x, i: x.T[:, i][0], lambda x, i: x[i].inc(1)[:, 0].sum()]
)
def test_an_index_out_of_range_in_the_data_is_an_error_that_names_them(run, read):
    with pm.Model():
        group = pm.Data("group", np.array([0, 2, -3, 1]))
        pm.Normal("y", read(pm.Normal("effect", shape=(3, 5)), group), observed=np.ones(4))
        step = HugHop()
        run(step, tune=5, draws=5)
        for bad in (3, -4):
            pm.set_data({"group": np.array([0, bad, 1, 1])})
            with pytest.raises(IndexError, match=f"'group'.* {bad}, |index {bad} is out"):
                run(step, tune=5, draws=5)
        with pytest.raises(IndexError, match="'group' is out of range.*length 3 of 'effect'"):
            HugHop()


def test_an_index_out_of_range_in_a_deterministic_is_an_error():
    with pm.Model():
        pm.Deterministic("picked", pm.Normal("x", shape=3)[pm.Data("rows", np.array([0, 3]))])
        with pytest.raises(IndexError, match="'rows' is out of range"):
            sample_in_threads(None)


@pytest.mark.parametrize("python", [False, True])
def test_each_chain_follows_its_own_combinations(python):
    with pm.Model():
        x = pm.Normal("x", shape=3)
        square = ((PythonOp(np.copy, np.ones_like)(x) if python else x) ** 2).sum()
        pm.Normal("y", square * np.array([1, 2]), 0.1, observed=[1.0, 2.0])
        target = target_of(ManifoldHug())
    twins = [target.twin().bind(combinations(rows[None], 3)) for rows in np.eye(2)]
    assert [twin.evaluate(np.ones(3))[4] for twin in twins] == pytest.approx([20, 40])


def test_a_hug_along_a_manifold_that_blows_up_is_a_divergence():
    with pm.Model():
        pm.Normal("y", (pm.Normal("x", shape=2) ** 2 * [1, 9]).sum(), 1e-5, observed=1.0)
        step = ManifoldHug(step_size=0.12, n_bounces=3, n_cycles=8, rank=1, metric="identity")
        stats_ = sample(step, tune=60, draws=200).sample_stats
    blown = abs(stats_["level_error"].values) > 1e6
    assert blown.mean() > 0
    np.testing.assert_array_equal(stats_["diverging"], blown)


def test_a_neck_that_the_graph_does_not_show_is_counted_and_reported():
    with pm.Model():
        scale = pm.LogNormal("scale", 0, 2)
        pm.Normal("x", 0, pt.exp(pt.gammaln(1 + scale) / 100) * scale, shape=6)
        pm.Normal("z", 0, scale, shape=3)
        idata = sample_in_threads(HugHop(reparameterize="none"), draws=300)
        mapped = sample_in_threads(None, draws=300)
    assert (idata.sample_stats["n_uncovered"] == 9).all()
    assert (mapped.sample_stats["n_uncovered"] == 6).all()
    assert "funnel" in findings(idata)
