"""Make a mesh of a Gmsh file.

`msh.py` parses the file. This module picks the cells that hold fluid, makes a side of each physical
group of facets, finds the facets that the file pairs as periodic, and collects what it tells of the
true wall. Nothing is dropped silently: a part of the file that is not used is refused, or leaves a
remark on the mesh, which the job shows as a warning.

A *key* is what a job calls a physical group: its name, or its tag as text.
"""

import itertools
import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ergoflow.errors import suggestion
from ergoflow.mesh import soundness
from ergoflow.mesh.msh import EDGES, ElementBlock, Entity, MeshFile, NodeTable, parse
from ergoflow.mesh.simplicial import UNKNOWN, Mesh, WallData, label_rows, look_up, rims, shared_rims
from ergoflow.mesh.soundness import MeshError, RegionError, show_facet, show_point

ENTITIES = ("Point", "Curve", "Surface", "Volume")
# The end of a message about a group that has no elements.
SAVE_ALL = "is empty, as -save_all leaves all groups in format 2.2; save the mesh as 4.1"
UNDECIDED = -2  # the tag of a facet that lies on some entity, but could lie on several


def read_gmsh(content: bytes, regions: list[str] | bool | None = None) -> Mesh:
    """Return the mesh in a file's bytes. Each side goes by its tag and by its name.

    `regions` names the groups that hold fluid, or is True for all of them. Without it, the file
    must leave no doubt about that.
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
    soundness.check_coordinates(nodes.points, cells)
    # Until the end, the vertices keep the numbers of the file's nodes.
    _, distinct = np.unique(label_rows(cells), return_index=True)
    whole = Mesh(nodes.points[:, :dimension], cells[distinct])
    fluids = [mask[distinct] for mask in _fluid_masks(file, blocks, cells, regions)]
    fluid = np.any(fluids, axis=0)
    mesh = replace(whole, cells=whole.cells[fluid])

    groups: dict[int, list[np.ndarray]] = {}  # by their tags; 0 has the facets of no group
    for block in file.blocks:
        if block.dimension == dimension - 1:
            for tag in block.physical or (0,):
                groups.setdefault(tag, []).append(nodes.corners(block))
    facets = {tag: np.concatenate(parts) for tag, parts in groups.items()}
    # Facets that belong to no cell are often a plate that was not embedded, or the wall of a
    # region that was not saved. A group of them is ignored only if the job gives `mesh.regions`.
    loose = {tag: rows[whole.find(rows) < 0] for tag, rows in facets.items()}
    not_joined = {tag: _why_not_joined(mesh, rows) for tag, rows in loose.items() if len(rows)}
    if not regions and (tag := max(not_joined, default=0)):
        cause = f"{_group_label(file, dimension - 1, tag)} {not_joined[tag]}"
        raise RegionError(f"{cause}; to do without it, add regions = true under [mesh]")
    on_fluid = {tag: rows[mesh.find(rows) >= 0] for tag, rows in facets.items()}
    sides, unusable = _sides(file, dimension, on_fluid, not_joined)

    entities = np.repeat([block.entity for block in blocks], [len(b.nodes) for b in blocks])
    plates = _unnamed_plates(mesh, entities[distinct][fluid], nodes, facets)
    mesh = replace(
        mesh,
        sides=sides,
        periodic=_paired_facets(mesh, file, nodes),
        unusable=unusable,
        passable=_passable_sides(file, whole, sides, fluids, regions),
        may_lack_pairs=file.version < 3 and bool(file.groups),
        remarks=(*_remarks(file, dimension, not_joined), *plates),
    )
    rows, mesh = mesh.canonical_order(), mesh.canonical()
    soundness.check_cells(mesh)
    return replace(mesh, wall_data=_wall_data(file, nodes, mesh, rows))


def _fluid_masks(
    file: MeshFile, blocks: list[ElementBlock], cells: np.ndarray, regions: list[str] | bool | None
) -> list[np.ndarray]:
    """Return a mask over `cells` for each region of fluid, or one mask if all cells hold fluid."""
    dimension, sizes = blocks[0].dimension, [len(block.nodes) for block in blocks]
    tags_by_key, labels = _tags_by_key(file, dimension), label_rows(cells)

    def members(key: str) -> np.ndarray:
        inside = [not set(tags_by_key[key]).isdisjoint(block.physical) for block in blocks]
        # Format 2.2 repeats a cell for each of its groups.
        return np.isin(labels, labels[np.repeat(inside, sizes)])

    # Each group goes by its name if it has one, since the names come after the tags.
    names = list({tags[0]: key for key, tags in tags_by_key.items()}.values())
    filled = [name for name in names if members(name).any()]
    if not isinstance(regions, list):
        # The file leaves no doubt if every group of cells has all of them.
        alike = all(members(name).all() for name in filled) if filled else len(names) < 2
        if regions or alike:
            return [np.ones(len(cells), dtype=bool)]
        if not filled:
            raise RegionError(
                f"each group of cells {SAVE_ALL}, or if all are fluid, add regions = true "
                "under [mesh]"
            )
        largest = max(filled, key=lambda name: ("fluid" in name.lower(), members(name).sum()))
        raise RegionError(
            f"missing; not all cells are in the same groups, which are {_as_toml(filled)}; name "
            f"those of the fluid, as in regions = {_as_toml([largest])} under [mesh], or write "
            "regions = true if all cells do"
        )
    for key in regions:
        if key not in tags_by_key and key not in _tags_by_key(file, dimension - 1):
            raise RegionError(f"there is no group of cells {key!r}; {suggestion(key, names)}")
        if key in tags_by_key and not members(key).any():
            raise RegionError(f"{key!r} {'has no cells' if file.groups else SAVE_ALL}")
    if tags_by_key.keys().isdisjoint(regions):
        raise RegionError(f"it names no group of cells; the file has {_as_toml(names)}")
    return [members(key) for key in regions if key in tags_by_key]


def _as_toml(names: list[str]) -> str:
    """Return a list of names as a job file would have it."""
    return json.dumps(names, ensure_ascii=False)


def _passable_sides(
    file: MeshFile,
    mesh: Mesh,
    sides: dict[str, np.ndarray],
    fluids: list[np.ndarray],
    regions: list[str] | bool | None,
) -> tuple[str, ...]:
    """Return the sides that `regions` opens to the fluid.

    Those are the sides that it names, and the borders between two regions that it names.
    """
    if not isinstance(regions, list):
        return tuple(sides) if regions else ()
    # A tag that a side shares with a group of cells means the cells.
    named = set(regions).difference(_tags_by_key(file, mesh.dimension))
    one, other = mesh.neighbours
    groups = label_rows(np.transpose(fluids)).repeat(mesh.dimension + 1)
    labels = mesh.facet_labels.ravel()
    # These are the facets whose two cells are in the same regions.
    within = labels[one[groups[one] == groups[other]]]
    return tuple(
        key
        for key, rows in sides.items()
        if key in named or not np.isin(labels[mesh.find(rows)], within).any()
    )


def _group_label(file: MeshFile, dimension: int, tag: int) -> str:
    """Return what a message calls a group, in Gmsh's words. The tag 0 stands for no group."""
    if not tag:
        return f"a {ENTITIES[dimension].lower()}"
    name = file.names.get((dimension, tag))
    return f"Physical {ENTITIES[dimension]} " + (f'"{name}"' if name else str(tag))


