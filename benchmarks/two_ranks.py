"""Two ranks of one run, against two independent runs of half the samples side by side.

The two ways take turns over many rounds, because a process's speed varies by more than they differ.
The share of the time that goes to solving does not vary so. Trajectories are short, which gives the
root more results to reduce in a second than the paper's jobs do.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import reporting

WIDTH = 32
WAYS = ("independent", "two ranks")


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--blocks", type=int, default=60, help="of 32 samples, in all")
    parser.add_argument("--rounds", type=int, default=10)
    options = reporting.parse(parser)

    def run(blocks, *arguments):
        """Samples a second, and the percentage of the time in solving, both without start-up."""
        times, _ = reporting.timed_run(
            reporting.EXPERIMENTS[0],
            options.folder,
            *arguments,
            **reporting.first_steps(16),
            ensemble__samples=WIDTH * blocks,
        )
        seconds = times["wall, s"] - times["start-up, s"]
        return WIDTH * blocks / seconds, 100 * times["solving, s"] / seconds

    def measure(way):
        if way == "two ranks":
            return run(options.blocks, "-n", 2)
        with ThreadPoolExecutor() as pool:
            rates, solving = zip(*pool.map(run, [options.blocks // 2] * 2), strict=True)
        return sum(rates), np.mean(solving)

    rounds = {way: [] for way in WAYS}
    for k in range(options.rounds):
        for way in reversed(WAYS) if k % 2 else WAYS:
            rounds[way].append(measure(way))
    rows, reference = [], np.mean(rounds["independent"], axis=0)[0]
    for way, measured in rounds.items():
        rates, solving = np.transpose(measured)
        error = rates.std(ddof=1) / len(rates) ** 0.5
        rows.append(
            {"way": way, "samples/s": rates.mean(), "standard error": error}
            | {"share, %": 100 * rates.mean() / reference, "time in solving, %": solving.mean()}
        )
    reporting.write(options.folder, "two-ranks", rows)


if __name__ == "__main__":
    main()
