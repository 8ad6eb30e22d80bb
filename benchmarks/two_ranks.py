"""Two ranks of one run, against two independent runs of half the samples side by side."""

from concurrent.futures import ThreadPoolExecutor

import reporting


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--samples", type=int, default=256)
    options = reporting.parse(parser)

    def seconds(*arguments):
        times, _ = reporting.timed_run(
            reporting.EXPERIMENTS[0],
            options.folder,
            *arguments,
            time__step=2**-7,
            ensemble__samples=options.samples,
        )
        return times["wall, s"] - times["start-up, s"]

    with ThreadPoolExecutor() as pool:
        apart = list(pool.map(lambda index: seconds("--shard", f"{index}/2"), range(2)))
    together = seconds("-n", 2)
    # Both independent runs solve the twins, and each twin counts as a whole block in their favour.
    blocks = options.samples / 32
    share = (blocks + 1) / together / sum((blocks / 2 + 1) / time for time in apart)
    row = {"independent, s": sum(apart) / 2, "two ranks, s": together}
    reporting.write(options.folder, "two-ranks", [row | {"throughput, %": 100 * share}])


if __name__ == "__main__":
    main()
