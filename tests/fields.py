"""Fields from their nodal values, by a quadrature that owes nothing to the engine's."""

import itertools

import numpy as np


def rule(dimension):
    """Gauss' rule on the cube, collapsed onto the simplex: barycentric points, weights of sum 1."""
    x, w = np.polynomial.legendre.leggauss(6)
    x = np.array(list(itertools.product((x + 1) / 2, repeat=dimension)))
    w = np.prod(list(itertools.product(w, repeat=dimension)), axis=1)
    rest = np.hstack([np.ones((len(x), 1)), np.cumprod(1 - x, axis=1)])
    w = w * rest[:, :-1].prod(axis=1)
    return np.hstack([x * rest[:, :-1], rest[:, -1:]]), w / w.sum()


def points(job):
    return rule(job.dimension)[0] @ job.grid(0).mesh.corners


def integral(job, integrand):
    edges = job.grid(0).mesh.corners[:, 1:] - job.grid(0).mesh.corners[:, :1]
    volumes = np.abs(np.linalg.det(edges)) / [2, 6][job.dimension - 2]
    return np.einsum("c,q,cq...->...", volumes, rule(job.dimension)[1], integrand)


def values(job, field, nodes=None):
    """[cell, point, component]"""
    nodes = nodes or job.grid(0).velocity_nodes
    return nodes.basis(rule(job.dimension)[0]) @ field.reshape(len(nodes), -1)[nodes.cells]


def gradient(job, field, nodes=None):
    """[cell, point, component, axis], by a complex step."""
    nodes, barycentric = nodes or job.grid(0).velocity_nodes, rule(job.dimension)[0]
    unit = np.eye(job.dimension + 1)
    slopes = [nodes.basis(barycentric + 1e-30j * (e - unit[0])).imag * 1e30 for e in unit[1:]]
    inverse = np.linalg.inv(job.grid(0).mesh.corners[:, 1:] - job.grid(0).mesh.corners[:, :1])
    return np.einsum("jqn,cni,caj->cqia", slopes, field[nodes.cells], inverse, optimize=True)


def strain(job, field):
    slopes = gradient(job, field)
    return (slopes + slopes.swapaxes(2, 3)) / 2


def divergence(job, field):
    return np.trace(gradient(job, field), axis1=2, axis2=3)


def squared_norm(job, field, nodes=None):
    return integral(job, values(job, field, nodes) ** 2).sum()
