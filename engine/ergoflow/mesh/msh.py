"""Parse Gmsh's formats 2.2 and 4.1, text and binary.

meshio would do, but it fails on 4.1 files in which only some entities are physical.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ergoflow.mesh.soundness import MeshError

# Gmsh's element types for the simplices of each dimension, in the orders 1, 2, 3 and so on.
COMPLETE = (
    [15],
    [1, 8, 26, 27, 28, 62, 63, 64, 65, 66],
    [2, 9, 21, 23, 25, 42, 43, 44, 45, 46],
    [4, 11, 29, 30, 31, 71, 72, 73, 74, 75],
)
# Element type → dimension and nodes. The last ones have nodes on their edges only.
SIMPLICES = {
    kind: (dimension, math.comb(order + dimension, order))
    for dimension, kinds in enumerate(COMPLETE)
    for order, kind in enumerate(kinds, 1)
} | {20: (2, 9), 22: (2, 12), 24: (2, 15), 137: (3, 16), 32: (3, 22), 33: (3, 28)}
OTHER_CELLS = {
    "quadrangles": (3, 10, 16),
    "hexahedra": (5, 12, 17),
    "prisms": (6, 13, 18),
    "pyramids": (7, 14, 19),
}
INT, SIZE, DOUBLE = "int", "size", "double"
ONE_PARTITION = "the file holds one partition of a larger mesh; save the mesh without -part_split"

# By dimension and tag: an entity's physical tags, or None if it only divides two partitions.
Entities = dict[tuple[int, int], tuple[int, ...] | None]


@dataclass(frozen=True)
class ElementBlock:
    """The simplices of one entity of the geometry, as rows of node tags with the corners first."""

    dimension: int
    entity: int
    physical: tuple[int, ...]
    nodes: np.ndarray


@dataclass
class MeshFile:
    """What a file holds, in Gmsh's own terms."""

    version: float
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and tag
    # Nodes: the dimension of the entity that they lie on (−1 in 2.2), tags and coordinates.
    nodes: list[tuple[int, np.ndarray, np.ndarray]] = field(default_factory=list)
    blocks: list[ElementBlock] = field(default_factory=list)
    # Periodic entities: their dimension, and node tags as [pair, copy or original].
    links: list[tuple[int, np.ndarray]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def groups(self) -> set[tuple[int, int]]:
        """The dimension and tag of each physical group that has elements."""
        return {(block.dimension, tag) for block in self.blocks for tag in block.physical}


class Section:
    """The numbers between $Name and $EndName, read in order. `types` is None for text."""

    def __init__(self, name: str, body: bytes, types: dict[str, np.dtype] | None) -> None:
        self.name, self.body, self.types, self.position = name, body, types, 0
        if types is None:
            self.numbers = np.array(body.split(), dtype=float)

    def advance(self, count: int) -> int:
        """Pass so many numbers of a text, or bytes, and give where they start."""
        start, self.position = self.position, self.position + count
        if count < 0 or self.position > len(self.body if self.types else self.numbers):
            raise MeshError(f"${self.name} holds less than it announces; the file is damaged")
        return start

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.types:
            start = self.advance(count * self.types[kind].itemsize)
            values = np.frombuffer(self.body, self.types[kind], count, start)
        else:
            values = self.numbers[self.advance(count) : self.position]
        return values.astype(float if kind == DOUBLE else np.int64)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def count(self) -> int:
        return self.integers(SIZE, 1)[0]

    def count_line(self) -> int:
        """Format 2.2 starts a section with a count in text, in binary files too."""
        if self.types is None:
            return self.count()
        self.position = self.body.index(b"\n") + 1
        return int(self.body[: self.position])

    def finish(self) -> None:
        rest = self.body[self.position :].strip() if self.types else self.numbers[self.position :]
        if len(rest):
            raise MeshError(f"${self.name} holds more than it announces; the file is damaged")


def _bodies(content: bytes) -> dict[str, list[bytes]]:
    """The sections by their names. The format allows a name to recur."""
    bodies: dict[str, list[bytes]] = {}
    opening, end = re.compile(rb"\$(?!End)(\w+)[ \t]*\r?\n"), 0
    while start := opening.search(content, end):
        name = start[1].decode()
        if (end := content.find(b"$End" + start[1], start.end())) < 0:
            raise MeshError(f"the file is truncated: it ends inside ${name}")
        bodies.setdefault(name, []).append(content[start.end() : end])
    return bodies


def _simplex(kind: int) -> tuple[int, int]:
    if kind not in SIMPLICES:
        cells = [name for name, kinds in OTHER_CELLS.items() if kind in kinds]
        raise MeshError(
            f"the mesh has {cells[0] if cells else f'elements of type {kind}'}, and only triangles "
            "and tetrahedra are supported; mesh it without Recombine"
        )
    return SIMPLICES[kind]


def _names(body: bytes) -> Iterator[tuple[tuple[int, int], str]]:
    for dimension, tag, name in re.findall(rb'(\d+)\s+-?(\d+)\s+"(.+)"', body):
        yield (int(dimension), int(tag)), name.decode()


def _nodes_2(section: Section, file: MeshFile) -> None:
    count = section.count_line()
    if section.name == "ParametricNodes":
        for _ in range(count):
            tag, point = section.take(INT, 1), section.take(DOUBLE, 3)
            dimension, _ = section.integers(INT, 2)
            section.take(DOUBLE, dimension % 3)  # a node inside a volume has no parameters
            file.nodes.append((-1, tag, point[None]))
    elif section.types is None:
        table = section.take(DOUBLE, 4 * count).reshape(count, 4)
        file.nodes.append((-1, table[:, 0].astype(np.int64), table[:, 1:]))
    else:
        record = np.dtype([("tag", section.types[INT]), ("x", section.types[DOUBLE], 3)])
        rows = np.frombuffer(section.body, record, count, section.advance(count * record.itemsize))
        file.nodes.append((-1, rows["tag"].astype(np.int64), rows["x"].astype(float)))


def _elements_2(section: Section, file: MeshFile) -> None:
    rows: dict[tuple[int, int, int], list[list[int]]] = {}
    partitions = set()
    left = section.count_line()
    while left > 0:
        if section.types is None:
            (_, kind, tags), count, lead = section.integers(INT, 3), 1, 0
        else:
            (kind, count, tags), lead = section.integers(INT, 3), 1
        columns = lead + tags + _simplex(kind)[1]
        for row in section.take(INT, count * columns).reshape(count, columns).tolist():
            physical, entity, _, partition = (row[lead : lead + tags] + [0] * 4)[:4]
            rows.setdefault((kind, entity, abs(physical)), []).append(row[lead + tags :])
            partitions.add(partition)
        left -= count
    for (kind, entity, physical), nodes in rows.items():
        groups = (physical,) if physical else ()
        file.blocks.append(ElementBlock(SIMPLICES[kind][0], entity, groups, np.array(nodes)))
    if len(partitions) == 1 and 0 not in partitions:  # this format does not count them
        raise MeshError(ONE_PARTITION)


def _periodic_2(section: Section, file: MeshFile) -> None:
    for _ in range(section.count()):
        dimension, _, _ = section.integers(INT, 3)
        file.links.append((dimension, section.take(SIZE, 2 * section.count()).reshape(-1, 2)))


def _entities_4(section: Section) -> Entities:
    physical: Entities = {}
    partitioned, partitions, present = section.name == "PartitionedEntities", 0, set()
    if partitioned:
        partitions = section.count()
        section.take(INT, 2 * section.count())  # ghost entities
    for dimension, count in enumerate(section.integers(SIZE, 4)):
        for _ in range(count):
            (tag,), parent_dimension = section.integers(INT, 1), dimension
            if partitioned:
                parent_dimension, _ = section.integers(INT, 2)
                if len(owners := section.integers(INT, section.count())) == 1:
                    present.add(owners[0])
            section.take(DOUBLE, 6 if dimension else 3)
            # A minus sign only turns the entity round.
            tags = tuple(abs(tag) for tag in section.integers(INT, section.count()))
            physical[dimension, tag] = tags if parent_dimension == dimension else None
            if dimension:
                section.take(INT, section.count())
    if len(present) == 1 < partitions:
        raise MeshError(ONE_PARTITION)
    return physical


def _nodes_4(section: Section, file: MeshFile) -> None:
    for _ in range(section.integers(SIZE, 4)[0]):
        dimension, _, parametric = section.integers(INT, 3)
        count, columns = section.count(), 3 + dimension * parametric
        tags = section.take(SIZE, count)
        points = section.take(DOUBLE, count * columns).reshape(count, columns)
        file.nodes.append((dimension, tags, points[:, :3]))


def _elements_4(section: Section, file: MeshFile, physical: Entities) -> None:
    for _ in range(section.integers(SIZE, 4)[0]):
        of, entity, kind = section.integers(INT, 3)
        count, (dimension, nodes) = section.count(), _simplex(kind)
        table = section.take(SIZE, count * (1 + nodes)).reshape(count, 1 + nodes)
        if count and (tags := physical.get((of, entity), ())) is not None:
            file.blocks.append(ElementBlock(dimension, entity, tags, table[:, 1:]))


def _periodic_4(section: Section, file: MeshFile) -> None:
    for _ in range(section.count()):
        dimension, _, _ = section.integers(INT, 3)
        section.take(DOUBLE, section.count())  # the affine map
        file.links.append((dimension, section.take(SIZE, 2 * section.count()).reshape(-1, 2)))


def _format(body: bytes) -> tuple[float, dict[str, np.dtype] | None]:
    """The version, and the types of a binary file's numbers."""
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


def _parse(content: bytes) -> MeshFile:
    if not content.strip():
        raise MeshError("the file is empty")
    bodies = _bodies(content) if b"$MeshFormat" in content else {}
    if "MeshFormat" not in bodies:
        raise MeshError(
            "this is no Gmsh mesh of format 4.1 or 2.2: it has no $MeshFormat; "
            "make one with gmsh -format msh41, or if an editor saved it as UTF-16, save it as UTF-8"
        )
    version, types = _format(bodies["MeshFormat"][0])
    for needed in ("ParametricNodes" if "ParametricNodes" in bodies else "Nodes", "Elements"):
        if needed not in bodies:
            raise MeshError(f"there is no ${needed} section; the file is truncated or has no mesh")

    def sections(*names: str) -> Iterator[Section]:
        for name in names:
            for body in bodies.get(name, ()):
                if name == "Periodic" and version < 3:  # which is text in binary files too
                    section = Section(name, re.sub(rb"Affine.*", b"", body), None)
                else:
                    section = Section(name, body, types)
                yield section
                section.finish()

    file = MeshFile(version, dict(_names(b"".join(bodies.get("PhysicalNames", ())))))
    physical: Entities = {}
    for section in sections("Entities", "PartitionedEntities") if version > 3 else ():
        physical |= _entities_4(section)
    for section in sections("Nodes", "ParametricNodes"):
        (_nodes_2 if version < 3 else _nodes_4)(section, file)
    for section in sections("Elements"):
        if version < 3:
            _elements_2(section, file)
        else:
            _elements_4(section, file, physical)
    for section in sections("Periodic"):
        (_periodic_2 if version < 3 else _periodic_4)(section, file)
    for name in sorted(bodies.keys() & {"NodeData", "ElementData", "ElementNodeData"}):
        file.remarks.append(f"the fields in ${name} are not used")
    return file


def parse(content: bytes) -> MeshFile:
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    try:
        with np.errstate(invalid="raise"):
            return _parse(content)
    except UnicodeDecodeError as error:
        name = error.object.decode(errors="replace")
        raise MeshError(f'the name "{name}" is not UTF-8; save the file as UTF-8') from None
    except (ValueError, FloatingPointError, OverflowError) as error:
        commas = re.search(rb"\d,\d", str(error).encode())
        cause = "it has decimal commas" if commas else str(error)
        raise MeshError(f"the file is damaged: {cause}") from None