def _why_not_joined(mesh: Mesh, facets: np.ndarray) -> str:
    """Return the end of a message about facets that belong to no cell."""
    kind, fluid = ENTITIES[mesh.dimension - 1 : mesh.dimension + 1]
    return (
        f"is not joined to the cells near {show_facet(mesh, facets)}; embed it "
        f"with {kind}{{…}} In {fluid}{{…}}, or put its {fluid.lower()} into a physical group"
    )


def _tags_by_key(file: MeshFile, dimension: int) -> dict[str, list[int]]:
    """Return the tags that each key stands for, among the groups of one dimension.

    A group that is *named* "2" hides the group with the tag 2.
    """
    named: dict[str, list[int]] = {}
    for (group_dimension, tag), name in sorted(file.names.items()):
        if group_dimension == dimension:
            named.setdefault(name, []).append(tag)
    tags = sorted(tag for of, tag in file.groups | file.names.keys() if of == dimension)
    return {str(tag): [tag] for tag in tags if str(tag) not in named} | named


def _sides(
    file: MeshFile, dimension: int, facets: dict[int, np.ndarray], not_joined: dict[int, str]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return the facets of each side by its key, and for every other key why it is no side."""
    empty = "has no elements on the fluid's cells" if file.groups else SAVE_ALL
    sides, unusable = {}, {}
    for key, tags in _tags_by_key(file, dimension - 1).items():
        if loose := [tag for tag in tags if tag in not_joined]:
            unusable[key] = f"{_group_label(file, dimension - 1, loose[0])} {not_joined[loose[0]]}"
        elif parts := [facets[tag] for tag in tags if len(facets.get(tag, ()))]:
            sides[key] = np.concatenate(parts)
        else:
            unusable[key] = f"{_group_label(file, dimension - 1, tags[0])} {empty}"
    cause = f"is no side; only a Physical {ENTITIES[dimension - 1]} takes boundary data"
    for group_dimension in range(len(ENTITIES)):
        for key, tags in _tags_by_key(file, group_dimension).items():
            if key not in sides:
                unusable.setdefault(key, f"{_group_label(file, group_dimension, tags[0])} {cause}")
    return sides, unusable


def _remarks(file: MeshFile, dimension: int, not_joined: dict[int, str]) -> Iterator[str]:
    """Yield a warning for each part of the file that does not go into the mesh."""
    for name in file.data_sections:
        yield f"the fields in ${name} are not used"
    for tag, cause in not_joined.items():
        yield f"{_group_label(file, dimension - 1, tag)} {cause}; it is ignored"

    used = sorted(file.groups)
    if file.names and not used:
        yield "all physical groups are empty, as -save_all leaves them in format 2.2"
    if too_low := [_group_label(file, *group) for group in used if group[0] < dimension - 1]:
        yield f"{', '.join(too_low)} can take no boundary data, and will be ignored"
    for (group_dimension, tag), name in file.names.items():
        other_tags = [str(other) for of, other in used if of == group_dimension and other != tag]
        if group_dimension == dimension - 1 and name in other_tags:
            yield (
                f'"{name}" is the name of the group with the tag {tag}, and the tag of another; '
                f"boundary.{name} means the group of that name"
            )


def _unnamed_plates(
    mesh: Mesh, entities: np.ndarray, nodes: NodeTable, facets: dict[int, np.ndarray]
) -> list[str]:
    """Return a warning if a curve or surface is embedded in the fluid, but is in no group.

    It only shapes the cells, although the user may have meant a plate. `entities` has each cell's
    entity, and `facets` the facets of each group by its tag.
    """
    on_plate = nodes.entities[:, 0] == mesh.dimension - 1
    on_plate[facets.get(0, [])] = True
    for rows in (mesh.facets[mesh.boundary], *(rows for tag, rows in facets.items() if tag)):
        on_plate[rows] = False
    # A vertex between two entities shows only that the geometry was built from blocks. One on a
    # plate has the same entity all around it.
    cells, corners = np.nonzero(on_plate[mesh.cells])
    touching = np.unique(np.column_stack([mesh.cells[cells, corners], entities[cells]]), axis=0)
    vertices, counts = np.unique(touching[:, 0], return_counts=True)
    return [
        f"the fluid passes through the {ENTITIES[mesh.dimension - 1].lower()} that is embedded at "
        f"{show_point(point)}; if it is a plate, give it a physical group and list that"
        for point in mesh.points[vertices[counts == 1][:1]]
    ]


def _paired_facets(mesh: Mesh, file: MeshFile, nodes: NodeTable) -> np.ndarray | None:
    """Return the boundary facets that the file pairs, as `Mesh.periodic` holds them."""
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


def _wall_data(file: MeshFile, nodes: NodeTable, mesh: Mesh, rows: np.ndarray) -> WallData:
    """Return the file's data on the mesh's wall. `rows` has each vertex's row in `nodes`."""
    facets = np.unique(np.concatenate([mesh.facets[mesh.boundary], *mesh.sides.values()]), axis=0)
    ends = list(itertools.combinations(range(mesh.dimension), 2))
    edges = np.unique(facets[:, ends].reshape(-1, 2), axis=0)
    return WallData(
        facets=facets,
        entities=_entities(file, nodes, rows[facets]),
        dimensions=nodes.entities[rows, 0],
        edges=edges,
        edge_nodes=_edge_nodes(file, nodes, rows[edges], mesh.dimension),
    )


def _entities(file: MeshFile, nodes: NodeTable, facets: np.ndarray) -> np.ndarray:
    """Return the tag of the curve or surface that each of these facets lies on.

    A file saves the facets of physical groups only. Format 4.1 also says which entity each node
    lies on, and that gives the entities of the other facets. In format 2.2 those stay unknown.
    """
    dimension = facets.shape[1] - 1  # of the facets
    dimensions, tags = nodes.entities[facets].transpose(2, 0, 1)
    classified = ((dimensions >= 0) & (dimensions <= dimension)).all(axis=1)
    entities = np.where(dimensions == dimension, tags, UNDECIDED).max(axis=1)
    entities[~classified] = UNKNOWN

    blocks = [block for block in file.blocks if block.dimension == dimension]
    if blocks:
        saved = look_up(np.sort(facets), np.sort(np.vstack([nodes.corners(b) for b in blocks])))
        saved_tags = np.repeat([b.entity for b in blocks], [len(b.nodes) for b in blocks])
        entities[saved >= 0] = saved_tags[saved[saved >= 0]]
    if dimension == 1:
        return entities  # an undecided edge joins two corners, so it is a curve of its own

    # A triangle whose vertices all lie on curves belongs to a surface that those curves bound.
    surfaces = _surfaces_at(file, without={block.entity for block in blocks})
    for k in np.flatnonzero(entities == UNDECIDED):
        at_vertices = [surfaces.get((d, tag), set()) for d, tag in nodes.entities[facets[k]]]
        if len(common := set.intersection(*at_vertices)) == 1:
            entities[k] = common.pop()
    # If two surfaces share those curves, its longest edge is a chord that stays within its own.
    one, other = shared_rims(facets)
    across = np.arange(facets.size)
    across[one], across[other] = other, one
    lengths = np.linalg.norm(np.diff(nodes.points[rims(facets)], axis=2), axis=(2, 3))
    neighbours = across.reshape(-1, 3)[np.arange(len(facets)), lengths.argmax(axis=1)] // 3
    while (decided := (entities == UNDECIDED) & (entities[neighbours] != UNDECIDED)).any():
        entities[decided] = entities[neighbours[decided]]
    return entities


def _surfaces_at(file: MeshFile, without: set[int]) -> dict[Entity, set[int]]:
    """Return the tags of the surfaces that each curve and each point bounds."""
    surfaces: dict[Entity, set[int]] = {}
    for (dimension, tag), curves in file.bounds.items():
        if dimension == 2 and tag not in without and (dimension, tag) not in file.parents:
            points = [point for curve in curves for point in file.bounds.get(curve, ())]
            for entity in curves + points:
                surfaces.setdefault(entity, set()).add(tag)
    return surfaces


def _edge_nodes(file: MeshFile, nodes: NodeTable, edges: np.ndarray, dimension: int) -> np.ndarray:
    """Return the nodes between the ends of these edges, as [edge, node, axis].

    They are taken from the cells, since the facets may not be saved.
    """
    blocks = [block for block in file.blocks if block.dimension == dimension]
    orders = {block.order for block in blocks}
    if len(orders) > 1 or orders == {1}:
        return np.zeros((len(edges), 0, dimension))
    count, cells = orders.pop() - 1, np.concatenate([block.nodes for block in blocks])
    ends = cells[:, EDGES[dimension]].reshape(-1, 2)
    between = cells[:, dimension + 1 :][:, : count * len(EDGES[dimension])].reshape(-1, count)
    near = np.isin(ends, nodes.tags[edges]).all(axis=1)
    ends, between = (np.concatenate([tags[near], tags[near, ::-1]]) for tags in (ends, between))
    points = nodes.points[nodes.rows(between[look_up(nodes.tags[edges], ends)])]
    if not np.isfinite(points).all():
        raise MeshError("a node's coordinate is not finite")
    return points[..., :dimension]
