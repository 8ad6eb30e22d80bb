"""The domain of a job whose mesh is a Gmsh file.

A job: its settings, and the mesh and the files that they name.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.boundary import BoundaryData
from ergoflow.job.case import Case
from ergoflow.job.flow import Field, Flow
from ergoflow.job.formula import COORDINATES, FREE, Formula
from ergoflow.job.increments import Increments
from ergoflow.job.reading import settings_from, with_overrides
from ergoflow.job.schema import Settings
from ergoflow.job.tables import MeshTable
from ergoflow.job.transport_noise import kraichnan_modes
from ergoflow.mesh import periodic
from ergoflow.mesh.elements import ELEMENTS, Element
from ergoflow.mesh.gmsh import read_gmsh
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.nodes import exponents
from ergoflow.mesh.simplicial import MAX_CELLS, Mesh, box_mesh
from ergoflow.mesh.soundness import MeshError, RegionError, show_point


def read_domain(source: Path, table: MeshTable, content: bytes) -> Mesh:
    """The mesh that a Gmsh file's content and a job's [mesh] give. `source` is the job file."""
    key = "mesh.file"
    try:
        mesh, key = read_gmsh(content, table.regions), "mesh.periodic"
        if isinstance(table.periodic, list):
            return _along(mesh, table.periodic)
        return _as_paired(mesh) if table.periodic else mesh
    except MeshError as error:
        key = "mesh.regions" if isinstance(error, RegionError) else key
        raise InputError(source, key, f"{table.file}: {error}") from None


def periodic_line(axes: Iterable[int]) -> str:
    """The line of [mesh] that joins the sides across these axes."""
    return f"periodic = {json.dumps([COORDINATES[axis] for axis in sorted(axes)])}"


def _along(mesh: Mesh, names: list[str]) -> Mesh:
    axes = [COORDINATES.index(name) for name in names]
    if max(axes) >= mesh.dimension:
        raise MeshError(f"{names[-1]} is no axis of a mesh in {mesh.dimension} dimensions")
    return periodic.wrapped_along(mesh, axes)


def _as_paired(mesh: Mesh) -> Mesh:
    """The mesh with all of the file's pairs joined, if the file leaves no doubt about them."""
    if mesh.periodic is None:
        raise MeshError(
            f"the file pairs no sides; name the axes, as in {periodic_line([0])}, or use Gmsh's "
            "Periodic Curve or Periodic Surface and save as 4.1"
        )
    joined, (lost, facets) = periodic.wrapped(mesh), periodic.possibly_lost_pairs(mesh)
    if not len(facets):
        return joined
    kept, cures = set(np.unique(periodic.axes_of(mesh, mesh.periodic))), []
    if -1 not in kept:
        if lost:
            cures.append(f"write {periodic_line(kept.union(lost))} to join them")
        if kept.isdisjoint(lost):
            cures.append(f"write {periodic_line(kept)} if they are walls")
    raise MeshError(
        "format 2.2 drops periodic pairs that have no physical group, so the file does not tell "
        f"whether sides such as that at {show_point(mesh.points[facets[0]].mean(axis=0))} are "
        f"walls; {', or '.join([*cures, 'save the mesh as 4.1'])}"
    )


def _bound(field: Field, case: Case) -> list[Formula]:
    return [component.bound(case.values) for component in field]


