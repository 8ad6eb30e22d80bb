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
    parser.add_argument("--blocks", type=int, default=40, help="of 32 samples, in all")
    options = reporting.parse(parser)

    def rate(blocks, *arguments):
        """Samples a second, start-up aside. A twin counts as a whole block."""
        times, _ = reporting.timed_run(
            reporting.EXPERIMENTS[0],
            options.folder,
            *arguments,
            **reporting.first_steps(16),
            ensemble__samples=WIDTH * blocks,
        )
        return WIDTH * (blocks + 1) / (times["wall, s"] - times["start-up, s"])

    def apart():
        with ThreadPoolExecutor() as pool:
            return sum(pool.map(rate, [options.blocks // 2] * 2))

    first, together, last = apart(), [rate(options.blocks, "-n", 2) for _ in range(2)], apart()
    independent, ours = fmean([first, last]), fmean(together)
    row = {"independent, samples/s": independent, "two ranks, samples/s": ours}
    reporting.write(options.folder, "two-ranks", [row | {"share, %": 100 * ours / independent}])


if __name__ == "__main__":
    main()
