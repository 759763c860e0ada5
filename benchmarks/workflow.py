"""What follows a fit: log-likelihoods, predictions and cross-validation, beside PyMC's own."""

import logging
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
from pymc.model.transform.optimization import freeze_model
from scipy.stats import gmean

import pymc_hug
from benchmarks import scores, timing

LIBRARIES = {"pymc_hug": pymc_hug, "PyMC": pm}
MODELS = [
    *("eight_schools", "kidiq", "radon", "wells", "diamonds", "mixture"),
    *("motorcycle", "diets", "prices", "choices"),
]
FUNCTIONS = ("compute_log_likelihood", "sample_posterior_predictive")
SIZES = (1000, 10_000, 100_000)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def regression(n: int) -> pm.Model:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(n, 5))
    with pm.Model() as model:
        mean = design @ pm.Normal("slopes", shape=5)
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=rng.normal(design.sum(axis=1)))
    return model


def calls(name: str, idata: object, model: pm.Model) -> list[Callable[[], object]]:
    options = {"model": model, "progressbar": False, "extend_inferencedata": False}
    return [partial(getattr(LIBRARIES[name], each), idata, **options) for each in FUNCTIONS]


def first_run(name: str, cores: int) -> None:
    model = regression(30)
    for call in calls(name, pymc_hug.sample(model=model, progressbar=False), model):
        call()


def measure(row: timing.Row, cores: int) -> timing.Row:
    target, name, seed = row.values()
    model = timing.build(target)
    start = time.perf_counter()
    idata = pymc_hug.sample(model=model, random_seed=seed, cores=cores, progressbar=False)
    row = row | {"ess": np.nan, "fit": time.perf_counter() - start}
    if name == "PyMC":
        model.rvs_to_initial_values.update(dict.fromkeys(model.free_RVs))  # which it refuses
    row["first"] = list(map(seconds, calls(name, idata, model)))
    if name == "PyMC":
        model = freeze_model(model)
        calls(name, idata, model)[1]()  # It keeps this function, and not the other.
    row["second"] = list(map(seconds, calls(name, idata, model)))
    if name != "PyMC":
        wrapper = pymc_hug.sampling_wrapper(idata, model=model)
        k = min(10, idata["log_likelihood"][model.observed_RVs[0].name].shape[-1])
        row["kfold"] = seconds(lambda: az.loo_kfold(idata, wrapper, k=k)) / row["fit"]
    return row


def report(rows: list[timing.Row], targets: list[str]) -> None:
    def median(target: str, name: str, key: str) -> np.ndarray:
        own = [r[key] for r in rows if (r["target"], r["sampler"]) == (target, name) and key in r]
        return np.median(own or [np.nan], axis=0)

    table = []
    for target in targets:
        ours, theirs = (
            np.resize([median(target, name, key) for key in ("first", "second")], 4)
            for name in LIBRARIES
        )
        table.append([target, ours[:2].sum(), *theirs / ours, median(target, "pymc_hug", "kfold")])
    columns = np.array([row[2:] for row in table], float).T
    table.append(["geometric mean", np.nan, *(gmean(each, nan_policy="omit") for each in columns)])
    headings = ["Model", "Both, s", "Log-likelihood", "Predictive", "Again: log-likelihood"]
    scores.print_table([*headings, "Again: predictive", "Ten folds over the fit"], table)


def growth() -> None:
    table = []
    for n in (30, *SIZES):  # The first run loads what both need.
        model = regression(n)
        idata = pymc_hug.sample(250, model=model, random_seed=1, progressbar=False)
        table.append([n])
        for call in calls("pymc_hug", idata, model):
            taken = seconds(call)
            tracemalloc.start()
            call()
            table[-1] += [taken, tracemalloc.get_traced_memory()[1] / 1e6 - 8 * n / 1e3]
            tracemalloc.stop()
    headings = [f"{what}, {unit}" for what in FUNCTIONS for unit in ("s", "MB beyond the result")]
    scores.print_table(["Observations", *headings], table[1:])


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--targets", nargs="*", default=MODELS)
    given = parser.parse_args()
    logging.disable()
    path = given.output / "workflow.jsonl"
    plan = {target: list(LIBRARIES) for target in given.targets}
    timing.collect(path, plan, given.seeds, 120, "benchmarks.workflow")
    report(timing.read(path), given.targets)
    growth()


if __name__ == "__main__":
    if sys.argv[-1].startswith("["):
        timing.serve(sys.argv[-1], measure, first_run)
    else:
        main()
