"""Predictive draws have the law, the shapes, the dtypes and the labels of PyMC's."""

import tracemalloc
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_hug
from pymc_hug.driver.groups import groups_of
from pymc_hug.predictive import batches
from pymc_hug.predictive.volatility import KEEPS_TRACE
from tests.compiler.test_against_pymc import CONTINUOUS, COUNTS
from tests.helpers import LIMIT, assert_mean, sample, sample_in_threads

pytestmark = pytest.mark.filterwarnings("ignore:Numba cannot compile", "ignore:Data in")
MOST_ENTRIES = 16


def assert_same_form(ours, theirs):
    ours, theirs = groups_of(ours), groups_of(theirs)
    assert ours.keys() == theirs.keys()
    for name, group in ours.items():
        assert group.dtypes == theirs[name].dtypes
        xr.testing.assert_equal(xr.zeros_like(group), xr.zeros_like(theirs[name]))


def assert_same_law(ours, theirs):
    """Each is a list of arrays with a row for each draw. Their ranks have the same two moments."""
    both = [
        np.hstack([np.reshape(a, (len(a), -1))[:, :4] for a in each]) for each in (ours, theirs)
    ]
    n = len(both[0])
    ranks = stats.rankdata(np.round(np.vstack(both)[:, :MOST_ENTRIES].astype(float), 9), axis=0)
    ranks = ranks / len(ranks) - 0.5
    first, second = np.triu_indices(ranks.shape[1])
    features = np.hstack([ranks, ranks[:, first] * ranks[:, second]])
    error = np.sqrt((features[:n].var(axis=0) + features[n:].var(axis=0)) / n) + 1e-12
    # There are up to 150 features, which is allowed for by half a standard error more.
    assert (
        np.abs((features[:n].mean(axis=0) - features[n:].mean(axis=0)) / error).max() < LIMIT + 0.5
    )


def flat(group):
    return [group[n].values.reshape(-1, *group[n].shape[2:]) for n in sorted(group.data_vars)]


def test_the_comparison_notices_lost_dependence():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2, 1000))
    assert_same_law([x[0], x[0] + noise[0]], [x[1], x[1] + noise[1]])
    with pytest.raises(AssertionError):
        assert_same_law([x[0], x[0] + noise[0]], [x[1], x[0] + noise[1]])


LOOPS = (
    "AR",
    "EulerMaruyama",
    "GARCH11",
    "Truncated",
    "HurdlePoisson",
    "LKJCorr",
    "LKJCholeskyCov",
)


@pytest.mark.parametrize("name", sorted({*CONTINUOUS, *COUNTS} - {"Flat", "HalfFlat", "ICAR"}))
@pytest.mark.mostly_long(10)
def test_every_distribution_jointly_with_its_parameters(name, caplog):
    with pm.Model():
        parameters = [pm.Normal("m"), pm.LogNormal("s", 0, 0.4), pm.LogNormal("t", 0.8, 0.3)]
        getattr(pm, name)("y", **(CONTINUOUS | COUNTS)[name](*parameters))
        ours = pymc_hug.sample_prior_predictive(1000, random_seed=1)
        theirs = pm.sample_prior_predictive(1000, random_seed=2)
    assert "passing this call" not in caplog.text or name in LOOPS, caplog.text
    assert_same_form(ours, theirs)
    names = [each for each in ("prior_predictive", "prior") if each in groups_of(ours)]
    assert_same_law(*([a for name in names for a in flat(each[name])] for each in (ours, theirs)))


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    with pm.Model(coords={"row": list("abcdef"), "site": ["north", "south"]}) as model:
        x, site = (
            pm.Data("x", rng.normal(size=6), dims="row"),
            pm.Data("at", np.arange(6) % 2, dims="row"),
        )
        effect = pm.Normal("effect", 0, pm.HalfNormal("scale"), dims="site")
        noise = pm.Normal("noise", 0, 0.5, dims="row")
        mean = pm.Deterministic("mean", effect[site] + pm.Normal("slope") * x + noise, dims="row")
        y = pm.Normal(
            "y", mean, 0.5, observed=pm.Data("seen", rng.normal(size=6), dims="row"), dims="row"
        )
        pm.Deterministic("high", (y > 0).sum())
        pm.Poisson("counts", pt.exp(y[:3] / 2), observed=[1, 0, 3])
        # Now, since PyMC 5's predictive function spoils a model for sampling.
        model.multitrace = sample(pm.Metropolis(), tune=1, draws=4, return_inferencedata=False)
        return model, sample_in_threads(None, draws=400)


