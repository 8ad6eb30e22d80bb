"""Parse Gmsh's mesh formats 2.2 and 4.1, in text or binary.

`parse` gives what the file holds, and `gmsh.py` makes a mesh of that. The terms are Gmsh's:

- An *entity* is a point, curve, surface or volume of the geometry.
- A *physical group* is a set of entities of one dimension, which the user has chosen.
- A *tag* is the number of a node, an entity or a group.
- An *element* is a simplex of any dimension, and not a finite element.

meshio is not used, because it fails on 4.1 files in which only some entities are in a group.
"""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from ergoflow.mesh.soundness import MeshError

# Gmsh's element types for the simplices of each dimension, in the orders 1, 2, 3 and so on.
COMPLETE_SIMPLICES = (
    [15],
    [1, 8, 26, 27, 28, 62, 63, 64, 65, 66],
    [2, 9, 21, 23, 25, 42, 43, 44, 45, 46],
    [4, 11, 29, 30, 31, 71, 72, 73, 74, 75],
)
# The dimension, the order and the number of nodes of each element type.
SIMPLICES = {
    kind: (dimension, order, math.comb(order + dimension, order))
    for dimension, kinds in enumerate(COMPLETE_SIMPLICES)
    for order, kind in enumerate(kinds, 1)
}
# These are the incomplete types, which have nodes on their edges only.
SIMPLICES |= {20: (2, 3, 9), 22: (2, 4, 12), 24: (2, 5, 15)}
SIMPLICES |= {137: (3, 3, 16), 32: (3, 4, 22), 33: (3, 5, 28)}
# After an element's corners come the nodes of these edges, each from its first end to its second.
EDGES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)]}
OTHER_CELLS = {
    "quadrangles": (3, 10, 16),
    "hexahedra": (5, 12, 17),
    "prisms": (6, 13, 18),
    "pyramids": (7, 14, 19),
}
INT, SIZE, DOUBLE = "int", "size", "double"
ONE_PARTITION = "the file is one partition of a larger mesh; save the mesh without -part_split"


Entity = tuple[int, int]  # its dimension and its tag
NO_ENTITY = (-1, 0)  # format 2.2 does not say which entity a node lies on


@dataclass(frozen=True)
class ElementBlock:
    """The elements of one entity, as rows of node tags in which the corners come first."""

    dimension: int
    order: int
    entity: int
    physical: tuple[int, ...]
    nodes: np.ndarray


@dataclass
class MeshFile:
    """The contents of a mesh file, with Gmsh's own numbering."""

    version: float
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and tag
    # Nodes: the entity that they lie on, their tags and their coordinates.
    nodes: list[tuple[Entity, np.ndarray, np.ndarray]] = field(default_factory=list)
    blocks: list[ElementBlock] = field(default_factory=list)
    # Periodic entities: their dimension, and node tags as [pair, copy or original].
    links: list[tuple[int, np.ndarray]] = field(default_factory=list)
    # Each entity's physical tags, or None if it only divides two partitions.
    entities: dict[Entity, tuple[int, ...] | None] = field(default_factory=dict)
    bounds: dict[Entity, list[Entity]] = field(default_factory=dict)  # the entities around each
    # Partitioning cuts entities into pieces. This has the entity that each piece came from.
    parents: dict[Entity, Entity] = field(default_factory=dict)
    data_sections: list[str] = field(default_factory=list)  # those that hold fields, unread

    @property
    def groups(self) -> set[tuple[int, int]]:
        """The dimension and tag of each physical group that has elements."""
        return {(block.dimension, tag) for block in self.blocks for tag in block.physical}


