"""What is measured along a trajectory. observer.py says how to write an observer."""

from ergoflow.observers.energy import Energy
from ergoflow.observers.errors import Errors
from ergoflow.observers.fields import Fields
from ergoflow.observers.forces import Forces
from ergoflow.observers.forgetting import Forgetting
from ergoflow.observers.integrals import Integrals
from ergoflow.observers.observer import Observer
from ergoflow.observers.particles import Particles
from ergoflow.observers.probe_pressure import ProbePressure
from ergoflow.observers.probes import Probes
from ergoflow.observers.states import States
from ergoflow.observers.structure import Structure

OBSERVERS: list[type[Observer]] = [
    Energy,
    Probes,
    Integrals,
    Fields,
    Errors,
    States,
    Forces,
    ProbePressure,
    Forgetting,
    Structure,
    Particles,
]
