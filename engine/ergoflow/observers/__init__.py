"""The observers, which measure a flow while it is stepped: its energy, fields, particles and so on.

observer.py says what an observer is and how to write one. A run uses every observer in `OBSERVERS`
that its job asks for. Their order does not matter to stored runs, whose columns have names.
"""

from ergoflow.observers.distances import ExactErrors, SecondStartDistance, StrongErrors
from ergoflow.observers.fields import Fields, LastStates
from ergoflow.observers.functionals import Energy, Forces, Integrals, Probes
from ergoflow.observers.observer import Observer
from ergoflow.observers.particles import Particles
from ergoflow.observers.spectrum import Spectrum
from ergoflow.observers.structure import StructureFunctions

OBSERVERS: list[type[Observer]] = [
    Energy,
    Probes,
    Integrals,
    Fields,
    StrongErrors,
    ExactErrors,
    LastStates,
    Forces,
    SecondStartDistance,
    StructureFunctions,
    Particles,
    Spectrum,
]
