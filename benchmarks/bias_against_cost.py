"""The step's bias against CPU time, for both schemes: EXP-1's stationary energy for p = 2.

All runs follow the same Brownian paths, so each bias is a paired difference from the limit. That is
the split scheme's, extrapolated from its two finest steps with order 2. On this mesh a step's cost
does not depend on its size, so the two schemes' steps are timed once, in turns.
"""

import numpy as np

import reporting
from ergoflow.ensemble.quantities import Quantities
from step_cost import in_turns
from stepping import first_block, one_case, simulation_of

LEVELS = {"crank-nicolson": range(9, 18), "split": range(9, 15)}  # τ = 2^−level
WINDOW = {"flow__initial": [0, 0], "time__burn_in": 1 / 16, "time__end": 1 / 8}
TARGET = 5  # per cent


def energies_and_seconds(scheme, milliseconds):
    """For each level: each sample's stationary energy, and a sample's CPU time."""
    energies, seconds = [], []
    for level in LEVELS[scheme]:
        job, case = one_case(
            reporting.EXPERIMENTS[0],
            **WINDOW,
            fluid__p=2,
            time__scheme=scheme,
            time__step=2**-level,
        )
        with simulation_of(job) as simulation:
            block = first_block(job, simulation, case)
            while not block.finished:
                block.advance()
            paths = block.finish()[case.name].paths.values
        energy = Quantities(job.settings, case, job.grid(0)).stored["kinetic_energy"]
        energies.append(energy.series(paths)[:, case.burn_in : -1].mean(axis=1))
        seconds.append(milliseconds * case.steps / 1e3)
    return np.array(energies), seconds


def cost_at_target(rows):
    """By interpolation between the steps on either side of it."""
    bias, seconds = np.log([[abs(row["bias, %"]), row["a sample, s"]] for row in rows]).T
    k = np.flatnonzero(bias < np.log(TARGET))[0]
    return float(np.exp(np.interp(np.log(TARGET), bias[[k, k - 1]], seconds[[k, k - 1]])))


def plot(by_scheme, figure):
    axes = figure.subplots()
    for scheme, rows in by_scheme.items():
        x, y, error = ([row[key] for row in rows] for key in ("a sample, s", "bias, %", "±"))
        axes.errorbar(x, np.abs(y), error, fmt="o-", label=scheme)
        for row, *point in zip(rows, x, np.abs(y), strict=True):
            axes.annotate(row["τ"], point, xytext=(4, 5), textcoords="offset points", fontsize=8)
    axes.axhline(TARGET, color="grey", linestyle=":")
    axes.set(xscale="log", yscale="log", xlabel="CPU time for a sample, s", ylabel="bias, %")
    axes.legend()


def main():
    options = reporting.parse(reporting.parser(__doc__))
    timed = WINDOW | {"fluid__p": 2, "time__step": 2**-12, "time__burn_in": 0}
    costs = in_turns({scheme: timed | {"time__scheme": scheme} for scheme in LEVELS}, turns=60)
    measured = {scheme: energies_and_seconds(scheme, costs[scheme]) for scheme in LEVELS}
    coarse, fine = measured["split"][0][-2:]
    limit, by_scheme = fine + (fine - coarse) / 3, {}
    for scheme, (energies, seconds) in measured.items():
        excess = 100 * (energies - limit) / limit.mean()
        errors = excess.std(axis=1, ddof=1) / np.sqrt(len(limit))
        by_scheme[scheme] = [
            {"scheme": scheme, "τ": f"2^−{level}", "a sample, s": cost, "bias, %": bias, "±": error}
            for level, cost, bias, error in zip(
                LEVELS[scheme], seconds, excess.mean(axis=1).tolist(), errors.tolist(), strict=True
            )
        ]
    rows = [row for rows in by_scheme.values() for row in rows]
    for scheme, its_rows in by_scheme.items():
        cost = cost_at_target(its_rows)
        rows.append(
            {"scheme": scheme, "τ": None, "a sample, s": cost, "bias, %": TARGET, "±": None}
        )
    reporting.write(options.folder, "bias-against-cost", rows, lambda f: plot(by_scheme, f))


if __name__ == "__main__":
    main()