class NodeTable:
    """The file's nodes in the order of their tags, which may have gaps."""

    def __init__(self, file: MeshFile) -> None:
        entities, tags, points = zip(*file.nodes, strict=True)
        self.tags = np.concatenate(tags)
        order = np.argsort(self.tags)
        self.tags, self.points = self.tags[order], np.concatenate(points)[order]
        # The entity that each node lies on, as [node, dimension or tag].
        self.entities = np.repeat(entities, list(map(len, tags)), axis=0)[order]
        if (doubled := self.tags[1:][np.diff(self.tags) == 0]).size:
            raise MeshError(f"node {doubled[0]} is listed twice")

    def rows(self, tags: np.ndarray) -> np.ndarray:
        """Return the rows of this table that have these tags."""
        found = np.searchsorted(self.tags, tags).clip(max=len(self.tags) - 1)
        if (missing := tags[self.tags[found] != tags]).size:
            raise MeshError(f"an element uses node {missing[0]}, which $Nodes does not list")
        return found

    def corners(self, block: ElementBlock) -> np.ndarray:
        """Return the corners of a block's elements, as rows of this table."""
        return self.rows(block.nodes[:, : block.dimension + 1])


def parse(content: bytes) -> MeshFile:
    """Return what a mesh file's bytes hold, or raise a MeshError that names the fault."""
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")  # lines that end in a carriage return alone
    try:
        with np.errstate(invalid="raise"):
            return _parse(content)
    except UnicodeDecodeError as error:
        name = error.object.decode(errors="replace")
        raise MeshError(f'the name "{name}" is not UTF-8; save the file as UTF-8') from None
    except (ValueError, FloatingPointError, OverflowError) as error:
        cause = "it has decimal commas" if re.search(r"\d,\d", str(error)) else str(error)
        raise MeshError(f"the file is damaged: {cause}") from None


def _parse(content: bytes) -> MeshFile:
    if not content.strip():
        raise MeshError("the file is empty")
    bodies = _split_sections(content) if b"$MeshFormat" in content else {}
    if "MeshFormat" not in bodies:
        raise MeshError(
            "this is no Gmsh mesh of format 4.1 or 2.2: it has no $MeshFormat; "
            "mesh a .geo file first, as with gmsh -2 -order 2 -format msh41, or if an editor "
            "saved a mesh as UTF-16, save it as UTF-8"
        )
    version, types = _format(bodies["MeshFormat"][0])
    for needed in ("ParametricNodes" if "ParametricNodes" in bodies else "Nodes", "Elements"):
        if needed not in bodies:
            raise MeshError(f"there is no ${needed} section; the file is truncated or has no mesh")

    file = MeshFile(version)
    names = b"".join(bodies.get("PhysicalNames", ()))
    for dimension, tag, name in re.findall(rb'(\d+)\s+-?(\d+)\s+"(.+)"', names):
        file.names[int(dimension), int(tag)] = name.decode()
    readers = READERS_2 if version < 3 else READERS_4
    for name, read in (readers | {"Periodic": _periodic}).items():
        for body in bodies.get(name, ()):
            if name == "Periodic" and version < 3:  # this section is text even in a binary file
                section = SectionReader(name, re.sub(rb"Affine.*", b"", body), None)
            else:
                section = SectionReader(name, body, types)
            read(section, file)
            section.finish()
    file.data_sections = sorted(bodies.keys() & {"NodeData", "ElementData", "ElementNodeData"})
    return file


def _split_sections(content: bytes) -> dict[str, list[bytes]]:
    """Return the bytes between each $Name and $EndName, by the name. A name may recur."""
    bodies: dict[str, list[bytes]] = {}
    opening, end = re.compile(rb"\$(?!End)(\w+)[ \t]*\r?\n"), 0
    while start := opening.search(content, end):
        name = start[1].decode()
        if (end := content.find(b"$End" + start[1], start.end())) < 0:
            raise MeshError(f"the file is truncated: it ends inside ${name}")
        bodies.setdefault(name, []).append(content[start.end() : end])
    return bodies


