"""Run the flows of bank/others.py with a tolerance alone, and compare them with the truth."""

import time
from pathlib import Path

import reporting
from bank.others import FLOWS
from bank.problem import Problem, solve
from ergoflow.report.accuracy import account


def row(name, output):
    problem, started = FLOWS[name], time.process_time()
    ((quantity, truth),) = problem.truths.items()
    job = problem.job | {"accuracy.quantities": quantity}
    record = solve(Problem(job, {}, problem.geometry), output).rounds
    print(f"{name}:", *account(record), flush=True)
    (answer,) = record.last_judged.standings
    return {
        "flow": name,
        "quantity": quantity,
        "tolerance, %": 100 * record.accuracy.tolerance,
        "ending": str(record.ending),
        "bound, %": 100 * answer.share,
        "error, %": 100 * abs(answer.value / truth - 1),
        "rounds": len(record.rounds),
        "seconds": time.process_time() - started,
    }


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--flows", nargs="+", default=[""], help="words from their names")
    parser.add_argument("--kept", type=Path, default=Path("study/unaided"), help="for the runs")
    options = reporting.parse(parser)
    options.kept.mkdir(parents=True, exist_ok=True)
    names = [name for name in FLOWS if any(word in name for word in options.flows)]
    rows = [row(name, options.kept / f"{name.replace(' ', '-')}.h5") for name in names]
    reporting.write(options.folder, "unaided", rows)


if __name__ == "__main__":
    main()
