"""A job: its settings together with the mesh, the flows and the files that they describe."""

import copy
import hashlib
import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.boundary import BoundaryData, side_velocities
from ergoflow.job.flow import Field, Flow
from ergoflow.job.formula import COORDINATES, Formula, evaluate, variables_of
from ergoflow.job.increments import Increments
from ergoflow.job.mesh_checks import read_domain
from ergoflow.job.plan import DEGREE, PLAN_KEYS, Plan, PlanKeys
from ergoflow.job.reading import plan_keys_from, settings_from, with_overrides
from ergoflow.job.schema import Case, Point, Settings
from ergoflow.job.tables import Kraichnan
from ergoflow.job.transport_noise import kraichnan_modes, random_force_modes
from ergoflow.mesh.curving import refined_along
from ergoflow.mesh.elements import ELEMENTS, Element
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.nodes import exponents
from ergoflow.mesh.outline import Outline
from ergoflow.mesh.simplicial import MAX_CELLS, Mesh, box_mesh
from ergoflow.mesh.soundness import MeshError
from ergoflow.mesh.wall import Wall


@dataclass(eq=False)
class Job:
    """A job is what `load_job` returns and `run` takes. Its attributes are not public.

    Each mesh and flow is built when it is first asked for, and then kept.
    """

    path: Path
    settings: Settings
    stated: dict[str, Any] = field(default_factory=dict)  # the tables, without any defaults
    warnings: list[str] = field(default_factory=list)
    planned: dict[str, Any] = field(default_factory=dict)  # the keys that [accuracy] has chosen

    def __post_init__(self) -> None:
        self.folder = self.path.absolute().parent
        self._grids: dict[int, Grid] = {}
        self._flows: dict[tuple[float, ...], Flow] = {}
        self._boundaries: dict[tuple[object, ...], BoundaryData] = {}

    def states(self, key: str) -> bool:
        """Whether the job gives a key such as "time.end" itself, and not by default."""
        table, name, *_ = key.split(".")
        return name in self.stated.get(table, ())

    def stated_value(self, key: str) -> Any:
        """Return a key's value as the job gives it, unchecked, or None if the job leaves it out."""
        table, name = key.split(".")
        return self.stated[table][name] if self.states(key) else None

    def with_values(self, values: Mapping[str, Any]) -> "Job":
        """Return the job as if it also stated these keys. Its files are not read again."""
        stated = with_overrides(self.stated, values, self.path)
        settings = settings_from(with_overrides(stated, self.planned, self.path), self.path)
        job = Job(self.path, settings, stated, planned=self.planned)
        job.folder, job.mesh_file, job.increments = self.folder, self.mesh_file, self.increments
        return job

    @cached_property
    def given(self) -> PlanKeys:
        """The parts of the plan that the job states, and which [accuracy] thus cannot change."""
        stated = {name: self.stated_value(key) for name, key in PLAN_KEYS.items()}
        return plan_keys_from(stated, self.path)

    def with_plans(self, plans: Mapping[Point, Plan], degree: int | None = None) -> "Job":
        """Return the job with a plan for each point, and perhaps with another degree.

        With the same degree, it shares the meshes that are built.
        """
        tables = [plan.to_table() for plan in plans.values()]
        planned = {PLAN_KEYS[name]: value for name, value in tables[0].items()}
        if any(table != tables[0] for table in tables):
            swept = self.settings.swept
            places = ({name: value for name, value in point if name in swept} for point in plans)
            planned["plan"] = [{"where": at} | one for at, one in zip(places, tables, strict=True)]
        job = copy.copy(self)
        if degree and degree != self.degree:
            job._grids, job._flows = {}, {}
            vars(job).pop("element", None)
        if degree := degree or self.planned.get(DEGREE):
            planned[DEGREE] = degree
        job.planned, job.warnings = planned, []
        job.settings = settings_from(with_overrides(self.stated, planned, self.path), self.path)
        vars(job).pop("resolved", None)
        return job

    def error(self, key: str, cause: str) -> InputError:
        """Return the error that blames a key of this job."""
        return InputError(self.path, key, cause)

    def named_file(self, name: str) -> Path:
        """Return the path of a file that the job names, which is relative to the job's folder."""
        return self.folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111

    @cached_property
    def mesh_file(self) -> bytes:
        """The Gmsh file's bytes. They are read once, so that a later save cannot change a run."""
        name = self.settings.mesh.file
        try:
            return b"" if name is None else self.named_file(name).read_bytes()
        except OSError as error:
            cause = f"cannot read {error.filename}: {error.strerror}"
            raise self.error("mesh.file", cause) from None

    @cached_property
    def domain(self) -> Mesh:
        """The mesh as the user gave it, before any refinement."""
        table = self.settings.mesh
        return self._box(0) if table.file is None else read_domain(self.path, table, self.mesh_file)

    @cached_property
    def outline(self) -> Outline | None:
        """The smooth pieces of the file's wall, or None if all of them are straight."""
        outline = Outline(self.domain) if self.domain.wall_data else None
        return outline if outline and outline.curved else None

    @cached_property
    def wall(self) -> Wall | None:
        """The reconstruction of the file's wall, if that is curved."""
        return Wall(self.outline) if self.outline else None

    @property
    def polygonal(self) -> bool:
        """Whether the wall is curved, but refinement keeps the file's polygon."""
        return bool(self.outline and not (self.settings.mesh.curved and self.outline.shown))

    @property
    def wall_error(self) -> float:
        """The relative error of the curved wall that the refined meshes follow, or 0."""
        followed = max(self.settings.meshes) and not self.polygonal
        return self.wall.error if followed and self.wall else 0.0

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

    @property
    def degree(self) -> int:
        """The degree of the element's velocity."""
        return self.element.velocity.degree

    def grid(self, refinements: int) -> Grid:
        """Return the mesh after so many refinements, with the element's nodes on it."""
        if refinements not in self._grids:
            key, domain = "mesh.refinements" if refinements else "mesh", self.domain
            if (cells := len(domain.cells) << self.dimension * refinements) > MAX_CELLS:
                cause = f"{refinements} would make {cells:,} cells; the limit is {MAX_CELLS:,}"
                raise self.error(key, cause)
            try:
                if self.settings.mesh.cells:
                    domain = self._box(refinements)
                elif refinements and not self.polygonal and self.wall:
                    domain = refined_along(self.wall, refinements)
                else:
                    for _ in range(refinements):
                        domain = domain.refined()
                self._grids[refinements] = Grid.on(domain, self.element, self.settings.boundary)
            except MeshError as error:
                raise self.error(key, str(error)) from None
        return self._grids[refinements]

    @property
    def grids(self) -> dict[int, Grid]:
        return {r: self.grid(r) for r in self.settings.meshes}

    def flow(self, case: Case) -> Flow:
        """Return a case's flow. Cases share it if no formula of the flow tells them apart."""
        key = case.refinements, *(case.values[name] for name in self._flow_parameters)
        if key not in self._flows:
            self._flows[key] = self._new_flow(self.grid(case.refinements), case.values)
        return self._flows[key]

    @cached_property
    def _flow_parameters(self) -> list[str]:
        formulas = itertools.chain(*self.settings.flow_formulas.values())
        return sorted(self.settings.cases[0].values.keys() & variables_of(formulas))

    def _boundary(self, grid: Grid, values: Mapping[str, float]) -> BoundaryData:
        """Return the boundary data, which the flows of a sweep share unless it changes them."""
        sides = side_velocities(self.settings.boundary, self.domain, values)
        key = grid, *map(tuple, sides.values())
        if key not in self._boundaries:
            self._boundaries[key] = BoundaryData(grid, sides, self.settings.flow.leaky_corners)
        return self._boundaries[key]

    def _new_flow(self, grid: Grid, values: Mapping[str, float]) -> Flow:
        def bound(formulas: Field) -> list[Formula]:
            return [formula.bound(values) for formula in formulas]

        table = self.settings.flow
        pressures = {side: P.bound(values) for side, P in self.settings.pressures.items()}
        noise: list[Field] = [bound(mode) for mode in table.noise]
        additive: list[Field] = [bound(mode) for mode in table.additive_noise]
        lengths = np.ptp(self.domain.points, axis=0)
        for key, band in table.bands.items():
            try:
                if isinstance(band, Kraichnan):
                    numbers = evaluate(band.slope, values), evaluate(band.diffusivity, values)
                    noise += kraichnan_modes(band.wavenumbers, *numbers, lengths)
                else:
                    power = evaluate(band.power, values)
                    additive += random_force_modes(band.wavenumbers, power, lengths)
            except InputError as error:
                raise self.error(f"{key}.{error.args[0]}", error.args[1]) from None
        return Flow(
            source=self.path,
            grid=grid,
            initial=bound(table.initial_field),
            force=bound(table.force),
            noise=noise,
            boundary=self._boundary(grid, values),
            quadrature_degree=self.quadrature_degree,
            additive_noise=additive,
            multiplicative_noise=bound(table.multiplicative_noise),
            convection=self.settings.fluid.convection,
            second_start=bound(self.settings.observe.second_start or ()),
            pressures=pressures,
            ito_noise=[bound(mode) for mode in table.ito_noise],
            drag=self.settings.drag.bound(values),
        )

    @property
    def quadrature_degree(self) -> int:
        """The degree of the stress term's quadrature, by default twice the velocity's."""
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
        mesh = self.settings.mesh.model_copy(update={"degree": self.degree})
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

    def mesh_digest(self, observed: Sequence[str]) -> str:
        """Return a hash of the mesh, its curved wall, and the listed and the `observed` sides."""
        digest, sides = hashlib.sha256(), {*self.settings.boundary, *observed}
        wall = self.outline.contents if self.outline and not self.polygonal else []
        for array in (*self.domain.contents(sides), *wall):
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
        return digest.hexdigest()

    @cached_property
    def file_digests(self) -> Mapping[str, str]:
        """The SHA-256 of what the named files contain, whatever their names and encodings."""
        observed = self.settings.observe.loaded_sides
        digests = {
            "mesh.file": self.settings.mesh.file and self.mesh_digest(observed),
            "ensemble.wiener_increments": self.increments and self.increments.digest,
        }
        return {key: digest for key, digest in digests.items() if digest}