def _format(body: bytes) -> tuple[float, dict[str, np.dtype] | None]:
    """Return the format's version, and the types of a binary file's numbers or None for text."""
    header, _, one = body.lstrip().partition(b"\n")
    version, binary, size = (float(word) for word in header.split())
    if not (2 <= version < 3 or version == 4.1):
        raise MeshError(f"Gmsh format {version:g} is not supported; save it as 4.1 or 2.2")
    if not binary:
        return version, None
    if size != 8 and (version, size) != (4.1, 4):
        raise MeshError(f"binary numbers of {size:g} bytes are not supported; save it as text")
    order = "<" if one.startswith(b"\1") else ">"
    codes = {INT: "i4", SIZE: f"u{size:g}", DOUBLE: "f8"}
    return version, {kind: np.dtype(order + code) for kind, code in codes.items()}


class SectionReader:
    """Reads the numbers of one section in order, whether they are text or binary.

    `types` has the binary type of each kind of number, and is None for text.
    """

    def __init__(self, name: str, body: bytes, types: dict[str, np.dtype] | None) -> None:
        self.name, self.body, self.types, self.position = name, body, types, 0
        if types is None:
            self.numbers = np.array(body.split(), dtype=float)

    def advance(self, count: int) -> int:
        """Move past `count` numbers of a text, or `count` bytes, and return where they start."""
        start, self.position = self.position, self.position + count
        if count < 0 or self.position > len(self.body if self.types else self.numbers):
            raise MeshError(f"${self.name} has less than it announces; the file is damaged")
        return start

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next `count` numbers, which are of the kind INT, SIZE or DOUBLE."""
        if self.types:
            start = self.advance(count * self.types[kind].itemsize)
            values = np.frombuffer(self.body, self.types[kind], count, start)
        else:
            values = self.numbers[self.advance(count) : self.position]
        return values.astype(float if kind == DOUBLE else np.int64)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def count(self) -> int:
        """Return the next number, which gives the length of what follows."""
        return self.integers(SIZE, 1)[0]

    def count_line(self) -> int:
        """Return the count that starts a section of format 2.2. It is text even in binary."""
        if self.types is None:
            return self.count()
        self.position = self.body.index(b"\n") + 1
        return int(self.body[: self.position])

    def finish(self) -> None:
        """Refuse the section if any of it has not been read."""
        rest = self.body[self.position :].strip() if self.types else self.numbers[self.position :]
        if len(rest):
            raise MeshError(f"${self.name} has more than it announces; the file is damaged")


def _simplex(kind: int) -> tuple[int, int, int]:
    """Return an element type's entry in `SIMPLICES`, and refuse any other type."""
    if kind not in SIMPLICES:
        cells = [name for name, kinds in OTHER_CELLS.items() if kind in kinds]
        raise MeshError(
            f"the mesh has {cells[0] if cells else f'elements of type {kind}'}, and only triangles "
            "and tetrahedra are supported; mesh it without Recombine"
        )
    return SIMPLICES[kind]


def _nodes_2(section: SectionReader, file: MeshFile) -> None:
    """Read $Nodes or $ParametricNodes of format 2.2."""
    for _ in range(section.count_line()):
        tag, point = section.take(INT, 1), section.take(DOUBLE, 3)
        file.nodes.append((NO_ENTITY, tag, point[None]))
        if section.name == "ParametricNodes":
            dimension, _ = section.integers(INT, 2)
            section.take(DOUBLE, dimension % 3)  # a node inside a volume has no parameters


def _elements_2(section: SectionReader, file: MeshFile) -> None:
    """Read $Elements of format 2.2, and sort them into blocks by their entity and group."""
    rows: dict[tuple[int, int, int], list[list[int]]] = {}
    partitions = set()
    remaining = section.count_line()
    while remaining > 0:
        # Text gives each element a header. In binary, one header serves `count` elements, and
        # each row starts with the element's own tag, which is skipped.
        if section.types is None:
            (_, kind, tags), count, skipped = section.integers(INT, 3), 1, 0
        else:
            (kind, count, tags), skipped = section.integers(INT, 3), 1
        columns = skipped + tags + _simplex(kind)[2]
        for row in section.take(INT, count * columns).reshape(count, columns).tolist():
            physical, entity, _, partition = (row[skipped : skipped + tags] + [0] * 4)[:4]
            rows.setdefault((kind, entity, abs(physical)), []).append(row[skipped + tags :])
            partitions.add(partition)
        remaining -= count
    for (kind, entity, physical), nodes in rows.items():
        groups = (physical,) if physical else ()
        dimension, order, _ = SIMPLICES[kind]
        file.blocks.append(ElementBlock(dimension, order, entity, groups, np.array(nodes)))
    if len(partitions) == 1 and 0 not in partitions:  # format 2.2 does not count partitions
        raise MeshError(ONE_PARTITION)


