"""Two ranks of one run, against two independent runs of half the samples side by side.

The two ways take turns, so that a change in the machine's speed touches them alike. Trajectories
are short, which gives the root more results to reduce in a second than the paper's jobs do.
"""

from concurrent.futures import ThreadPoolExecutor
from statistics import fmean

import reporting

WIDTH = 32


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--blocks", type=int, default=100, help="of 32 samples, in all")
    parser.add_argument("--rounds", type=int, default=4)
    options = reporting.parse(parser)

    def rate(blocks, *arguments):
        """Samples a second, start-up aside."""
        times, _ = reporting.timed_run(
            reporting.EXPERIMENTS[0],
            options.folder,
            *arguments,
            **reporting.first_steps(16),
            ensemble__samples=WIDTH * blocks,
        )
        return WIDTH * blocks / (times["wall, s"] - times["start-up, s"])

    def apart():
        with ThreadPoolExecutor() as pool:
            return sum(pool.map(rate, [options.blocks // 2] * 2))

    def together():
        return rate(options.blocks, "-n", 2)

    rates = {apart: [], together: []}
    for k in range(options.rounds):
        for way in (together, apart) if k % 2 else (apart, together):
            rates[way].append(way())
    pairs = dict(enumerate(zip(*rates.values(), strict=True), start=1))
    pairs["mean"] = tuple(map(fmean, rates.values()))
    rows = [
        {"round": name, "independent, samples/s": independent, "two ranks, samples/s": ours}
        | {"share, %": 100 * ours / independent}
        for name, (independent, ours) in pairs.items()
    ]
    reporting.write(options.folder, "two-ranks", rows)


if __name__ == "__main__":
    main()
