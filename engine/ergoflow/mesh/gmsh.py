"""Read Gmsh's formats 2.2 and 4.1, text and binary.

meshio would do, but it fails on 4.1 files in which only some entities are physical.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.soundness import MeshError, sound_mesh

# Gmsh's element type → the dimension of the simplex.
SIMPLICES = {15: 0, 1: 1, 2: 2, 4: 3}
OTHER_CELLS = {3: "quadrangles", 5: "hexahedra", 6: "prisms", 7: "pyramids"}
INT, SIZE, DOUBLE = "i4", "u8", "f8"


@dataclass(frozen=True)
class Group:
    """Simplices of one dimension, as rows of node tags, that share their physical tags."""

    nodes: np.ndarray
    physical: tuple[int, ...]


class Section:
    """The numbers between $Name and $EndName, read in order."""

    def __init__(self, content: bytes, name: str, byte_order: str | None) -> None:
        self.name, self.byte_order, self.position = name, byte_order, 0
        self.body = _body(content, name)
        if byte_order is None:
            self.numbers = np.array(self.body.split(), dtype=float)

    def take(self, kind: str, count: int) -> np.ndarray:
        width = 1 if self.byte_order is None else np.dtype(kind).itemsize
        length = len(self.numbers if self.byte_order is None else self.body)
        start, self.position = self.position, self.position + count * width
        if count < 0 or self.position > length:
            raise MeshError(f"${self.name} holds less than it announces; the file is damaged")
        if self.byte_order is None:
            values = self.numbers[start : self.position]
        else:
            values = np.frombuffer(self.body, self.byte_order + kind, count, start)
        return values.astype(float if kind == DOUBLE else np.int64)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def count_line(self) -> int:
        """Format 2.2 starts a section with a count in text, in binary files too."""
        if self.byte_order is None:
            return self.integers(INT, 1)[0]
        self.position = self.body.index(b"\n") + 1
        return int(self.body[: self.position])


def _body(content: bytes, name: str) -> bytes:
    start = re.search(rb"\$%s[ \t]*\r?\n" % name.encode(), content)
    if start is None:
        raise MeshError(f"there is no ${name} section; the file is truncated or holds no mesh")
    end = content.find(b"$End" + name.encode(), start.end())
    if end < 0:
        raise MeshError(f"the file is truncated: it ends inside ${name}")
    return content[start.end() : end]


def _corners(element_type: int) -> int:
    if element_type not in SIMPLICES:
        kind = OTHER_CELLS.get(element_type, f"curved or higher-order cells (type {element_type})")
        raise MeshError(
            f"the mesh has {kind}, and only first-order triangles and tetrahedra are supported; "
            "mesh it with -order 1 and without Recombine"
        )
    return SIMPLICES[element_type] + 1


def _nodes_2(section: Section) -> tuple[np.ndarray, np.ndarray]:
    count = section.count_line()
    if section.byte_order is None:
        table = section.take(DOUBLE, 4 * count).reshape(count, 4)
        return table[:, 0].astype(np.int64), table[:, 1:]
    record = np.dtype([("tag", section.byte_order + INT), ("x", section.byte_order + DOUBLE, 3)])
    records = np.frombuffer(section.body, record, count, section.position)
    return records["tag"].astype(np.int64), records["x"].astype(float)


def _elements_2(section: Section) -> Iterator[Group]:
    rows: dict[tuple[int, int], list[list[int]]] = {}
    left = section.count_line()
    while left > 0:
        if section.byte_order is None:
            (_, kind, tags), count, lead = section.integers(INT, 3), 1, 0
        else:
            (kind, count, tags), lead = section.integers(INT, 3), 1
        corners = _corners(kind)
        table = section.take(INT, count * (lead + tags + corners)).reshape(count, -1)
        for row in table.tolist():
            rows.setdefault((corners, row[lead] if tags else 0), []).append(row[-corners:])
        left -= count
    for (_, physical), nodes in rows.items():
        yield Group(np.array(nodes), (abs(physical),) if physical else ())


def _entities_4(section: Section) -> dict[tuple[int, int], tuple[int, ...]]:
    physical = {}
    for dimension, count in enumerate(section.integers(SIZE, 4)):
        for _ in range(count):
            (tag,) = section.integers(INT, 1)
            section.take(DOUBLE, 6 if dimension else 3)
            tags = section.integers(INT, *section.integers(SIZE, 1))
            # A minus sign only turns the entity round.
            physical[dimension, tag] = tuple(abs(tag) for tag in tags)
            if dimension:
                section.take(INT, *section.integers(SIZE, 1))
    return physical


def _nodes_4(section: Section) -> tuple[np.ndarray, np.ndarray]:
    tags, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for _ in range(section.integers(SIZE, 4)[0]):
        dimension, _, parametric = section.integers(INT, 3)
        (count,) = section.integers(SIZE, 1)
        columns = 3 + dimension * parametric
        tags.append(section.take(SIZE, count))
        points.append(section.take(DOUBLE, count * columns).reshape(count, columns)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(
    section: Section, physical: dict[tuple[int, int], tuple[int, ...]]
) -> Iterator[Group]:
    for _ in range(section.integers(SIZE, 4)[0]):
        dimension, entity, kind = section.integers(INT, 3)
        (count,) = section.integers(SIZE, 1)
        columns = 1 + _corners(kind)
        table = section.take(SIZE, count * columns).reshape(count, columns)
        if count:
            yield Group(table[:, 1:], physical.get((dimension, entity), ()))


def _physical_names(content: bytes, dimension: int) -> dict[int, str]:
    if b"$PhysicalNames" not in content:
        return {}
    names = {}
    for of, tag, name in re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', _body(content, "PhysicalNames")):
        if int(of) == dimension:
            try:
                names[int(tag)] = name.decode()
            except UnicodeDecodeError:
                names[int(tag)] = name.decode("cp1252", errors="replace")
    return names


def _parse(content: bytes) -> tuple[np.ndarray, np.ndarray, list[Group]]:
    if not content.strip():
        raise MeshError("the file is empty")
    if b"$MeshFormat" not in content:
        raise MeshError("this is no Gmsh mesh: it has no $MeshFormat; mesh a .geo file with gmsh")
    header, _, one = _body(content, "MeshFormat").lstrip().partition(b"\n")
    version, binary, size = (float(word) for word in header.split())
    if not (2 <= version < 3 or version == 4.1) or (binary and size != 8):
        raise MeshError(f"Gmsh format {version:g} is not supported; save it as 4.1 or 2.2")
    if b"$PartitionedEntities" in content:
        raise MeshError("the mesh is partitioned; save it whole, since a run partitions it itself")
    byte_order = ("<" if one.startswith(b"\1") else ">") if binary else None

    def section(name: str) -> Section:
        return Section(content, name, byte_order)

    if version < 3:
        return *_nodes_2(section("Nodes")), list(_elements_2(section("Elements")))
    physical = _entities_4(section("Entities")) if b"$Entities" in content else {}
    return *_nodes_4(section("Nodes")), list(_elements_4(section("Elements"), physical))


def read_gmsh(content: bytes) -> Mesh:
    """The mesh in a file's bytes. Its sides go by their physical tags and names."""
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        content = content.decode("utf-16", errors="replace").encode()
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    try:
        with np.errstate(invalid="raise"):
            tags, points, groups = _parse(content)
    except (ValueError, FloatingPointError, OverflowError) as error:
        commas = re.search(rb"\d,\d", str(error).encode())
        cause = "it has decimal commas" if commas else str(error)
        raise MeshError(f"the file is damaged: {cause}") from None

    dimension = max((group.nodes.shape[1] - 1 for group in groups), default=0)
    if dimension < 2 or not len(tags):
        raise MeshError(
            "there are no triangles or tetrahedra; Gmsh saves only physical groups, "
            "so add a Physical Surface (or Volume) for the fluid"
        )
    order = np.argsort(tags)
    if (doubled := np.flatnonzero(np.diff(tags[order]) == 0)).size:
        raise MeshError(f"node {tags[order][doubled[0]]} is listed twice")

    def indices(nodes: np.ndarray) -> np.ndarray:
        found = order[np.searchsorted(tags, nodes, sorter=order).clip(max=len(tags) - 1)]
        if (missing := nodes[tags[found] != nodes]).size:
            raise MeshError(f"an element uses node {missing[0]}, which $Nodes does not list")
        return found

    names = _physical_names(content, dimension - 1)
    cells = [indices(group.nodes) for group in groups if group.nodes.shape[1] == dimension + 1]
    sides: dict[str, list[np.ndarray]] = {}
    for group in groups:
        if group.nodes.shape[1] == dimension:
            for tag in group.physical:
                sides.setdefault(names.get(tag, str(tag)), []).append(indices(group.nodes))
    facets = {name: np.concatenate(parts) for name, parts in sides.items()}
    # A group that is *named* "2" goes before the group with tag 2.
    facets = {str(tag): facets[name] for tag, name in names.items() if name in facets} | facets
    return sound_mesh(points, np.concatenate(cells), facets)
