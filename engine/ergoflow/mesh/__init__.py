"""Meshes of triangles or tetrahedra, and the nodes of finite elements on them.

Everything here is plain NumPy, and is numbered by coordinates alone. So neither a file's numbering
nor the division of a mesh among ranks can change a result.

- `simplicial`: the class `Mesh`, its geometry, its refinement, and meshes of boxes.
- `msh`, `gmsh`, `soundness`: parsing a Gmsh file, making a mesh of it, and finding its faults.
- `pieces`, `outline`, `wall`: a curved wall's smooth pieces, the curves along their edges, and the
  surfaces between those.
- `curving`: refinement that follows the wall.
- `periodic`: joining opposite sides.
- `nodes`, `elements`, `grid`: spaces of polynomials, stable pairs of them, and a pair on a mesh.
- `locating`: finding the cell that a point lies in.
"""
