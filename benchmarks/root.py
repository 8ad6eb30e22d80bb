"""The root's cost per result, and a MODEL of how many groups one root can feed.

One block of each case is solved and timed. Its result then passes through MPI to this same rank and
into the ledger. The model divides the first time by the second: it knows of no network.
"""

import statistics
import time

import reporting
from ergoflow.loading import load
from ergoflow.sampling.block import Shard
from ergoflow.sampling.ledger import Ledger
from step_cost import first_block

REPEATS = 30


def measure(job, scheme, case, mailbox):
    from ergoflow.parallel.mailbox import Subject

    start = time.perf_counter()
    block = first_block(job, scheme, case)
    while not block.finished:
        block.advance()
    result = block.block, block.tallies()
    solving = time.perf_counter() - start

    ledger, costs = Ledger.blank(job, Shard()), []
    for _ in range(REPEATS):
        mailbox.send(0, Subject.RESULT, result)  # the sender's work
        start, letters = time.perf_counter(), []
        while not letters:
            letters = list(mailbox.poll())
        ledger.enter(*letters[0][2])
        costs.append(time.perf_counter() - start)
    return solving, statistics.fmean(costs[1:])


def plot(rows, figure):
    axes = figure.subplots()
    labels = [f"{row['job'][:4]} {row['case']}" for row in rows]
    axes.bar(labels, [row["groups fed (model)"] for row in rows])
    axes.set(yscale="log", ylabel="groups that one root feeds (model)")
    axes.tick_params("x", rotation=90)


def main():
    options = reporting.parse(reporting.parser(__doc__))
    from ergoflow.fem.scheme import open_scheme
    from mpi4py import MPI

    from ergoflow.parallel.mailbox import Mailbox

    rows, mailbox = [], Mailbox(MPI.COMM_SELF.Dup())
    for path in reporting.EXPERIMENTS:
        job = load(path, {})
        with open_scheme(job, MPI.COMM_SELF.Dup()) as scheme:
            times = {case.name: measure(job, scheme, case, mailbox) for case in job.settings.cases}
        times["whole job"] = tuple(map(statistics.fmean, zip(*times.values(), strict=True)))
        for name, (solving, reducing) in times.items():
            costs = {"a block, s": solving, "its result, ms": 1e3 * reducing}
            model = {"groups fed (model)": int(solving / reducing)}
            rows.append({"job": path.stem, "case": name} | costs | model)
    mailbox.flush()
    reporting.write(options.folder, "root", rows, lambda figure: plot(rows, figure))


if __name__ == "__main__":
    main()
