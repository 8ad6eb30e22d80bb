"""Make a mesh of what a Gmsh file holds, and remark on all that does not go into it."""

import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ergoflow.errors import suggestion
from ergoflow.mesh.msh import ElementBlock, MeshFile, parse
from ergoflow.mesh.simplicial import Mesh, label_rows
from ergoflow.mesh.soundness import MeshError, RegionError, check_points, check_shape, show_point

ENTITIES = ("Point", "Curve", "Surface", "Volume")
SAVE_ALL = "is empty, as -save_all leaves all groups in format 2.2; save the mesh as 4.1"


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

    def corners(self, block: ElementBlock) -> np.ndarray:
        tags = block.nodes[:, : block.dimension + 1]
        found = np.searchsorted(self.tags, tags).clip(max=len(self.tags) - 1)
        if (missing := tags[self.tags[found] != tags]).size:
            raise MeshError(f"an element uses node {missing[0]}, which $Nodes does not list")
        return found


def read_gmsh(content: bytes, regions: list[str] | bool | None = None) -> Mesh:
    """The mesh in a file's bytes. Its sides go by their physical tags and names.

    `regions` names the groups that hold fluid, or is True for all. Without it, the file must
    leave no doubt.
    """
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
    _, once = np.unique(label_rows(cells), return_index=True)
    whole = Mesh(nodes.points[:, :dimension], cells[once])
    fluids = [mask[once] for mask in _fluids(file, blocks, cells, regions)]
    fluid = np.any(fluids, axis=0)
    mesh = replace(whole, cells=whole.cells[fluid])

    groups: dict[int, list[np.ndarray]] = {}  # by their tags; 0 has the facets of no group
    for block in file.blocks:
        if block.dimension == dimension - 1:
            for tag in block.physical or (0,):
                groups.setdefault(tag, []).append(nodes.corners(block))
    facets = {tag: np.concatenate(parts) for tag, parts in groups.items()}
    loose = {tag: rows[whole.find(rows) < 0] for tag, rows in facets.items()}
    strays = {tag: _stray(mesh, rows[0]) for tag, rows in loose.items() if len(rows)}
    if not regions and (tag := max(strays, default=0)):
        cause = f"{_label(file, dimension - 1, tag)} {strays[tag]}"
        raise RegionError(f"{cause}; to do without it, add regions = true under [mesh]")
    wetted = {tag: rows[mesh.find(rows) >= 0] for tag, rows in facets.items()}
    sides, unusable = _sides(file, dimension, wetted, strays)

    entities = np.repeat([block.entity for block in blocks], [len(b.nodes) for b in blocks])
    plates = _unnamed_plates(mesh, entities[once][fluid], nodes, facets)
    mesh = replace(
        mesh,
        sides=sides,
        periodic=_periodic(mesh, file, nodes),
        unusable=unusable,
        passable=_passable(file, whole, sides, fluids, regions),
        may_lack_pairs=file.version < 3 and bool(file.groups),
        remarks=(*file.remarks, *_remarks(file, dimension, strays), *plates),
    )
    mesh = mesh.canonical()
    check_shape(mesh)
    return mesh


def _fluids(
    file: MeshFile, blocks: list[ElementBlock], cells: np.ndarray, regions: list[str] | bool | None
) -> list[np.ndarray]:
    """A mask of the blocks' cells for each group of them that holds fluid."""
    dimension, sizes = blocks[0].dimension, [len(block.nodes) for block in blocks]
    meanings, labels = _meanings(file, dimension), label_rows(cells)

    def members(key: str) -> np.ndarray:
        inside = [not set(meanings[key]).isdisjoint(block.physical) for block in blocks]
        # Format 2.2 repeats a cell for each of its groups.
        return np.isin(labels, labels[np.repeat(inside, sizes)])

    names = list({tags[0]: key for key, tags in meanings.items()}.values())
    filled = [name for name in names if members(name).any()]
    if not isinstance(regions, list):
        alike = all(members(name).all() for name in filled) if filled else len(names) < 2
        if regions or alike:
            return [np.ones(len(cells), dtype=bool)]
        if not filled:
            raise RegionError(
                f"each group of cells {SAVE_ALL}, or if all hold fluid, add regions = true "
                "under [mesh]"
            )
        largest = max(filled, key=lambda name: ("fluid" in name.lower(), members(name).sum()))
        raise RegionError(
            f"missing; not all cells are in the same groups, which are {_as_toml(filled)}; name "
            f"those that hold fluid, as in regions = {_as_toml([largest])} under [mesh], or write "
            "regions = true if all cells do"
        )
    for key in regions:
        if key not in meanings and key not in _meanings(file, dimension - 1):
            raise RegionError(f"there is no group of cells {key!r}; {suggestion(key, names)}")
        if key in meanings and not members(key).any():
            raise RegionError(f"{key!r} {'has no cells' if file.groups else SAVE_ALL}")
    if meanings.keys().isdisjoint(regions):
        raise RegionError(f"it names no group of cells; the file has {_as_toml(names)}")
    return [members(key) for key in regions if key in meanings]


def _as_toml(names: list[str]) -> str:
    return json.dumps(names, ensure_ascii=False)


def _passable(
    file: MeshFile,
    mesh: Mesh,
    sides: dict[str, np.ndarray],
    fluids: list[np.ndarray],
    regions: list[str] | bool | None,
) -> tuple[str, ...]:
    """The sides that `regions` counts as fluid, be it as the border of two groups that it names."""
    if not isinstance(regions, list):
        return tuple(sides) if regions else ()
    # A tag that a side shares with a group of cells means the cells.
    named = set(regions).difference(_meanings(file, mesh.dimension))
    one, other = mesh.neighbours
    groups = label_rows(np.transpose(fluids)).repeat(mesh.dimension + 1)
    labels = mesh.facet_labels.ravel()
    within = labels[one[groups[one] == groups[other]]]
    return tuple(
        key
        for key, rows in sides.items()
        if key in named or not np.isin(labels[mesh.find(rows)], within).any()
    )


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
    empty = "has no elements on the cells that hold fluid" if file.groups else SAVE_ALL
    sides, unusable = {}, {}
    for key, tags in _meanings(file, dimension - 1).items():
        if loose := [tag for tag in tags if tag in strays]:
            unusable[key] = f"{_label(file, dimension - 1, loose[0])} {strays[loose[0]]}"
        elif parts := [facets[tag] for tag in tags if len(facets.get(tag, ()))]:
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
            master = np.full(len(mesh.points), -1)
            master[saved[:, 0]] = saved[:, 1]
            copies = walls[(master[walls] >= 0).all(axis=1)]
            copies = copies[mesh.find(master[copies]) >= 0]
            pairs.append(np.stack([copies, master[copies]], axis=1))
    return np.concatenate(pairs) if any(map(len, pairs)) else None
