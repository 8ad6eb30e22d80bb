"""Halving the edges of a mesh."""

import numpy as np
import pytest

from ergoflow.mesh.simplicial import Mesh, box_mesh, volumes


def with_middle(cells, size):
    """A box with one more side, which runs across its inside."""
    mesh = box_mesh(cells, size)
    facets = mesh.facets.reshape(-1, mesh.dimension)
    mesh.sides["middle"] = facets[np.isclose(mesh.points[facets, 0], size[0] / 2).all(axis=1)]
    return mesh


@pytest.mark.parametrize(("cells", "size"), [([12, 12], [1, 1]), ([2, 3, 1], [0.7, 2, 0.1])])
def test_a_refined_box_is_the_box_of_twice_the_cells(cells, size):
    refined, expected = with_middle(cells, size).refined(), with_middle(2 * np.array(cells), size)
    np.testing.assert_allclose(refined.points, expected.points, rtol=1e-15)
    np.testing.assert_array_equal(refined.cells, expected.cells)
    for name, facets in expected.sides.items():
        assert set(map(tuple, refined.sides[name])) == set(map(tuple, facets))


def worst_shape(mesh):
    edges = mesh.corners[:, :, None] - mesh.corners[:, None]
    return (volumes(mesh.corners) / (edges**2).sum(axis=(1, 2, 3)) ** 1.5).min()


@pytest.mark.parametrize("seed", range(8))
def test_tetrahedra_fill_their_parent_and_do_not_get_ever_flatter(seed):
    meshes = [Mesh(np.random.default_rng(seed).normal(size=(4, 3)), np.array([[0, 1, 2, 3]]))]
    for _ in range(4):
        meshes.append(meshes[-1].refined())
    np.testing.assert_allclose(volumes(meshes[4].corners), volumes(meshes[0].corners)[0] / 8**4)
    assert len(meshes[4].boundary[0]) == 4 * 4**4  # so all other facets have found a neighbour
    assert worst_shape(meshes[4]) > 0.999 * worst_shape(meshes[1]) > 0.5 * worst_shape(meshes[0])
