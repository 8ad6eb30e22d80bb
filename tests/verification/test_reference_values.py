"""The paper's experiments, against values that were computed elsewhere."""

import numpy as np
import pytest

from support import EXPERIMENTS, reference, solve

SERIES = ["kinetic_energy", "velocity_increment", "dissipation", "midpoint_energy"]


@pytest.mark.parametrize(
    "path", reference("paths.json"), ids=lambda r: f"{r['experiment']}-{r['p']}"
)
def test_paths_under_given_increments(path, stepper, tmp_path):
    increments = np.reshape(path["wiener_increment"], (1, -1, 1))
    np.save("dW.npy", increments)
    case = solve(
        EXPERIMENTS[path["experiment"]],
        fluid__p=path["p"],
        time__step=path["step"],
        time__end=path["step"] * increments.size,
        time__burn_in=0,
        ensemble__samples=1,
        ensemble__wiener_increments=str(tmp_path / "dW.npy"),
        solver__stepper=stepper,
        solver__tolerance=1e-10,
    )
    for name in SERIES:
        np.testing.assert_allclose(case[f"paths/{name}"][0], path[name], rtol=1e-7, atol=1e-14)
    probe = np.array(path["probe_velocity"])
    assert np.abs(case["paths/probe_velocity"][0, :, 0] - probe).max() < 1e-7 * np.abs(probe).max()


@pytest.mark.parametrize(
    ("p", "energy"), [(1.5, 9.2212513268), (2, 0.16757358999), (3, 0.022790453043)]
)
@pytest.mark.slow
def test_the_noise_free_run_has_the_authors_final_energy(p, energy):
    case = solve(
        EXPERIMENTS[1],
        fluid__p=p,
        time__step="2**-9",
        flow__noise=[],
        ensemble__samples=1,
        solver__quadrature_degree=6,
        solver__tolerance=1e-10,
    )
    assert case["deterministic/kinetic_energy"][-1] == pytest.approx(energy, rel=1e-7)


@pytest.mark.parametrize("experiment", [1, 2])
@pytest.mark.slow
def test_newtonian_means_are_the_exact_ones(experiment):
    samples, step = 160, 2**-7
    case = solve(EXPERIMENTS[experiment], fluid__p=2, time__step=step, ensemble__samples=samples)
    (exact,) = (
        r for r in reference("exact_p2.json") if (r["experiment"], r["step"]) == (experiment, step)
    )
    for name in ("kinetic_energy", "velocity_increment", "probe_velocity"):
        mean, variance = (
            case[f"moments/{name}/{of}"][:: exact["every"]] for of in ("mean", "variance")
        )
        gap = np.abs(mean.squeeze() - exact[name])
        assert (gap <= 4.5 * np.sqrt(variance.squeeze() / samples) + 1e-9).all(), name
    energies = case["time_averages/stationary/kinetic_energy"]
    error = energies.std(ddof=1) / np.sqrt(samples)
    assert abs(energies.mean() - exact["stationary_energy"]) < 3 * error < 0.1 * energies.mean()


def test_a_newtonian_flow_decays_at_the_first_stokes_eigenvalue():
    case = solve(
        mesh__cells=[12, 12],
        fluid__p=2,
        flow__force=None,
        flow__noise=None,
        boundary__top=None,
        time__step="2**-11",
        ensemble__samples=1,
    )
    before, last = case["deterministic/kinetic_energy"][-2:]
    assert np.log(before / last) * 2**11 == pytest.approx(52.344691168, rel=2e-3)
