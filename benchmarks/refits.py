"""Many fits of one small hierarchy to new data, beside nutpie. Each sampler compiles once.

The samplers take turns, and the time includes giving them the new data.
"""

import logging
import time

import numpy as np
import pymc as pm

import pymc_hug
from benchmarks import CORES, samplers, scores, timing

GROUPS = np.arange(120) % 12


def simulated(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return rng.normal(rng.normal(0, 0.7, 12)[GROUPS])


def hierarchy() -> pm.Model:
    with pm.Model() as model:
        effect = pm.Normal("mu", 0, 5) + pm.HalfNormal("tau") * pm.Normal("z", shape=12)
        pm.Normal("y", effect[GROUPS], pm.HalfNormal("sd"), observed=pm.Data("seen", simulated(0)))
    return model


def main() -> None:
    import nutpie

    parser = timing.parser(__doc__, seeds=200)
    seeds = parser.parse_args().seeds
    logging.disable()
    model = hierarchy()
    options = {"chains": samplers.CHAINS, "cores": CORES}
    start = time.perf_counter()
    step = pymc_hug.HugHop(model=model)
    linked = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    compiling = [linked - start, time.perf_counter() - linked]

    def ours(seed: int) -> object:
        pm.set_data({"seen": simulated(seed)}, model=model)
        return scores.sample_in_threads(step, seed, **options)

    def theirs(seed: int) -> object:
        fresh = compiled.with_data(seen=simulated(seed))
        return nutpie.sample(fresh, seed=seed, progress_bar=False, **options)

    figures = np.empty((2, seeds, 2))
    for seed in range(seeds):
        for rows, fit in zip(figures, (ours, theirs), strict=True):
            start = time.perf_counter()
            idata = fit(1 + seed)
            seconds = time.perf_counter() - start
            rows[seed] = seconds, scores.worst_ess(scores.parameters(idata, ["mu", "tau", "sd"]))
    scores.print_table(
        ["", "Compiling, s", "Fits, s", "Median ESS", "Least ESS"],
        (
            [name, first, rows[:, 0].sum(), np.median(rows[:, 1]), rows[:, 1].min()]
            for name, first, rows in zip(("sample", "nutpie"), compiling, figures, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
