"""Each example at a small size, and the code in the README and the manual."""

import re

import numpy as np
import pytest

from examples import (
    bambi_regression,
    dask_chains,
    diagnostic_figure,
    funnel,
    inverse_problem,
    paper_figures,
)
from pymc_hug import diagnose
from tests.helpers import ROOT, assert_moments, python

PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_docs_runs_and_prints(page, tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert python("-c", code, cwd=tmp_path).strip()


def test_the_demo_runs_compiled():
    output = python("-W", "error:Numba cannot compile", "examples/eight_schools.py")
    assert "theta[H]" in output
    assert "hop_acceptance" in output


def test_bambi():
    idata = bambi_regression.fit()
    assert float(idata.posterior["x"].mean()) == pytest.approx(2, abs=0.3)
    assert diagnose(idata).summary["largest_rhat"] < 1.02


def test_dask():
    idata = dask_chains.main()
    rate = idata.posterior["rate"].values
    assert len(np.unique(rate[:, 0, 0])) == 4
    assert_moments(rate, np.array([10, 18]) / 3, np.sqrt([10, 18]) / 3)
    assert diagnose(idata).summary["lp_ess"] > 400


@pytest.mark.parametrize(
    ("example", "n_pictures"),
    [(paper_figures, 6), (inverse_problem, 1), (diagnostic_figure, 1), (funnel, 1)],
)
def test_examples_that_draw(example, n_pictures, tmp_path):
    example.main(100, tmp_path)
    assert sum(path.stat().st_size > 5000 for path in tmp_path.glob("*.png")) == n_pictures
