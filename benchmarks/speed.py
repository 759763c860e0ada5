"""Both entry points beside nutpie: the wait for a new model, and the speed once it is compiled.

Needs PyMC 6. An interrupted run resumes from ``speed.jsonl`` in the output folder.
"""

import argparse
from pathlib import Path

from benchmarks import samplers, speed_report, timing

_BIG = [*speed_report.GROUPS["large"], *speed_report.GROUPS["traffic"]]  # A peer takes minutes.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="*", default=sum(speed_report.GROUPS.values(), []))
    parser.add_argument("--samplers", nargs="+", choices=samplers.SAMPLERS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--limit", type=float, default=300, help="seconds for one run")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    given = parser.parse_args()
    plan = {
        target: given.samplers
        or ["pymc_hug.sample", "nutpie"] + ["pm.sample"] * (target not in _BIG)
        for target in given.targets
    }
    timing.collect(
        path := given.output / "speed.jsonl", plan, given.seeds, given.cores, given.limit
    )
    speed_report.report(timing.read(path), given.output / "speed.png")


if __name__ == "__main__":
    main()
