"""Demanding analyses: the wait, the ESS, and whether each run is right, flagged or neither.

The peer is one run of nutpie. That is the reference too, unless it mixes poorly; then nutpie gets
more draws, more chains or another form of the model. Exits with an error if a run of ours disagrees
with its reference and is not flagged.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks import CORES, OUTPUT, demanding, references, samplers, scores, timing
from benchmarks.speed_report import OURS, Results

_OUR_LIMIT = 300  # seconds
_LEAST_ESS = 50  # of a reference, whose own standard errors are allowed for
_LOWER = 0.5  # deviations of ℓ. A chain that lies further below the best is in a minor mode.
_REFERENCES = {  # the model, and the options for nutpie
    "hsgp": ("hsgp", {"draws": 3000, "target_accept": 0.995}),  # By default it misses a tail.
    "local_trend": ("local_trend_by_hand", {"draws": 2000, "target_accept": 0.95}),
    "sv_ar": ("sv_ar", {"draws": 12_000}),
    "bym2": ("bym2", {"draws": 10_000}),
    "lkj": ("lkj_by_hand", {"draws": 2000, "target_accept": 0.95}),
    "gmm": ("gmm", {"chains": 24}),
    "factor": ("factor", {"chains": 64}),
    "periodic": ("periodic", {"chains": 400}),
}


def better_reference(target: str) -> Path:
    """Made once, and kept, since it depends on no build of ours."""
    if not (path := OUTPUT / "references" / f"{target}.npz").exists():
        form, options = _REFERENCES[target]
        result = samplers.nutpie_nuts(timing.build(form), CORES)(0, **options)
        lp = result.sample_stats["logp"].values
        moving = np.array([scores.worst_ess(each[None]) > _LEAST_ESS for each in lp])
        best = max(lp[moving], key=np.mean)
        kept = moving & (lp.mean(axis=1) > best.mean() - _LOWER * best.std())
        divergences = int(result.sample_stats["diverging"][kept].sum())
        print(f"{form}: {kept.sum()} chains, {divergences} divergences", file=sys.stderr)
        names = [rv.name for rv in timing.build(target).free_RVs if rv.name in result.posterior]
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **{name: x[kept] for name, x in timing.compared(result, names).items()})
    return path


def errors_of(runs: list[timing.Row], path: Path, reference: Path) -> list[float]:
    """The largest in any quantile, in standard errors; NaN without draws or a usable reference."""
    errors = [np.nan] * len(runs)
    if not reference.exists():
        return errors
    known = dict(np.load(reference))
    if scores.worst_ess(theirs := np.dstack(list(known.values()))) > _LEAST_ESS:
        for index, run in enumerate(runs):
            if "checks" in run:
                with np.load(timing.draws_of(path, run)) as ours:
                    draws = np.dstack([ours[name] for name in known])
                errors[index] = references.quantile_error(draws, *references.quantiles(theirs))
    return errors


def verdict(run: timing.Row, found: float) -> str:
    if "checks" not in run:
        return "stopped"
    if findings := run["checks"][-1]:
        return f"flagged ({findings[0]})"
    return "no reference" if np.isnan(found) else "right" if found <= scores.LIMIT else "NEITHER"


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--targets", nargs="*", default=[f.__name__ for f in demanding.ANALYSES])
    parser.add_argument("--limit", type=float, default=180, help="seconds for a run of nutpie")
    given = parser.parse_args()
    path = given.output / "analyses.jsonl"
    peers = {t: timing.BY_HAND if t == "hmm" else "nutpie" for t in given.targets}
    timing.collect(path, dict.fromkeys(peers, [OURS]), given.seeds, _OUR_LIMIT)
    timing.collect(path, {target: [peer] for target, peer in peers.items()}, 1, given.limit)
    results, table = Results(timing.read(path)), []
    for target, peer in peers.items():
        runs, (theirs,) = results.runs(target, OURS), results.runs(target, peer)
        is_poor = target in _REFERENCES
        reference = better_reference(target) if is_poor else timing.draws_of(path, theirs)
        errors = errors_of(runs, path, reference)
        verdicts = list(map(verdict, runs, errors))
        said = ", ".join(f"{verdicts.count(each)} {each}" for each in dict.fromkeys(verdicts))
        waits = [results.wait_cell(target, name) for name in (OURS, peer)]
        sizes = [min(run.get("ess", np.nan) for run in each) for each in (runs, [theirs])]
        table.append([target, *waits, *sizes, np.fmax.reduce(errors), said])
    header = ["Wait, s", "nutpie's", "Least ESS", "nutpie's", "Error", "Runs"]
    scores.print_table(["Analysis", *header], table)
    sys.exit(any("NEITHER" in row[-1] for row in table))


if __name__ == "__main__":
    main()