def both(idata, caplog, group="posterior_predictive", **options):
    """Compare the two jointly with the posterior, and return ours."""
    options |= {"progressbar": False}
    with warnings.catch_warnings(record=True) as our_warnings:
        warnings.simplefilter("always")
        ours = pymc_hug.sample_posterior_predictive(idata, random_seed=1, **options)
    assert "passing this call" not in caplog.text
    with warnings.catch_warnings(record=True) as their_warnings:
        warnings.simplefilter("always")
        theirs = pm.sample_posterior_predictive(idata, random_seed=2, **options)
    kinds = (
        {w.category for w in each if issubclass(w.category, UserWarning)}
        for each in (our_warnings, their_warnings)
    )
    assert next(kinds) == next(kinds)
    assert_same_form(ours, theirs)
    given = flat(groups_of(idata)["posterior"])
    assert_same_law(*(flat(each[group]) + given for each in (ours, theirs)))
    return ours[group]


@pytest.mark.parametrize("var_names", [None, ["mean", "y"], ["effect", "y"], ["scale"]], ids=str)
def test_the_same_variables_are_read_from_the_trace(fitted, var_names, caplog):
    model, idata = fitted
    both(idata.isel(draw=slice(100, None)), caplog, model=model, var_names=var_names)


@pytest.mark.parametrize("length", [6, 4])
def test_new_data_and_new_coords(fitted, length, caplog):
    model, idata = fitted
    new = {"x": np.linspace(-3, 3, length), "at": np.zeros(length, int), "seen": np.zeros(length)}
    with model.copy():
        pm.set_data(new, coords={"row": list("uvwxyz")[:length]} if length < 6 else None)
        more = {"sample_vars": ["noise", "y"]} if KEEPS_TRACE and length < 6 else {}
        drawn = both(idata, caplog, "predictions", predictions=True, **more)
    assert drawn["y"].shape == (4, 400, length)


@pytest.mark.skipif(not KEEPS_TRACE, reason="PyMC 5 has no such arguments")
@pytest.mark.parametrize(
    "options",
    [
        {"sample_vars": "scale", "var_names": ["scale", "effect", "y"]},
        {"sample_vars": ["scale", "effect"], "var_names": ["effect", "mean", "y"]},
        {"sample_vars": ["slope"], "freeze_vars": ["mean"], "var_names": ["slope", "y"]},
    ],
)
def test_sample_vars_and_freeze_vars(fitted, options, caplog):
    both(fitted[1], caplog, model=fitted[0], **options)


def test_interventions_and_observations(fitted, caplog):
    model, idata = fitted
    both(idata, caplog, model=pm.do(model, {"slope": 4.0}), var_names=["mean", "y"])
    both(idata, caplog, model=pm.observe(model, {"effect": [3.0, -3.0]}))


def test_imputed_data_and_a_trace_of_nuts(caplog):
    with pm.Model():
        level = pm.Normal("level")
        pm.Normal("y", level, observed=[1.0, np.nan, 2.0])
        pm.MvNormal("pair", level + np.zeros(2), [[1, 0.8], [0.8, 1]], observed=[0.5, np.nan])
        both(sample(None, tune=100, draws=400, nuts_sampler="pymc"), caplog)


def test_a_user_s_generator_gets_one_draw_at_a_time(caplog):
    def random(level, rng, size):
        return rng.normal(level.item(), 0.1, size)

    with pm.Model():
        pm.CustomDist("y", pm.Normal("level"), random=random, observed=np.zeros(3))
        drawn = pymc_hug.sample_prior_predictive(400, return_inferencedata=False, random_seed=1)
    assert_mean(((drawn["y"] - drawn["level"][:, None]) ** 2)[None], 0.01)
    assert "passing this call" not in caplog.text


