"""Make a mesh of what a Gmsh file holds, and remark on all that does not go into it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ergoflow.mesh.msh import Block, MeshFile, parse
from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.soundness import MeshError, check_points, check_shape, show_point

ENTITIES = ("Point", "Curve", "Surface", "Volume")


class NodeTable:
    """The file's nodes, in the order of their tags."""

    def __init__(self, file: MeshFile) -> None:
        dimensions, tags, points = zip(*file.nodes, strict=True)
        self.tags = np.concatenate(tags)
        order = np.argsort(self.tags)
        self.tags, self.points = self.tags[order], np.concatenate(points)[order]
        self.entity_dimensions = np.repeat(dimensions, list(map(len, tags)))[order]
        if (doubled := self.tags[1:][np.diff(self.tags) == 0]).size:
            raise MeshError(f"node {doubled[0]} is listed twice")

    def corners(self, block: Block) -> np.ndarray:
        tags = block.nodes[:, : block.dimension + 1]
        found = np.searchsorted(self.tags, tags).clip(max=len(self.tags) - 1)
        if (missing := tags[self.tags[found] != tags]).size:
            raise MeshError(f"an element uses node {missing[0]}, which $Nodes does not list")
        return found


def read_gmsh(content: bytes) -> Mesh:
    """The mesh in a file's bytes. Its sides go by their physical tags and names."""
    file = parse(content)
    dimension = max((block.dimension for block in file.blocks), default=0)
    if dimension < 2 or not any(len(tags) for _, tags, _ in file.nodes):
        raise MeshError(
            "there are no triangles or tetrahedra; Gmsh saves only physical groups, "
            "so add a Physical Surface (or Volume) for the fluid"
        )
    nodes = NodeTable(file)
    blocks = [block for block in file.blocks if block.dimension == dimension]
    cells = np.sort(np.concatenate([nodes.corners(block) for block in blocks]), axis=1)
    check_points(nodes.points, cells)
    # Until the end, the vertices keep the numbers of the file's nodes.
    mesh = Mesh(nodes.points[:, :dimension], cells)

    groups: dict[int, list[np.ndarray]] = {}  # by their tags; 0 has the facets of no group
    for block in file.blocks:
        if block.dimension == dimension - 1:
            for tag in block.physical or (0,):
                groups.setdefault(tag, []).append(nodes.corners(block))
    facets = {tag: np.concatenate(parts) for tag, parts in groups.items()}
    loose = {tag: rows[mesh.find(rows) < 0] for tag, rows in facets.items()}
    strays = {tag: _stray(mesh, rows[0]) for tag, rows in loose.items() if len(rows)}
    sides, unusable = _sides(file, dimension, facets, strays)

    remarks = [*file.remarks, *_remarks(file, dimension, strays)]
    entities = np.repeat([block.entity for block in blocks], [len(b.nodes) for b in blocks])
    remarks += _unnamed_plates(mesh, entities, nodes, facets)
    periodic = _periodic(mesh, file, nodes)
    mesh = replace(mesh, sides=sides, periodic=periodic, unusable=unusable, remarks=tuple(remarks))
    mesh = mesh.canonical()
    check_shape(mesh)
    return mesh


def _label(file: MeshFile, dimension: int, tag: int) -> str:
    name = file.names.get((dimension, tag))
    return f"Physical {ENTITIES[dimension]} " + (f'"{name}"' if name else str(tag))


def _stray(mesh: Mesh, facet: np.ndarray) -> str:
    kind, fluid = ENTITIES[mesh.dimension - 1 : mesh.dimension + 1]
    return (
        f"is not joined to the cells near {show_point(mesh.points[facet].mean(axis=0))}; embed it "
        f"with {kind}{{…}} In {fluid}{{…}}, or put its {fluid.lower()} into a physical group"
    )


def _meanings(file: MeshFile, dimension: int) -> dict[str, list[int]]:
    """The tags that each key stands for. A group *named* "2" goes before that with the tag 2."""
    named: dict[str, list[int]] = {}
    for (of, tag), name in sorted(file.names.items()):
        if of == dimension:
            named.setdefault(name, []).append(tag)
    tags = sorted(tag for of, tag in file.groups | file.names.keys() if of == dimension)
    return {str(tag): [tag] for tag in tags if str(tag) not in named} | named


