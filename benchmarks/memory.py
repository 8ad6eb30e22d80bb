"""A rank's peak memory on the paper's mesh, at some samples and at ten times as many."""

import reporting

RUNS = {"snes": (11, reporting.first_steps(8)), "batched": (128, reporting.first_steps(16))}


def main():
    options = reporting.parse(reporting.parser(__doc__))
    rows = []
    for stepper, (samples, settings) in RUNS.items():
        few, many = (
            reporting.timed_run(
                reporting.EXPERIMENTS[0],
                options.folder,
                **settings,
                solver__stepper=stepper,
                ensemble__samples=count,
            )[1]
            for count in (samples, 10 * samples)
        )
        peaks = {"peak, MB": few, "at ten times, MB": many, "growth, %": 100 * (many / few - 1)}
        rows.append({"stepper": stepper, "samples": samples} | peaks)
    reporting.write(options.folder, "memory", rows)


if __name__ == "__main__":
    main()
