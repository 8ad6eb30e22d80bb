"""How often the 95% bound of `ergoflow.limits` holds, on a bank of problems with known answers.

Each seed draws one problem from each family of bank/. Solved problems are kept, so a changed rule
is tried on a family in seconds. The rules were chosen on seeds below 100, and the manual reports
the default seeds, which start there.
"""

import collections
import itertools
import json
from pathlib import Path

import numpy as np

import bank
import reporting
from bank.problem import solve, trials
from ergoflow.store.extracting import read_results


def solved(family, seed, folder):
    """Return a problem's truths and results, which are computed only if they are not yet kept."""
    name = bank.file_stem(family, seed)
    output, truths = folder / f"{name}.h5", folder / f"{name}.json"
    if not truths.exists():
        problem = bank.draw(family, seed)
        solve(problem, output)
        truths.write_text(json.dumps(list(problem.truths.items())))
    known = {tuple(key): value for key, value in json.loads(truths.read_text())}
    return known, read_results([output])[0]


def tightness(runs):
    """Return each bound of a mean, over the rms error of the finest case for its kind of quantity.

    The runs must be those of one family.
    """
    by_kind = collections.defaultdict(list)
    for trial in itertools.chain(*runs):
        if trial.statistic == "mean" and not trial.reason:
            by_kind[trial.kind].append((trial.bound, trial.finest_error))
    pairs = (np.transpose(some) for some in by_kind.values())
    return [ratio for bounds, errors in pairs for ratio in bounds / np.sqrt(np.mean(errors**2))]


def coverage(label, families):
    """Return a row of the table. A family is a list of runs, and a run a list of trials."""
    runs = list(itertools.chain(*families))
    asked = list(itertools.chain(*runs))
    missed = [trial.missed for trial in asked if not trial.reason]
    ratios = [ratio for family in families for ratio in tightness(family)]
    return {
        "family": label,
        "runs": len(runs),
        "bounds": len(missed),
        "% of those asked for": 100 * len(missed) / len(asked),
        "% that held": 100 * (1 - sum(missed) / len(missed)) if missed else None,
        "runs with a miss": sum(any(trial.missed for trial in run) for run in runs),
        "median bound over rms error": float(np.median(ratios)) if ratios else None,
    }


def table(families):
    """Return a row for each family, and then rows over several."""
    groups = {name: [runs] for name, runs in families.items()}
    groups["all smooth families"] = [runs for name, runs in families.items() if name in bank.SMOOTH]
    everything = itertools.chain(*families.values())
    others = ([trial for trial in run if trial.statistic != "mean"] for run in everything)
    groups["all standard deviations and quantiles"] = [list(filter(None, others))]
    groups["all"] = list(families.values())
    return [coverage(label, some) for label, some in groups.items() if any(some)]


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 120], metavar=("FIRST", "END"))
    parser.add_argument("--families", nargs="+", default=[""], help="words from their names")
    parser.add_argument("--kept", type=Path, default=Path("study/bank"), help="for solved problems")
    parser.add_argument("--misses", action="store_true", help="list each bound that misses")
    options, runs = reporting.parse(parser), collections.defaultdict(list)
    options.kept.mkdir(parents=True, exist_ok=True)
    families = bank.families_named(options.families)
    for seed in range(*options.seeds):
        for family in families:
            runs[family].append(trials(*solved(family, seed, options.kept)))
            for trial in runs[family][-1]:
                if options.misses and trial.missed:
                    print(family, seed, trial)
    reporting.write(options.folder, "bounds", table(runs))


if __name__ == "__main__":
    main()
