"""HugHop beside nutpie and PyMC's NUTS on the twelve standard targets. Needs PyMC 6.

Rows are appended to ``speed.jsonl`` in the output folder as they finish, and a row that
is there already is not measured again, so an interrupted run resumes.
"""

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks import speed_report
from benchmarks.measure import SAMPLERS, measure
from benchmarks.targets import STANDARD


def read(path: Path) -> list[dict]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def collect(path: Path, targets: list[str], samplers: list[str], seeds: int) -> None:
    done = {(row["target"], row["sampler"]) for row in read(path)}
    for target in targets:
        for sampler in samplers:
            if (target, sampler) in done:
                continue
            with tempfile.TemporaryDirectory() as cache:
                pair = {"target": target, "sampler": sampler}
                rows = [measure(cache, **pair, seed=0, cold=True)]
                rows += [measure(cache, **pair, seed=s + 1, cold=False) for s in range(seeds)]
            with path.open("a") as file:
                file.writelines(json.dumps(row) + "\n" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", default=[t.__name__ for t in STANDARD])
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS, choices=SAMPLERS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / "speed.jsonl"
    collect(path, arguments.targets, arguments.samplers, arguments.seeds)
    speed_report.report(read(path), arguments.output / "speed.png")


if __name__ == "__main__":
    main()
