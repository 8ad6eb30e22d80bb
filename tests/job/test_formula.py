"""Random formulas, against NumPy and UFL on the same text."""

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st

from ergoflow.job.formula import Formula

POINTS = np.array([[0.3, 0.7], [0.9, 0.2]])
# Bounded and smooth, so that rounding stays small. Without brackets, precedence is tested too.
SHAPES = [
    "{} + {}",
    "{} - {}",
    "{} * {}",
    "-{} / (2 + cos({}))",
    "({}) * ({})",
    "-sin({})**2 + tanh({})",
    "2**-cos({}) * exp(sin({}))",
    "sqrt(1 + abs({})) - log(2 + sin({}))",
    "min({}, {})",
    "max({}, {})",
    "where(x < y, {}, {})",
]
formulas = st.recursive(
    st.sampled_from(["x", "y", "pi", "2", "0.5", "1e-1", "3."]),
    lambda parts: st.builds(str.format, st.sampled_from(SHAPES), parts, parts),
    max_leaves=10,
)


def names(library, **special):
    same = ("sin", "cos", "tanh", "exp", "sqrt", "pi")
    return {name: getattr(library, name) for name in same} | special


@given(formulas)
def test_formulas_mean_what_they_do_in_numpy_and_ufl(text):
    ours = Formula.parse(text, ("x", "y")).at(POINTS)
    in_numpy = names(np, log=np.log, min=np.minimum, max=np.maximum, where=np.where)
    expected = eval(text, in_numpy, dict(zip("xy", POINTS.T, strict=True)))
    np.testing.assert_allclose(ours, np.broadcast_to(expected, 2), rtol=1e-10, atol=1e-12)

    in_ufl = names(ufl, log=ufl.ln, min=ufl.min_value, max=ufl.max_value, where=ufl.conditional)
    for point, value in zip(POINTS, ours, strict=True):
        axes = {name: ufl.variable(at) for name, at in zip("xy", point.tolist(), strict=True)}
        expression = ufl.as_ufl(eval(text, in_ufl, axes))
        assert value == pytest.approx(expression.evaluate((), {}, (), {}), rel=1e-10, abs=1e-12)


@given(st.text("xy012.,e+-*/^()<>= sinmax_[]'\\\n−π²", max_size=20))
def test_any_text_is_a_formula_or_is_refused_with_a_cause(text):
    try:
        formula = Formula.parse(text, ("x", "y"))
    except ValueError as error:
        assert str(error)
    else:
        assert formula.at(POINTS).shape == (2,)
