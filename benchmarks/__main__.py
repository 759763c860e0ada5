"""Every figure of the manual, from one build on one machine. It takes some hours, on PyMC 6.

Each benchmark writes its tables to a Markdown file in the output folder. After an interruption, the
same command goes on: it skips those that have ended, and the timed runs that the others have made.
"""

import argparse
import hashlib
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path

import llvmlite.binding as llvm

from benchmarks import CORES, OUTPUT

# These have the machine to themselves.
ALONE = ["posteriordb", "speed", "waits", "refits", "thin", "integrator", "analyses", "modes"]
ALONE += ["workflow", "calibration", "oracle"]
# These time nothing, and use one core each.
TOGETHER = ["necks", "simulators", "stopping"]


def build() -> dict[str, str]:
    """What the figures depend on."""
    sources = sorted((Path(__file__).parents[1] / "pymc_hug").rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    versions = {name: version(name) for name in ("pymc", "pytensor", "numba", "nutpie")}
    return {"pymc_hug": digest, "processor": llvm.get_host_cpu_name(), **versions}


def run(output: Path, name: str) -> bool:
    """Make one benchmark's tables unless they are there, and say whether its checks passed."""
    if (tables := output / f"{name}.md").exists():
        return True
    print(f"Running {name}", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}", "--output", str(output)]
    with (unfinished := tables.with_suffix(".unfinished")).open("w") as file:
        passed = subprocess.run(command, stdout=file).returncode == 0
    if passed:
        unfinished.rename(tables)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ALONE + TOGETHER, default=ALONE + TOGETHER)
    parser.add_argument("--output", type=Path, default=OUTPUT)
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    if not (stamp := given.output / "build.json").exists():
        stamp.write_text(json.dumps(build()))
    if (known := json.loads(stamp.read_text())) != build():
        sys.exit(f"{given.output} has figures of {known}. Delete it, or choose another --output.")
    passed = {}
    for group, at_once in ((ALONE, 1), (TOGETHER, CORES)):
        names = [name for name in given.only if name in group]
        with ThreadPoolExecutor(at_once) as pool:
            passed |= zip(names, pool.map(partial(run, given.output), names), strict=True)
    if failed := [name for name, ended_well in passed.items() if not ended_well]:
        sys.exit(f"These failed: {failed}. Their files end in .unfinished.")


if __name__ == "__main__":
    main()
