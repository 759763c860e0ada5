"""`compute_log_likelihood` gives PyMC's own result."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile.mode import Mode

import pymc_hug
from pymc_hug.driver.groups import joined
from tests.compiler.test_against_pymc import CONTINUOUS, COUNTS, OLD, SPD
from tests.helpers import PythonOp, sample_in_threads

OPTIONS = {"extend_inferencedata": False, "progressbar": False}
# In PyTensor's Python mode, a factorisation in place gives a wrong MvNormal.
PLAIN = {"mode": Mode("py", "fast_run").excluding("fusion", "inplace")}
pytestmark = pytest.mark.filterwarnings("ignore:Numba cannot compile", "ignore:Data in")


def trace_of(model, chains=2, draws=3):
    """Values near the initial point, with labels that do not start at zero."""
    rng = np.random.default_rng(0)
    values = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars, **PLAIN
    )
    points = (
        {
            name: x + rng.normal(0, 0.2, x.shape).astype(x.dtype) * (x.dtype.kind == "f")
            for name, x in model.initial_point().items()
        }
        for _ in range(chains * draws)
    )
    variables = {}
    for rv, each in zip(model.free_RVs, zip(*map(values, points), strict=True), strict=True):
        dims = model.named_vars_to_dims.get(rv.name) or [f"{rv.name}_{i}" for i in range(rv.ndim)]
        variables[rv.name] = (
            ("chain", "draw", *dims),
            np.reshape(each, (chains, draws, *each[0].shape)),
        )
    return joined(
        {"posterior": xr.Dataset(variables, {"chain": range(chains), "draw": range(draws)})}
    )


def assert_as_pymc(model, caplog, idata=None, **options):
    idata = trace_of(model) if idata is None else idata
    ours = pymc_hug.compute_log_likelihood(idata, model=model, **OPTIONS | options)
    assert "passing this call" not in caplog.text
    theirs = pm.compute_log_likelihood(
        idata, model=model, compile_kwargs=PLAIN, **OPTIONS | options
    )
    xr.testing.assert_allclose(
        ours, theirs, rtol=1e-6 if "float32" in str(ours) else 1e-8, atol=1e-9
    )
    assert ours.dtypes == theirs.dtypes
    assert ours.attrs.keys() == theirs.attrs.keys()
    return ours


@pytest.mark.parametrize("name", [*CONTINUOUS, *COUNTS])
@pytest.mark.mostly_long(8)
def test_every_distribution(name, caplog):
    make = (CONTINUOUS | COUNTS)[name]
    with pm.Model() as first:
        parameters = [pm.Normal("m"), pm.LogNormal("s", 0, 0.2), pm.LogNormal("t", 0.5, 0.2)]
        arguments = make(*parameters)
        getattr(pm, name)("y", **arguments)
    model = first
    if "observed" not in arguments:
        seen = SPD if name == "Wishart" else trace_of(first)["posterior"]["y"].values[0, 0]
        model = pm.observe(first, {"y": seen})
    assert np.isfinite(assert_as_pymc(model, caplog)["y"]).any()


def test_labels_missing_data_discrete_variables_and_a_choice_of_variables(caplog):
    with pm.Model(coords={"site": ["a", "b", "c"], "kind": [7, 9]}) as model:
        effect = pm.Normal("effect", dims="site") * pm.Poisson("count", 3)
        pm.Normal("plain", effect, observed=[0.1, 2, 1], dims="site")
        pm.Poisson("gaps", pm.math.exp(effect), observed=[1, np.nan, 2])
        seen = np.arange(6.0).reshape(3, 2)
        pm.MvNormal("joint", effect[:, None], np.eye(2), observed=seen, dims=("site", "kind"))
        pm.Potential("ignored", -(effect**2))
    assert_as_pymc(model, caplog)
    assert list(assert_as_pymc(model, caplog, var_names=["joint"])) == ["joint"]
    if not OLD:  # ArviZ 0.x needs two.
        stacked = trace_of(model)["posterior"].to_dataset().isel(chain=0, drop=True)
        assert_as_pymc(model, caplog, joined({"posterior": stacked}), sample_dims=["draw"])
    with pytest.raises(ValueError, match=r"\['effect'\], but the observed variables are"):
        pymc_hug.compute_log_likelihood(trace_of(model), model=model, var_names=["effect"])


def test_it_follows_new_data_and_keeps_the_labels_of_the_draws(caplog):
    with pm.Model() as model:
        x, y = pm.Data("x", [1.0, 2.0]), pm.Data("seen", [0.5, 1.0])
        pm.Normal("y", pm.Normal("slope") * x, observed=y)
        idata = trace_of(model)
        assert_as_pymc(model, caplog, idata)
        pm.set_data({"x": [1.0, 2.0, 5.0], "seen": [0.0, 0.0, 1.0]})
        assert assert_as_pymc(model, caplog, idata)["y"].shape == (2, 3, 3)
        thinned = idata.isel(draw=[0, 2])
        assert pymc_hug.compute_log_likelihood(thinned) is thinned
    assert thinned["log_likelihood"]["draw"].values.tolist() == [0, 2]


def test_a_python_op_and_single_precision(caplog):
    with pm.Model() as model:
        level = PythonOp(np.tanh)(pm.Normal("level", shape=2))
        pm.Normal("y", level, observed=[0.1, 0.2])
    assert_as_pymc(model, caplog)
    with pm.pytensorf.pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("y", pm.Normal("level"), observed=np.float32([0.1, 0.2]))
        assert_as_pymc(model, caplog)


def test_many_batches_on_threads_and_the_same_from_sample(caplog):
    y = np.random.default_rng(0).normal(size=3000)
    with pm.Model() as model:
        pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("scale"), observed=y)
        idata = sample_in_threads(None, draws=60, idata_kwargs={"log_likelihood": True})
    xr.testing.assert_equal(assert_as_pymc(model, caplog, idata)["y"], idata["log_likelihood"]["y"])


def test_a_back_end_of_pytensor_s_goes_to_pymc_with_a_line(caplog):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level", initval=1.0), observed=[0.1, 0.2])
        idata = trace_of(model)
        ours = pymc_hug.compute_log_likelihood(idata, **OPTIONS)
        theirs = pymc_hug.compute_log_likelihood(
            idata, compile_kwargs={"mode": "FAST_COMPILE"}, **OPTIONS
        )
    assert (
        caplog.text.count("passing this call to pm.compute_log_likelihood, because compile_kw") == 1
    )
    xr.testing.assert_allclose(ours, theirs)
