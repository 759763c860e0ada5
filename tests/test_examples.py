"""Each example at a small size, and the code in the README and the manual."""

import re

import bambi
import numpy as np
import pytest

from examples import (
    aliased_frequency,
    bambi_regression,
    dask_chains,
    diagnostic_figure,
    funnel,
    inverse_problem,
    occupancy,
    paper_figures,
    whole_analysis,
)
from pymc_hug import diagnose, extend
from tests.helpers import ROOT, assert_moments, python

pytestmark = pytest.mark.long

PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_docs_runs_and_prints(page, tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert python("-c", code, cwd=tmp_path).strip()


def test_the_demo_runs_compiled():
    output = python("-W", "error:Numba cannot compile", "examples/eight_schools.py")
    means = dict(re.findall(r"^(mu|tau) +([0-9.]+)", output, re.MULTILINE))
    # posteriordb's reference means, give or take five standard errors at an ESS of 1,000.
    assert float(means["mu"]) == pytest.approx(4.41, abs=0.53)
    assert float(means["tau"]) == pytest.approx(3.60, abs=0.51)
    assert "No problems found" in output


def test_bambi_predicts_and_plots_from_our_result():
    model, idata = bambi_regression.fit()
    assert idata.posterior.attrs["stop_reason"] == "target_ess"
    assert float(idata.posterior["x"].mean()) == pytest.approx(2, abs=0.3)
    with pytest.raises(ValueError, match="Bambi has rewritten the draws"):
        extend(idata, model=model.backend.model)
    model.predict(idata, kind="response", random_seed=1)
    predicted = idata.posterior_predictive["y"].mean(("chain", "draw"))
    assert np.corrcoef(predicted, model.data["y"])[0, 1] > 0.85
    assert bambi.interpret.plot_predictions(model, idata, "x") is not None


def test_occupancy():
    idata = occupancy.main()
    for name, truth in (("occupied", occupancy.OCCUPIED), ("detected", occupancy.DETECTED)):
        assert abs(idata.posterior[name].mean() - truth) < 3 * idata.posterior[name].std()
    assert diagnose(idata).ok


def test_dask():
    idata = dask_chains.main()
    rate = idata.posterior["rate"].values
    assert len(np.unique(rate[:, 5, 0])) == 8
    assert_moments(rate, np.array([10, 18]) / 3, np.sqrt([10, 18]) / 3)
    assert diagnose(idata).summary["lp_ess"] > 400


def pictures(folder):
    return sum(path.stat().st_size > 5000 for path in folder.glob("*.png"))


def test_the_aliases_are_weighed(tmp_path):
    report = aliased_frequency.main(tmp_path)
    assert report.ok
    assert len(report.modes) == 3
    assert pictures(tmp_path) == 1


@pytest.mark.filterwarnings("ignore")
def test_a_bayes_factor_falls_with_a_vaguer_prior_and_loo_does_not(tmp_path):
    log_factors, gains = whole_analysis.main(tmp_path)
    # Once the prior is far wider than the likelihood, each tenfold width costs log 10.
    assert log_factors[-3] - log_factors[-1] == pytest.approx(np.log(10), abs=0.06)
    assert abs(gains[-3] - gains[-1]) < np.log(10) / 2
    assert pictures(tmp_path) == 1


def test_the_funnel_is_filled(tmp_path):
    v = funnel.main(500, tmp_path)["HugHop"].posterior["v"].values
    assert_moments(v[..., None], 0, 3)
    assert pictures(tmp_path) == 1


def test_the_diagnostic_figure_has_a_healthy_run_and_a_bad_one(tmp_path):
    reports = diagnostic_figure.main(1000, tmp_path)
    assert reports["auto"].ok
    assert not reports["none"].ok
    assert pictures(tmp_path) == 1


def test_the_inverse_problem_reproduces_its_curve_and_leaves_the_rates_open(tmp_path):
    draws = inverse_problem.main(50, tmp_path).posterior
    unknowns = [draws[name].values[..., None] for name in ("k_out", "k_in", "k_back", "volume")]
    truth = inverse_problem.log_concentration(0.3, 0.8, 0.5, 1.0)
    assert np.abs(inverse_problem.log_concentration(*unknowns) - truth).max() < 5e-3
    assert float(draws["sigma"].median()) == pytest.approx(1e-3, rel=0.3)
    assert float(np.log(draws["k_in"]).std()) > 0.2
    assert pictures(tmp_path) == 1


def test_the_figures_of_the_paper_show_its_orders(tmp_path):
    lines = paper_figures.main(100, tmp_path)["convergence"].axes[0].lines
    orders = {round(np.polyfit(*np.log(line.get_data()), 1)[0]) for line in lines}
    assert orders == {2, 3}
    assert pictures(tmp_path) == 6
