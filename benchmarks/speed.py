"""Our own targets beside nutpie: the wait, the speed once compiled, and where that comes from."""

import sys

from benchmarks import speed_report, timing
from benchmarks.speed_report import GROUPS, IDLE, OURS, PARTS, SMALL


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--targets", nargs="*", default=sum(GROUPS.values(), []))
    parser.add_argument("--limit", type=float, default=45, help="seconds for one run")
    given = parser.parse_args()
    path = given.output / "speed.jsonl"
    small = [target for target in given.targets if target in SMALL]
    plan = {t: [OURS, "nutpie"] + ["pm.sample"] * (t in small) for t in given.targets}
    timing.collect(path, plan, given.seeds, given.limit)
    timing.collect(path, dict.fromkeys(small, [*PARTS[:-1], IDLE]), 1, given.limit)
    sys.exit(0 if speed_report.report(timing.read(path)) else "A run is wrong and not flagged.")


if __name__ == "__main__":
    main()