def _entities_4(section: SectionReader, file: MeshFile) -> None:
    """Read the groups of each entity from $Entities or $PartitionedEntities of format 4.1."""
    partitioned, partitions, present = section.name == "PartitionedEntities", 0, set()
    if partitioned:
        partitions = section.count()
        section.take(INT, 2 * section.count())  # ghost entities
    for dimension, count in enumerate(section.integers(SIZE, 4)):
        for _ in range(count):
            (tag,), parent_dimension = section.integers(INT, 1), dimension
            if partitioned:
                parent_dimension, parent = section.integers(INT, 2)
                file.parents[dimension, tag] = parent_dimension, parent
                if len(owners := section.integers(INT, section.count())) == 1:
                    present.add(owners[0])
            section.take(DOUBLE, 6 if dimension else 3)  # the bounding box, or the point
            # A minus sign only turns the entity round.
            tags = tuple(abs(tag) for tag in section.integers(INT, section.count()))
            file.entities[dimension, tag] = tags if parent_dimension == dimension else None
            if dimension:
                around = section.integers(INT, section.count())
                file.bounds[dimension, tag] = [(dimension - 1, abs(other)) for other in around]
    if len(present) == 1 and partitions > 1:
        raise MeshError(ONE_PARTITION)


def _nodes_4(section: SectionReader, file: MeshFile) -> None:
    """Read $Nodes of format 4.1."""
    for _ in range(section.integers(SIZE, 4)[0]):
        dimension, tag, parametric = section.integers(INT, 3)
        count, columns = section.count(), 3 + dimension * parametric
        tags = section.take(SIZE, count)
        points = section.take(DOUBLE, count * columns).reshape(count, columns)
        entity = file.parents.get((dimension, tag), (dimension, tag))
        file.nodes.append((entity, tags, points[:, :3]))


def _elements_4(section: SectionReader, file: MeshFile) -> None:
    """Read $Elements of format 4.1, without those that only divide two partitions."""
    for _ in range(section.integers(SIZE, 4)[0]):
        entity_dimension, tag, kind = section.integers(INT, 3)
        count, (dimension, order, nodes) = section.count(), _simplex(kind)
        table = section.take(SIZE, count * (1 + nodes)).reshape(count, 1 + nodes)
        entity = entity_dimension, tag
        if count and (groups := file.entities.get(entity, ())) is not None:
            _, tag = file.parents.get(entity, entity)
            file.blocks.append(ElementBlock(dimension, order, tag, groups, table[:, 1:]))


def _periodic(section: SectionReader, file: MeshFile) -> None:
    """Read the pairs of nodes from $Periodic, in either format."""
    for _ in range(section.count()):
        dimension, _, _ = section.integers(INT, 3)
        if file.version > 3:
            section.take(DOUBLE, section.count())  # the affine map, which is not needed
        file.links.append((dimension, section.take(SIZE, 2 * section.count()).reshape(-1, 2)))


# The function that reads each section, in the order in which they must be read.
READERS_2 = {"Nodes": _nodes_2, "ParametricNodes": _nodes_2, "Elements": _elements_2}
READERS_4 = {
    "Entities": _entities_4,
    "PartitionedEntities": _entities_4,
    "Nodes": _nodes_4,
    "Elements": _elements_4,
}