def _sides(
    file: MeshFile, dimension: int, facets: dict[int, np.ndarray], strays: dict[int, str]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The sides by tag and by name, and why each other tag or name of the file is no side."""
    empty = "has no elements in the file"
    if not file.groups:
        empty = "is empty, as -save_all leaves all groups in format 2.2; save the mesh as 4.1"
    sides, unusable = {}, {}
    for key, tags in _meanings(file, dimension - 1).items():
        if loose := [tag for tag in tags if tag in strays]:
            unusable[key] = f"{_label(file, dimension - 1, loose[0])} {strays[loose[0]]}"
        elif parts := [facets[tag] for tag in tags if tag in facets]:
            sides[key] = np.concatenate(parts)
        else:
            unusable[key] = f"{_label(file, dimension - 1, tags[0])} {empty}"
    cause = f"is no side; only a Physical {ENTITIES[dimension - 1]} takes boundary data"
    for of in range(len(ENTITIES)):
        for key, tags in _meanings(file, of).items():
            if key not in sides:
                unusable.setdefault(key, f"{_label(file, of, tags[0])} {cause}")
    return sides, unusable


def _remarks(file: MeshFile, dimension: int, strays: dict[int, str]) -> Iterator[str]:
    if any(block.nodes.shape[1] > block.dimension + 1 for block in file.blocks):
        yield "the cells are of higher order; only their corners are used, so walls are polygonal"
    for tag, cause in strays.items():
        kind = ENTITIES[dimension - 1].lower()
        yield f"{_label(file, dimension - 1, tag) if tag else f'a {kind}'} {cause}; it is ignored"

    used = sorted(file.groups)
    if file.names and not used:
        yield "all physical groups are empty, as -save_all leaves them in format 2.2"
    if thin := [_label(file, of, tag) for of, tag in used if of < dimension - 1]:
        yield f"{', '.join(thin)} can take no boundary data, and will be ignored"
    regions = [block for block in file.blocks if block.dimension == dimension]
    groups_of: dict[int, set[int]] = {}  # format 2.2 has a block for each group of an entity
    for block in regions:
        groups_of.setdefault(block.entity, set()).update(block.physical)
    if any(groups_of.values()) and not set.intersection(*groups_of.values()):
        labels = [_label(file, of, tag) for of, tag in used if of == dimension]
        rest = [] if all(groups_of.values()) else ["the cells of no group"]
        yield f"{', '.join(labels + rest)} are all filled with the one fluid"
    for (of, tag), name in file.names.items():
        if of == dimension - 1 and any(g == of and str(t) == name and t != tag for g, t in used):
            yield (
                f'"{name}" is the name of the group with the tag {tag}, and the tag of another; '
                f"boundary.{name} means the group of that name"
            )


def _unnamed_plates(
    mesh: Mesh, entities: np.ndarray, nodes: NodeTable, facets: dict[int, np.ndarray]
) -> list[str]:
    """Curves embedded in a surface, or surfaces in a volume, that are in no physical group."""
    on_plate = nodes.entity_dimensions == mesh.dimension - 1
    on_plate[facets.get(0, [])] = True
    for rows in (mesh.facets[mesh.boundary], *(rows for tag, rows in facets.items() if tag)):
        on_plate[rows] = False
    # Where two entities meet, the geometry has only been built from blocks.
    cells, corners = np.nonzero(on_plate[mesh.cells])
    touching = np.unique(np.column_stack([mesh.cells[cells, corners], entities[cells]]), axis=0)
    vertices, counts = np.unique(touching[:, 0], return_counts=True)
    return [
        f"the fluid passes through the {ENTITIES[mesh.dimension - 1].lower()} that is embedded at "
        f"{show_point(point)}; if it is a plate, give it a physical group and list that"
        for point in mesh.points[vertices[counts == 1][:1]]
    ]


def _periodic(mesh: Mesh, file: MeshFile, nodes: NodeTable) -> np.ndarray | None:
    """The boundary facets that the file pairs."""
    pairs = [np.zeros((0, 2, mesh.dimension), dtype=np.int64)]
    walls = mesh.facets[mesh.boundary]
    for dimension, link in file.links:
        if dimension == mesh.dimension - 1:
            saved = np.searchsorted(nodes.tags, link[np.isin(link, nodes.tags).all(axis=1)])
            original = np.full(len(mesh.points), -1)
            original[saved[:, 0]] = saved[:, 1]
            copies = walls[(original[walls] >= 0).all(axis=1)]
            copies = copies[mesh.find(original[copies]) >= 0]
            pairs.append(np.stack([copies, original[copies]], axis=1))
    return np.concatenate(pairs) if any(map(len, pairs)) else None
