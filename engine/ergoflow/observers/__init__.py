"""What is measured along a trajectory. observer.py says how to write an observer."""

from ergoflow.observers.distances import Errors, Forgetting
from ergoflow.observers.fields import Fields, States
from ergoflow.observers.integrals import Energy, Integrals
from ergoflow.observers.observer import Observer
from ergoflow.observers.particles import Particles
from ergoflow.observers.probes import Forces, ProbePressure, Probes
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