@dataclass(eq=False)
class Job:
    """What `load_job` returns and `run` takes. Its attributes are private."""

    path: Path
    settings: Settings
    stated: dict[str, Any] = field(default_factory=dict)  # the tables, without any defaults
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.folder = self.path.absolute().parent
        self._grids: dict[int, Grid] = {}
        self._flows: dict[tuple[float, ...], Flow] = {}

    def states(self, key: str) -> bool:
        """Whether the job gives a key such as "time.end" itself, and not by default."""
        table, name, *_ = key.split(".")
        return name in self.stated.get(table, ())

    def with_values(self, values: Mapping[str, Any]) -> "Job":
        """The job as if it also stated these keys. Its files are not read again."""
        stated = with_overrides(self.stated, values, self.path)
        job = Job(self.path, settings_from(stated, self.path), stated)
        job.folder, job.mesh_file, job.increments = self.folder, self.mesh_file, self.increments
        return job

    def error(self, key: str, cause: str) -> InputError:
        return InputError(self.path, key, cause)

    def named_file(self, name: str) -> Path:
        return self.folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111

    @cached_property
    def mesh_file(self) -> bytes:
        """It is read once, so that saving it again cannot change a run."""
        name = self.settings.mesh.file
        try:
            return b"" if name is None else self.named_file(name).read_bytes()
        except OSError as error:
            cause = f"cannot read {error.filename}: {error.strerror}"
            raise self.error("mesh.file", cause) from None

    @cached_property
    def domain(self) -> Mesh:
        """The mesh as the user gave it."""
        table = self.settings.mesh
        return self._box(0) if table.file is None else read_domain(self.path, table, self.mesh_file)

    def _box(self, refinements: int) -> Mesh:
        table = self.settings.mesh
        assert table.cells and table.size and not isinstance(table.periodic, bool)
        axes = [COORDINATES.index(axis) for axis in table.periodic or ()]
        return box_mesh([n << refinements for n in table.cells], table.size, axes)

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @cached_property
    def element(self) -> Element:
        table, dimension = self.settings.mesh, self.dimension
        try:
            return ELEMENTS[table.element](dimension, table.degree)
        except ValueError as error:
            raise self.error("mesh.degree", str(error)) from None

    def grid(self, refinements: int) -> Grid:
        if refinements not in self._grids:
            key, domain = "mesh.refinements" if refinements else "mesh", self.domain
            if (cells := len(domain.cells) << self.dimension * refinements) > MAX_CELLS:
                cause = f"{refinements} would make {cells:,} cells; the limit is {MAX_CELLS:,}"
                raise self.error(key, cause)
            if self.settings.mesh.cells:
                domain = self._box(refinements)
            else:
                for _ in range(refinements):
                    domain = domain.refined()
            try:
                self._grids[refinements] = Grid.on(domain, self.element, self.settings.boundary)
            except MeshError as error:
                raise self.error(key, str(error)) from None
        return self._grids[refinements]

    @property
    def grids(self) -> dict[int, Grid]:
        return {r: self.grid(r) for r in self.settings.mesh.refinements}

    def _sides(self, case: Case) -> dict[str, Field]:
        return {
            side: [FREE] * self.dimension if isinstance(field, str) else _bound(field, case)
            for side, field in self.settings.boundary.items()
        }

    def _kraichnan(self, case: Case) -> list[list[Formula]]:
        if (table := self.settings.flow.kraichnan) is None:
            return []
        slope, diffusivity = (
            float(number.bound(case.values)({})) if isinstance(number, Formula) else number
            for number in (table.slope, table.diffusivity)
        )
        try:
            lengths = np.ptp(self.domain.points, axis=0)
            return kraichnan_modes(table.wavenumbers, slope, diffusivity, lengths)
        except InputError as error:
            raise self.error(f"flow.kraichnan.{error.args[0]}", error.args[1]) from None

    def flow(self, case: Case) -> Flow:
        key = case.refinements, *(case.values[name] for name in self._flow_parameters)
        if key not in self._flows:
            grid, table = self.grid(case.refinements), self.settings.flow
            self._flows[key] = Flow(
                source=self.path,
                grid=grid,
                initial=_bound(table.initial_field, case),
                force=_bound(table.force, case),
                noise=[_bound(mode, case) for mode in table.noise] + self._kraichnan(case),
                boundary=BoundaryData(grid, self._sides(case), table.leaky_corners),
                quadrature_degree=self.quadrature_degree,
                additive_noise=[_bound(mode, case) for mode in table.additive_noise],
                multiplicative_noise=_bound(table.multiplicative_noise, case),
                convection=self.settings.fluid.convection,
                second_start=_bound(self.settings.observe.second_start or (), case),
            )
        return self._flows[key]

    @cached_property
    def _flow_parameters(self) -> list[str]:
        used = {
            name
            for field in self.settings.flow_formulas.values()
            for formula in field
            for name in formula.variables
        }
        return [name for name in self.settings.parameters if name in used]

    @property
    def quadrature_degree(self) -> int:
        degree = exponents(self.element.velocity.multi_index(self.dimension)).sum(axis=1).max()
        return self.settings.solver.quadrature_degree or 2 * int(degree)

    @property
    def inputs(self) -> list[Path]:
        """The job's own file, and those that it names."""
        settings, earlier = self.settings, self.settings.flow.earlier
        named = settings.mesh.file, settings.ensemble.wiener_increments, earlier and earlier.results
        return [self.folder / self.path.name, *(self.named_file(name) for name in named if name)]

    @cached_property
    def resolved(self) -> Settings:
        """The settings with the defaults that depend on the mesh filled in."""
        mesh = self.settings.mesh.model_copy(update={"degree": self.element.velocity.degree})
        solver = self.settings.solver.model_copy(
            update={"quadrature_degree": self.quadrature_degree}
        )
        return self.settings.model_copy(update={"mesh": mesh, "solver": solver})

    @property
    def anchored(self) -> Settings:
        """The resolved settings with absolute paths, for a copy of the job in another folder."""
        settings, paths = self.resolved, dict[str, object]()
        if name := settings.mesh.file:
            paths["mesh.file"] = str(self.named_file(name))
        if name := settings.ensemble.wiener_increments:
            paths["ensemble.wiener_increments"] = str(self.named_file(name))
        if earlier := settings.flow.earlier:
            paths["flow.initial"] = {"results": str(self.named_file(earlier.results))}
        return settings.with_values(paths)

    @cached_property
    def increments(self) -> Increments | None:
        name = self.settings.ensemble.wiener_increments
        return None if name is None else Increments(self.path, self.named_file(name))

    def mesh_digest(self, forces: Sequence[str]) -> str:
        """A hash of the mesh, of the sides that [boundary] lists, and of the sides in `forces`."""
        digest, sides = hashlib.sha256(), {*self.settings.boundary, *forces}
        for array in self.domain.contents(sides):
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
        return digest.hexdigest()

    @cached_property
    def file_digests(self) -> Mapping[str, str]:
        """SHA-256 of what the named files hold, whatever their names and encodings."""
        digests = {
            "mesh.file": self.settings.mesh.file and self.mesh_digest(self.settings.observe.forces),
            "ensemble.wiener_increments": self.increments and self.increments.digest,
        }
        return {key: digest for key, digest in digests.items() if digest}