def test_other_kinds_of_trace_and_of_result(fitted, caplog):
    model, idata = fitted
    multitrace = model.multitrace
    posterior = groups_of(idata)["posterior"]
    points = [{n: v.values[0, i] for n, v in posterior.data_vars.items()} for i in range(5)]
    with model:
        for trace, options in (
            (posterior, {}),
            (points, {}),
            (multitrace, {}),
            *[(posterior.isel(chain=0, drop=True), {"sample_dims": ["draw"]})] * KEEPS_TRACE,
        ):
            functions = pymc_hug.sample_posterior_predictive, pm.sample_posterior_predictive
            assert_same_form(*(each(trace, progressbar=False, **options) for each in functions))
        arrays = pymc_hug.sample_posterior_predictive(idata, return_inferencedata=False)
        copy = idata.copy()
        assert pymc_hug.sample_posterior_predictive(copy, extend_inferencedata=True) is copy
        pymc_hug.sample_posterior_predictive(copy, extend_inferencedata=True, predictions=True)
    assert arrays["y"].shape == (4, 400, 6)
    assert {"posterior_predictive", "predictions"} <= groups_of(copy).keys()
    assert "passing this call" not in caplog.text


def test_a_seed_gives_the_same_draws_on_any_number_of_cores(fitted, monkeypatch):
    model, idata = fitted
    monkeypatch.setattr(batches, "_NUMBERS", 500)
    found = []
    for cores, seed in ((1, 1), (3, 1), (3, 2)):
        monkeypatch.setattr(batches, "processors", lambda cores=cores: cores)
        found.append(pymc_hug.sample_posterior_predictive(idata, model, random_seed=seed))
    first, second, other = (each["posterior_predictive"]["y"].values for each in found)
    np.testing.assert_array_equal(first, second)
    assert np.unique([first, other]).size == 2 * first.size


def test_memory_beyond_the_result_stays_flat():
    beyond = []
    with pm.Model():
        pm.Normal("y", pm.Normal("slope") * np.linspace(0, 1, 4000), observed=np.zeros(4000))
        for draws in (50, 200, 2000):
            tracemalloc.start()
            drawn = pymc_hug.sample_prior_predictive(draws)
            beyond.append(
                tracemalloc.get_traced_memory()[1] - drawn["prior_predictive"]["y"].nbytes
            )
            tracemalloc.stop()
    assert beyond[2] < beyond[1] + 4e6


def test_what_it_cannot_do_goes_to_pymc_with_one_line_and_faults_show_there(caplog):
    with pm.Model():
        pm.AR("x", [0.5], init_dist=pm.Normal.dist(), shape=4)
        pm.Potential("p", pt.zeros(()))
        with pytest.warns(UserWarning, match="Potentials"):
            assert pymc_hug.sample_prior_predictive(5)["prior"]["x"].shape == (1, 5, 4)
    assert caplog.text.count("passing this call to pm.sample_prior_predictive, because random") == 1
    with pm.Model():
        pm.Flat("x")
        with pytest.raises(NotImplementedError, match="Cannot sample from flat"):
            pymc_hug.sample_prior_predictive(5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(not KEEPS_TRACE, reason="PyMC 5 finds no density for this model")
def test_named_dimensions(caplog):
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"site": range(3), "day": range(2)}) as model:
        seen = pmd.as_xtensor(np.ones((3, 2)), dims=("site", "day"))
        pmd.Normal("y", pmd.Normal("effect", dims="site"), observed=seen)
        idata = sample_in_threads(None, draws=300)
        both(idata, caplog)
        ours, theirs = (
            each.compute_log_likelihood(
                idata, model=model, extend_inferencedata=False, progressbar=False
            )
            for each in (pymc_hug, pm)
        )
    assert "passing this call" not in caplog.text
    xr.testing.assert_allclose(ours, theirs)
