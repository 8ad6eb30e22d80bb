"""Stable pairs of velocity and pressure spaces, one to a file."""

from ergoflow.mesh.elements.crouzeix_raviart import crouzeix_raviart
from ergoflow.mesh.elements.element import Element
from ergoflow.mesh.elements.mini import mini
from ergoflow.mesh.elements.scott_vogelius import scott_vogelius
from ergoflow.mesh.elements.taylor_hood import taylor_hood

# Each takes the dimension and the job's degree, if any, and raises ValueError on a wrong degree.
ELEMENTS = {
    "taylor-hood": taylor_hood,
    "mini": mini,
    "scott-vogelius": scott_vogelius,
    "crouzeix-raviart": crouzeix_raviart,
}

__all__ = ["ELEMENTS", "Element"]
