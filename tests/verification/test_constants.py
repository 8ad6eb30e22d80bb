"""The stability constants, against dense eigenproblems that are assembled here."""

import json

import numpy as np
import pytest
from scipy.linalg import eigh, null_space

import fields
from ergoflow.mesh.nodes import Nodes, Polynomials
from support import load, quick, write_job


def constants(**changes):
    return json.loads(quick("constants", write_job(**changes), "--json"))


def basis(job, nodes):
    """The values and gradients of all vector basis functions that vanish on the boundary."""
    inside = np.flatnonzero((np.abs(nodes.points - 0.5) < 0.5 - 1e-9).all(axis=1))
    units = [np.outer(np.eye(len(nodes))[node], axis) for node in inside for axis in np.eye(2)]
    return (
        np.array([of(job, unit, nodes) for unit in units])
        for of in (fields.values, fields.gradient)
    )


@pytest.mark.parametrize("element", ["taylor-hood", "mini"])
def test_constants_agree_with_dense_eigenvalues(element):
    computed = constants(mesh__element=element, mesh__cells=[3, 3])
    job = load("job.toml")
    weights = np.tile(
        fields.rule(2)[1] / len(job.grid(0).mesh.cells), (len(job.grid(0).mesh.cells), 1)
    )

    def gram(left, right):
        left, right = (side.reshape(len(side), weights.size, -1) for side in (left, right))
        return np.einsum("iqk,q,jqk->ij", left, weights.ravel(), right, optimize=True)

    def supremum(numerator, denominator):
        return np.sqrt(eigh(numerator, denominator, eigvals_only=True)[-1])

    v, dv = basis(job, job.grid(0).velocity_nodes)
    z, dz = basis(
        job, Nodes.on(job.grid(0).mesh, Polynomials(job.grid(0).velocity_nodes.degree + 1))
    )
    nodes = job.grid(0).pressure_nodes
    q = np.array([fields.values(job, unit, nodes) for unit in np.eye(len(nodes))])
    strain, divergence = (dv + dv.swapaxes(3, 4)) / 2, np.trace(dv, axis1=3, axis2=4)
    mass, stiffness, coupling = gram(v, v), gram(strain, strain), gram(q, divergence)
    schur = coupling @ np.linalg.solve(stiffness, coupling.T)
    kernel = null_space(coupling, rcond=1e-10)
    projection = kernel @ np.linalg.solve(kernel.T @ mass @ kernel, kernel.T @ gram(v, z))

    assert computed == pytest.approx(
        {
            "poincare": supremum(mass, stiffness),
            "korn": supremum(gram(dv, dv), stiffness),
            "divergence": supremum(gram(divergence, divergence), stiffness),
            "inf_sup": np.sqrt(eigh(schur, gram(q, q), eigvals_only=True)[1]),
            "inverse": supremum(stiffness, mass),
            "projection": supremum(
                projection.T @ stiffness @ projection, gram(z, z) + gram(dz, dz)
            ),
        },
        rel=1e-6,
    )


def test_constants_under_refinement():
    coarse, fine = constants(mesh__cells=[8, 8]), constants(mesh__cells=[16, 16])
    assert fine["inf_sup"] == pytest.approx(coarse["inf_sup"], rel=0.02)
    assert fine["inf_sup"] > 0.4
    assert fine["inverse"] == pytest.approx(2 * coarse["inverse"], rel=0.03)
