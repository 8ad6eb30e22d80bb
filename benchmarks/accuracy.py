"""How often a run with [accuracy] alone reaches its tolerance, and how often its bound then holds.

Each seed draws one problem from each family of bank/, without its plan and its scheme, and with a
tolerance from 1% to 5%. The planner was tuned on seeds below 200, and the default ones start there.
"""

import json
import math
import time
import zlib
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

import bank
import reporting
from bank.problem import log_uniform, one_of, solve
from ergoflow.job.plan import PLAN_KEYS

# The exact values of these families are those on their one mesh.
ONE_MESH = ("weak transport noise", "strong transport noise")


def stated(family, seed):
    """Return a problem that states only its flow and a tolerance, with the one truth that it asks.

    That is the energy in half of the problems, and otherwise any of the family's integrals.
    """
    problem = bank.draw(family, seed)
    chance = np.random.default_rng([zlib.crc32(family.encode()), seed, 1])
    means = [name for name, kind in problem.truths if kind == "mean" and "probe" not in name]
    name = means[0] if chance.random() < 0.5 else one_of(chance, *means)
    left_out = {*PLAN_KEYS.values(), "time.scheme"}
    job = {key: value for key, value in problem.job.items() if key not in left_out}
    job |= {"mesh.refinements": 0} if family in ONE_MESH else {}
    job |= {"accuracy.tolerance": log_uniform(chance, 0.01, 0.05), "accuracy.quantities": name}
    return replace(problem, job=job, truths={(name, "mean"): problem.truths[name, "mean"]})


@dataclass(frozen=True)
class Outcome:
    """This is how one run ended. The error and the bound are NaN if it gave no limit."""

    has_limit: bool  # whether the true mean is finite, and so is its variance
    ending: str
    error: float
    bound: float
    rounds: int
    seconds: float


def outcome(family, seed, folder, budget):
    """Return a problem's outcome, which is computed only if it is not yet kept."""
    kept = folder / (bank.file_stem(family, seed) + ".json")
    if not kept.exists():
        problem = stated(family, seed)
        (truth,) = problem.truths.values()
        started = time.process_time()
        job = problem.job | {"accuracy.budget": budget}
        record = solve(replace(problem, job=job), kept.with_suffix(".h5")).rounds
        (answer,) = record.last_judged.standings
        found = Outcome(
            has_limit=bool(max(job.get("flow.multiplicative_noise", []), default=0) ** 2 < 1 / 2),
            ending=record.ending,
            error=abs(answer.value - truth),
            bound=answer.bound,
            rounds=len(record.rounds),
            seconds=time.process_time() - started,
        )
        kept.write_text(json.dumps(asdict(found)))
    return Outcome(**json.loads(kept.read_text()))


def row(label, outcomes):
    answered = [one for one in outcomes if not math.isnan(one.bound)]
    possible = [one for one in outcomes if one.has_limit]
    return {
        "family": label,
        "problems": len(outcomes),
        "with a limit": len(possible),
        "of those, reached": sum(one.ending == "reached" for one in possible),
        "answers": len(answered),
        "within their bound": sum(one.error <= one.bound for one in answered),
        "median rounds": float(np.median([one.rounds for one in outcomes])),
        "median seconds": float(np.median([one.seconds for one in outcomes])),
    }


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[200, 206], metavar=("FIRST", "END"))
    parser.add_argument("--families", nargs="+", default=[""], help="words from their names")
    parser.add_argument("--kept", type=Path, default=Path("study/accuracy"), help="for the runs")
    parser.add_argument("--budget", default="2m", help="for each problem")
    options = reporting.parse(parser)
    options.kept.mkdir(parents=True, exist_ok=True)
    families = bank.families_named(options.families)
    outcomes = {family: [] for family in families}
    for seed in range(*options.seeds):
        for family in families:
            outcomes[family].append(outcome(family, seed, options.kept, options.budget))
            print(family, seed, outcomes[family][-1], flush=True)
    outcomes["all"] = [one for some in outcomes.values() for one in some]
    reporting.write(options.folder, "accuracy", [row(*item) for item in outcomes.items()])


if __name__ == "__main__":
    main()
