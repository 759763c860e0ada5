"""Both entry points beside their peers, on the standard and curved targets. Needs PyMC 6.

An interrupted run resumes from ``speed.jsonl`` in the output folder.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

from benchmarks import speed_report, timing
from benchmarks.applied import CURVED
from benchmarks.targets import STANDARD

EVERYWHERE = ["pymc_hug.sample", "pm.sample", "nutpie", "low rank", "WALNUTS", "PyMC NUTS"]
FUNNELS = ["funnel", "centred_schools"]
_OPTIONAL = {"WALNUTS": "walnutpie", "flow": "flowjax"}
_LARGE = "traffic"  # for which a run of the fastest peer takes minutes


def samplers_for(target: str) -> list[str]:
    if target == _LARGE:
        return ["pymc_hug.sample", "nutpie"]
    names = EVERYWHERE + [timing.BY_HAND, "flow"] * (target in FUNNELS)
    return [name for name in names if name not in _OPTIONAL or find_spec(_OPTIONAL[name])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [target.__name__ for target in STANDARD | CURVED]
    parser.add_argument("--targets", nargs="*", default=[*names, _LARGE])
    parser.add_argument("--samplers", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--limit", type=float, default=90, help="seconds for one run")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    given = parser.parse_args()
    path = given.output / "speed.jsonl"
    for target in given.targets:
        chosen = [name for name in samplers_for(target) if name in (given.samplers or [name])]
        limit = given.limit * (5 if target == _LARGE else 1)
        timing.collect(path, target, chosen, given.seeds, given.cores, limit)
    speed_report.report(timing.read(path), given.output / "speed.png")


if __name__ == "__main__":
    main()
