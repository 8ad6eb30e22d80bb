"""Random formulas, against NumPy and UFL on the same text."""

import re

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st

from ergoflow.job.formula import ARGUMENTS, COMPARISONS, FUNCTIONS, HIDEABLE, Formula, Tabulated
from support import load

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


def test_remainders_and_powers_are_pythons():
    values = {"x": np.array([-1.5, 0.25, 7.0])}
    for text in ("x % 2", "mod(x, 2)", "x - 2*floor(x/2)", "x + 2*ceil(-x/2)"):
        assert Formula.parse(text, ["x"])(values).tolist() == [0.5, 0.25, 1]
    assert Formula.parse("pow(x, 2)", ["x"]) == Formula.parse("x^2", ["x"])


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("if(x < 1, 2, 3)", "where(condition, a, b)"),
        ("IF(x < 1, 2, 3)", "where(condition, a, b)"),
        ("x < 1 ? 2 : 3", "where(condition, a, b)"),
        ("2 if x < 1 else 3", "where(condition, a, b)"),
        ("x > 0 && x < 1", "`and`"),
        ("x mod 2", "mod(a, b)"),
        ("x // 2", "floor(a / b)"),
        ("arcsinh(x)", "did you mean asinh?"),
    ],
)
def test_other_languages_get_a_hint(text, hint):
    with pytest.raises(ValueError, match=re.escape(hint)):
        Formula.parse(text, ["x"])


def test_a_parameter_hides_a_function_that_an_earlier_release_lacked():
    names = {f"parameters__{name}": 2 for name in HIDEABLE}
    job = load(**names, flow__force=[" * ".join(HIDEABLE), "7 % mod"])
    force = job.flow(job.settings.cases[0]).force
    assert [float(component({})) for component in force] == [2 ** len(HIDEABLE), 1]


TABLE = Tabulated.of("mu", np.array([[-2, 1], [0.1, 5], [0.3, 2], [0.5, 2], [2, 0]]))
IN_LAWS = [f"{name}(x)" for name in FUNCTIONS if name not in {*ARGUMENTS, "acosh"}]
IN_LAWS += [f"{name}(x, 0.3)" for name, count in ARGUMENTS.items() if count == 2]
IN_LAWS += [f"x * (x {sign} 0.25)" for sign, _ in COMPARISONS.values()]
IN_LAWS += ["acosh(2 + x)", "asinh(1e9*x)", "tanh(1e4*x)", "floor(1e3*x)", "floor(4*x)", "mu(x)"]
IN_LAWS += ["where(x > 0 and not x > 0.5 or x < -0.5, x, 2)"]


@pytest.mark.parametrize("text", IN_LAWS)
def test_a_law_has_every_function_with_its_derivative(text):
    from ergoflow.model.fluid import as_ufl, evaluate

    formula = Formula.parse(text, ["x"], [TABLE])

    def value(x):
        return as_ufl(formula.tree, {"x": x})

    def slope(x):
        return ufl.diff(value(x := ufl.variable(x)), x)

    x = np.array([-0.7123, -1e-9, 1e-100, 0.0299, 0.0301, 0.4321, 0.9123, 0.25])
    np.testing.assert_allclose(evaluate(value, x), formula({"x": x}), rtol=1e-13)
    # The differences avoid the jump at ¼, and the tiny arguments, at which they would round.
    x, h = x[[0, 3, 4, 5, 6]], 1e-7
    differences = (formula({"x": x + h}) - formula({"x": x - h})) / (2 * h)
    defined = np.isfinite(differences)
    np.testing.assert_allclose(evaluate(slope, x)[defined], differences[defined], 1e-6, 1e-7)


def test_a_viscosity_that_goes_in_steps_is_not_taken_for_a_constant():
    from ergoflow.model.fluid import Fluid, formula_law

    for text, linear in (("where(shear < 1, 1, 2)", False), ("floor(2.5)", True)):
        assert Fluid(formula_law(Formula.parse(text, ["shear"]), ()), [1e-9]).linear == linear
