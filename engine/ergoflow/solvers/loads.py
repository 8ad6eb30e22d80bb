"""The loads that differ from sample to sample: Itô noise, and a force that moves with W.

Both are known before a step is solved, so they only add to its right side, and change no matrix.

To evaluate each formula at every quadrature point of every sample would cost more than the step.
So a formula is multiplied out, and the factors of each product are sorted into three kinds:

- the *shape* depends on the place alone, and is evaluated once;
- the *amplitude* depends on t, W and ΔW alone, and is one number for each sample;
- the *rest* has the velocity in it, or ties the place to t or W.

A product without a rest is assembled once, like any other data. Products that have the same rest,
as the modes sin(kπx) √(1 + u²) do, are added up before it is evaluated.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse
from ufl import inner

from ergoflow.fem.spaces import assemble_vector
from ergoflow.job.flow import Field
from ergoflow.job.formula import COORDINATES, VELOCITIES, ZERO, Formula, Tree, field_at
from ergoflow.solvers.interfaces import Interval
from ergoflow.solvers.system import System

KINDS = ("shape", "amplitude", "rest")
ONE = Formula(1.0, "1")
MOST_PRODUCTS = 64  # a product of sums that would give more stays whole


class SampleLoads:
    """What Itô noise and a force in W add to the right side of a step, for one flow."""

    def __init__(self, system: System) -> None:
        flow, self._first_mode = system.flow, system.flow.stratonovich_modes
        modes = {f"ΔW{k}": mode for k, mode in enumerate(flow.ito_noise)}
        own_force = {"τ": flow.force} if flow.force and not flow.shared_force else {}
        self._force = FieldSum(system, "flow.force", own_force) if own_force else None
        self._noise = FieldSum(system, "flow.ito_noise", modes) if modes else None

    def __call__(
        self, tau: float, interval: Interval, is_euler: bool, old: np.ndarray
    ) -> np.ndarray | None:
        """Return τ (F, ξ) + Σ_k (h_k(old), ξ) ΔW_k as [velocity, lane], or None without either."""
        (start, end, dW), loads = interval, []
        if self._force:
            at = end if is_euler else start.midway_to(end)
            loads.append(self._force.load(at.variables | {"τ": tau}, old))
        if self._noise:
            own = dW[:, self._first_mode :].sum(axis=0)
            increments = {f"ΔW{k}": h for k, h in enumerate(own)}
            loads.append(self._noise.load(start.variables | increments, old))
            loads[-1][:, ~own.any(axis=0)] = 0  # the noise-free run does not need h to be finite
        return reduce(np.add, loads) if loads else None


class FieldSum:
    """A sum of fields, each times a variable of its own, by whose name it is given.

    `key` is the job's, for messages.
    """

    def __init__(self, system: System, key: str, fields: Mapping[str, Field]) -> None:
        self._pair = pair = system.pair
        rule, weights = pair.cells.rule(system.flow.load_degree)
        points = (rule @ pair.cells.corners).reshape(-1, pair.dimension)
        weights = np.outer(pair.cells.volumes, weights).ravel()
        self._coordinates = dict(zip(COORDINATES, points.T[..., None], strict=False))
        self._evaluation = pair.velocity.evaluation(rule)
        self._tests = sparse.csr_array(self._evaluation.T)

        # The matrices below have a column for each amplitude. They are sparse ones, because BLAS's
        # rounding can depend on a lane's position.
        by_rest, xi = _sorted_products(fields), fd.TestFunction(pair.velocity.functions)
        plain, data = by_rest.pop(ONE, {}), system.data
        loads = [
            assemble_vector(inner(data.field(key, shape), xi) * data.dx_data)
            for shape in plain.values()
        ]
        self._amplitudes = list(plain)
        self._loads = sparse.csr_array(np.reshape(loads, (len(loads), pair.velocity.owned)).T)
        # For each rest: its amplitudes, and for each component its shapes times the rule's weights.
        self._rests = []
        for rest, shapes in by_rest.items():
            values = np.transpose([field_at(shape, points) for shape in shapes.values()])
            matrices = [sparse.csr_array(weights[:, None] * component) for component in values]
            self._rests.append((rest, list(shapes), matrices))
        self._used = {name for rest in by_rest for name in rest.variables}

    @np.errstate(all="ignore")  # a load that is not finite fails its sample's step
    def load(self, variables: Mapping[str, Any], velocity: np.ndarray) -> np.ndarray:
        """Return the sum, tested with each ξ that this rank owns, as [velocity, lane]."""
        pair, dimension, lanes = self._pair, self._pair.dimension, velocity.shape[1]

        def table(amplitudes: list[Formula]) -> np.ndarray:
            values = np.empty((len(amplitudes), lanes))
            for row, amplitude in zip(values, amplitudes, strict=True):
                row[:] = amplitude(variables)
            return values

        load = self._loads @ table(self._amplitudes)
        if not self._rests:
            return load
        at_points = {**variables, **self._coordinates}
        for i, name in enumerate(VELOCITIES):
            if name in self._used:
                at_points[name] = self._evaluation @ velocity[i::dimension]
        sums: dict[int, np.ndarray] = {}  # by component, at the points
        for rest, amplitudes, matrices in self._rests:
            factor, numbers = rest(at_points), table(amplitudes)
            for i, shapes in enumerate(matrices):
                if shapes.nnz:
                    values = shapes @ numbers
                    values *= factor
                    sums[i] = np.add(sums[i], values, out=values) if i in sums else values
        local = np.zeros(velocity.shape)
        for i, values in sums.items():
            local[i::dimension] = self._tests @ values
        if pair.comm.size > 1:  # the cells of other ranks add to the nodes that they share with us
            whole = np.zeros((pair.velocity.size, lanes))
            whole[pair.velocity.index] = local
            local = pair.total(whole)[pair.velocity.index[: pair.velocity.owned]]
        return load + local


def _sorted_products(fields: Mapping[str, Field]) -> dict[Formula, dict[Formula, list[Formula]]]:
    """Return the shapes of a `FieldSum` as vector fields, by their rest and by their amplitude."""
    by_rest: dict[Formula, dict[Formula, list[Formula]]] = defaultdict(dict)
    for name, field in fields.items():
        for i, component in enumerate(field):
            for product in _products(component.tree):
                shape, amplitude, rest = (_factors_of(kind, [name, *product]) for kind in KINDS)
                shapes = by_rest[rest].setdefault(amplitude, [ZERO] * len(field))
                before = shapes[i].tree  # a flat sum, since a series may have thousands of terms
                terms = before if isinstance(before, tuple) else ("+",)
                shapes[i] = Formula((*terms, shape.tree), component.text)
    return by_rest


def _factors_of(kind: str, product: list[Tree]) -> Formula:
    """Return the product of those factors that are of one kind."""
    return Formula(_product([factor for factor in product if _kind(factor) == kind]), "")


def _product(factors: list[Tree]) -> Tree:
    return reduce(lambda a, b: ("*", a, b), factors) if factors else ONE.tree


def _kind(factor: Tree) -> str:
    """Return whether a factor belongs to the "shape", the "amplitude" or the "rest"."""
    variables = Formula(factor, "").variables
    if variables.issubset(COORDINATES):
        return "shape"
    return "amplitude" if variables.isdisjoint((*COORDINATES, *VELOCITIES)) else "rest"


def _products(tree: Tree) -> list[list[Tree]]:
    """Multiply a tree out as far as that parts the kinds, and return each product's factors."""
    if _kind(tree) != "rest":
        return [] if tree == 0 else [[tree]]
    match tree:
        case ("+", *terms):
            return [product for term in terms for product in _products(term)]
        case ("-", term):
            return [[-1.0, *product] for product in _products(term)]
        case ("/", numerator, denominator):
            return [[*product, ("/", 1.0, denominator)] for product in _products(numerator)]
        case ("*", first, second):
            left, right = _products(first), _products(second)
            if len(left) * len(right) <= MOST_PRODUCTS:
                return [a + b for a in left for b in right]
        case ("sin" | "cos" as wave, phase):  # a travelling wave, such as sin(x − W)
            terms = [_product(factors) for factors in _products(phase)]
            a, b, rest = (("+", *(t for t in terms if _kind(t) == kind)) for kind in KINDS)
            if len(a) > 1 and len(b) > 1 and len(rest) == 1:
                turned = ("cos", a) if wave == "sin" else ("-", ("sin", a))
                return [[(wave, a), ("cos", b)], [turned, ("sin", b)]]
    return [[tree]]
