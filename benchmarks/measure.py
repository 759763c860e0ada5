"""One sampler on one target, in a process of its own so that time and memory are its own."""

import json
import os
import resource
import subprocess
import sys
import time
from typing import Any

SAMPLERS = ["hughop", "nutpie", "nutpie_low_rank", "pymc_nuts"]


def measure(cache: str, **request: Any) -> dict[str, Any]:
    """Call `run` in a fresh single-threaded process whose compilation caches are in `cache`."""
    environment = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
        "NUMBA_CACHE_DIR": f"{cache}/numba",
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "benchmarks.measure", json.dumps(request)]
    child = subprocess.run(command, env=environment, capture_output=True, text=True)
    if child.returncode:
        raise RuntimeError(f"{request} failed:\n{child.stderr}")
    return request | json.loads(child.stdout.splitlines()[-1])


def run(target: str, sampler: str, seed: int, cold: bool) -> dict[str, float]:
    """Sample with default settings. A cold run takes a few draws, to time compilation alone."""
    import pymc as pm

    from benchmarks import scores, targets

    options: dict[str, Any] = {"tune": 20, "draws": 5} if cold else {}
    if sampler == "hughop":
        from pymc_hug import HugHop
    elif sampler == "pymc_nuts":
        options["nuts_sampler"] = "pymc"
    else:
        import nutpie  # noqa: F401  (imports are not timed)

        options["nuts_sampler"] = "nutpie"
        if sampler == "nutpie_low_rank":
            options["nuts"] = {"adaptation": "low_rank"}

    with getattr(targets, target)() as model:
        start = time.perf_counter()
        if sampler == "hughop":
            options["step"] = HugHop()
        idata = pm.sample(
            chains=4,
            cores=1,
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
            discard_tuned_samples=False,
            **options,
        )
        result = {"total_seconds": time.perf_counter() - start}
    result["sampling_seconds"] = float(idata.posterior.attrs["sampling_time"])
    result["peak_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if cold:
        return result
    stats = idata.sample_stats
    return result | {
        "ess": scores.worst_ess(scores.parameters(idata, [v.name for v in model.free_RVs])),
        "lp_ess": scores.statistic("ess", stats["lp" if "lp" in stats else "logp"].values).item(),
        "gradients": int(stats["n_steps"].sum()),
        "warmup_gradients": int(idata.warmup_sample_stats["n_steps"].sum()),
    }


if __name__ == "__main__":
    print(json.dumps(run(**json.loads(sys.argv[1]))))
