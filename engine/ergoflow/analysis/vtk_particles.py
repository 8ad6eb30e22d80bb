"""Export the particles for ParaView, as points."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from ergoflow.analysis.cases import CaseResults
from ergoflow.sampling.block import TWIN


def write_particles(results: CaseResults, folder: Path) -> Path:
    """Gives a time series with those of all kept paths, and of the twin as sample −1."""
    name, samples = results.case.name, results["paths/sample"]
    paths, twin = results["paths/particle_position"], results["deterministic/particle_position"]
    if np.isfinite(twin).all():
        samples, paths = np.append(TWIN, samples), np.concatenate([twin[None], paths])
    count = paths.shape[2]
    data = {
        "sample": np.repeat(samples, count),
        "particle": np.tile(np.arange(count), len(samples)),
        "colour": np.tile(results["particle_colour"], len(samples)),
    }
    series = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(series, "Collection")
    for k, time in enumerate(results["snapshot_time"].tolist() if len(samples) else ()):
        file, points = f"{name}/particles-{k}.vtu", np.zeros((len(samples) * count, 3))
        points[:, : paths.shape[3]] = paths[:, k].reshape(len(points), -1)
        meshio.Mesh(points, [("vertex", np.arange(len(points))[:, None])], data).write(
            folder / file
        )
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file)
    path = folder / f"{name}-particles.pvd"
    ElementTree.ElementTree(series).write(path, xml_declaration=True)
    return path
