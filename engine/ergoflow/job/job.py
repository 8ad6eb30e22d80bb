"""A job: its settings, and the mesh and the files that they name."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.boundary import BoundaryData, interpolate_boundary
from ergoflow.job.flow import Flow
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.box import box_mesh
from ergoflow.mesh.elements import ELEMENTS, Element
from ergoflow.mesh.gmsh import read_gmsh
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.soundness import MeshError


@dataclass(eq=False)
class Job:
    """What `load_job` returns and `run` takes. Its attributes are private."""

    path: Path
    settings: Settings
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.folder = self.path.absolute().parent

    def error(self, key: str, cause: str) -> InputError:
        return InputError(self.path, key, cause)

    def named_file(self, name: str) -> Path:
        return self.folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111

    @cached_property
    def domain(self) -> Mesh:
        """The mesh as the user gave it."""
        table = self.settings.mesh
        if table.file is None:
            assert table.cells and table.size
            return box_mesh(table.cells, table.size)
        try:
            return read_gmsh(self.named_file(table.file).read_bytes())
        except OSError as error:
            cause = f"cannot read {self.named_file(table.file)}: {error.strerror}"
            raise self.error("mesh.file", cause) from None
        except MeshError as error:
            raise self.error("mesh.file", f"{table.file}: {error}") from None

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

    @cached_property
    def grid(self) -> Grid:
        try:
            return Grid.on(self.domain, self.element, self.settings.boundary)
        except MeshError as error:
            raise self.error("mesh", str(error)) from None

    @property
    def mesh(self) -> Mesh:
        return self.grid.mesh

    @property
    def velocity_nodes(self) -> Nodes:
        return self.grid.velocity_nodes

    @property
    def pressure_nodes(self) -> Nodes:
        return self.grid.pressure_nodes

    @cached_property
    def boundary(self) -> BoundaryData:
        return interpolate_boundary(self.mesh, self.velocity_nodes, self.settings.boundary)

    @cached_property
    def _flow(self) -> Flow:
        table = self.settings.flow
        fields = table.initial, table.force, table.noise
        return Flow(self.path, self.grid, *fields, self.boundary, self.quadrature_degree)

    def flow(self, case: Case) -> Flow:
        return self._flow

    @property
    def velocity_unknowns(self) -> int:
        return self._flow.velocity_unknowns

    @property
    def unknowns(self) -> int:
        return self._flow.unknowns

    @property
    def quadrature_degree(self) -> int:
        return self.settings.solver.quadrature_degree or 2 * self.velocity_nodes.degree

    @cached_property
    def resolved(self) -> Settings:
        """The settings with the defaults that depend on the mesh filled in."""
        mesh = self.settings.mesh.model_copy(update={"degree": self.element.velocity.degree})
        solver = self.settings.solver.model_copy(
            update={"quadrature_degree": self.quadrature_degree}
        )
        return self.settings.model_copy(update={"mesh": mesh, "solver": solver})

    def wiener_increments(self) -> np.ndarray | None:
        """The user's own ΔW, [sample, step, mode], mapped from the disk."""
        name = self.settings.ensemble.wiener_increments
        if name is None:
            return None
        try:
            increments = np.lib.format.open_memmap(self.named_file(name), mode="r")
        except OSError as error:
            cause = f"cannot read {self.named_file(name)}: {error.strerror}"
            raise self.error("ensemble.wiener_increments", cause) from None
        except (ValueError, EOFError):
            cause = f"{name} is not a whole .npy file of numbers; write it with numpy.save"
            raise self.error("ensemble.wiener_increments", cause) from None
        return increments[..., None] if increments.ndim == 2 else increments

    @cached_property
    def file_digests(self) -> Mapping[str, str]:
        """SHA-256 of what the named files hold, whatever their names and encodings."""
        contents: dict[str, list[Any]] = {}
        if self.settings.mesh.file is not None:
            contents["mesh.file"] = self.domain.contents(self.settings.boundary)
        if (increments := self.wiener_increments()) is not None:
            contents["ensemble.wiener_increments"] = list(increments)
        digests = {}
        for key, arrays in contents.items():
            digest = hashlib.sha256()
            for array in arrays:
                digest.update(np.ascontiguousarray(array, dtype="<f8").data)
            digests[key] = digest.hexdigest()
        return digests
