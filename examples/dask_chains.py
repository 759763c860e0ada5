"""Run chains on a Dask cluster, and join them. For many machines, connect to their scheduler."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from distributed import Client, LocalCluster

from pymc_hug import HugHop, diagnose, sample


def run_chains(payload, chains, seed):
    step, rng = cloudpickle.loads(payload), np.random.default_rng(seed)
    idata = sample(
        step=step,
        chains=chains,
        random_seed=rng,
        progressbar=False,
        compute_convergence_checks=False,
    )
    # PyMC 5 gives Datasets and PyMC 6 gives nodes of a tree; both convert like this.
    return {name: xr.Dataset(dict(idata[name].data_vars)) for name in ("posterior", "sample_stats")}


def sample_on(client, model, n_tasks, chains_each, seed):
    # The pickle of a step holds its model, and each task unpickles its own copy.
    payload = cloudpickle.dumps(HugHop(model=model))
    seeds = np.random.SeedSequence(seed).spawn(n_tasks)
    parts = client.gather([client.submit(run_chains, payload, chains_each, s) for s in seeds])
    groups = {
        name: xr.concat([part[name] for part in parts], "chain").assign_coords(
            chain=range(n_tasks * chains_each)
        )
        for name in parts[0]
    }
    return az.InferenceData(**groups) if az.__version__ < "1" else xr.DataTree.from_dict(groups)


def main():
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 2, 1, shape=2), observed=[[3, 9], [5, 7]])
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        return sample_on(client, model, n_tasks=2, chains_each=2, seed=1)


if __name__ == "__main__":
    idata = main()
    print(az.summary(idata))
    print(diagnose(idata))
