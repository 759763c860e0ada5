"""Tune once, draw on the workers of a Dask cluster, and join the results."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from distributed import Client, LocalCluster

from pymc_hug import HugHop, diagnose, extend, sample

GROUPS = ("posterior", "sample_stats", "hug_state")


def draw(payload, draws, seed):
    """Each copy of the chains gets random streams of its own."""
    step, tuned = cloudpickle.loads(payload)
    idata = extend(tuned, draws, step=step, random_seed=np.random.default_rng(seed), quiet=True)
    idata = idata.isel(draw=slice(-draws, None))  # All the copies share the draws before these.
    # PyMC 5 gives Datasets and PyMC 6 gives nodes of a tree; both convert like this.
    return {
        name: xr.Dataset(dict(idata[name].data_vars), attrs=idata[name].attrs) for name in GROUPS
    }


def sample_on(client, model, n_tasks, draws, seed):
    step = HugHop(model=model, discrete=True)  # Its pickle holds its model.
    payload = cloudpickle.dumps((step, sample(1, step=step, random_seed=seed, quiet=True)))
    seeds = np.random.SeedSequence([seed, 1]).spawn(n_tasks)
    parts = client.gather([client.submit(draw, payload, draws, each) for each in seeds])
    groups = {name: xr.concat([part[name] for part in parts], "chain") for name in GROUPS}
    groups = {n: g.assign_coords(chain=range(g.sizes["chain"])) for n, g in groups.items()}
    return az.InferenceData(**groups) if az.__version__ < "1" else xr.DataTree.from_dict(groups)


def main():
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 2, 1, shape=2), observed=[[3, 9], [5, 7]])
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        return sample_on(client, model, n_tasks=2, draws=1000, seed=1)


if __name__ == "__main__":
    idata = main()
    print(az.summary(idata))
    print(diagnose(idata))
