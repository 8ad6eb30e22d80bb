"""A bank of problems with known answers, drawn at random from families.

A family is a function from a random generator to a `Problem`. Its ranges are wide on purpose: they
include meshes that are too coarse, steps that are too long and runs that are too short.
"""

import functools
import re
import zlib

import numpy as np

from bank import convection, manufactured, shears, transport

# These are smooth and have light tails, so most of their problems should get a limit.
SMOOTH = {
    "manufactured, Taylor–Hood": functools.partial(manufactured.square, "taylor-hood"),
    "manufactured, Scott–Vogelius": functools.partial(manufactured.square, "scott-vogelius"),
    "manufactured, MINI": functools.partial(manufactured.square, "mini"),
    "manufactured, Crouzeix–Raviart": functools.partial(manufactured.square, "crouzeix-raviart"),
    "manufactured, other fluids": manufactured.other_fluid,
    "curved walls": manufactured.curved,
    "additive noise": shears.additive,
    "multiplicative noise, light tails": shears.light_tails,
    "weak transport noise": transport.weak,
    "periodic forcing": shears.periodic,
}
HARD = {
    "strong transport noise": transport.strong,
    "a re-entrant corner": manufactured.corner,
    "errors that cancel": manufactured.cancelling,
    "sudden starts with long steps": manufactured.sudden_start,
    "heavy tails": shears.heavy_tails,
    "two time scales": shears.two_time_scales,
    "short runs under noise": shears.short_run,
    "convection, paths that part": convection.stirred_box,
}
FAMILIES = SMOOTH | HARD


def draw(family, seed):
    """Return a family's problem with this seed. It does not depend on the other families."""
    return FAMILIES[family](np.random.default_rng([zlib.crc32(family.encode()), seed]))


def families_named(words):
    """Return the families that have any of these words in their names."""
    return [name for name in FAMILIES if any(word in name for word in words)]


def file_stem(family, seed):
    """Return the name under which a benchmark keeps what it has found for a problem."""
    return re.sub(r"\W+", "-", f"{family} {seed}")
