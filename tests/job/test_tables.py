"""A job's [tables] and the pressures on its sides, as `check` sees them."""

import numpy as np
import pytest

from ergoflow.job.reading import MAX_BYTES, parse_settings
from geometries import SQUARE, job_on, meshed
from support import law, load, quick, write_job

RAMP = {"tables__ramp": [[0, 1], ["1/8", 3], [0.25, 2]]}  # the job ends at 0.25


@pytest.mark.parametrize(
    "changes",
    [
        {"flow__force": ["ramp(t)", "ramp(x/4)"]},
        {"flow__force": ["where(t < 0.125, ramp(2*t), 0)", "ramp(mod(x - t, 0.25))"]},
        {"boundary__left": {"pressure": "ramp(x + t)"}},  # x is 0 on that side
        {"fluid__viscosity": "ramp(0.1)"},
        {"observe__integrals": {"weighted": "ramp(min(abs(u), 0.25))"}},
        law("where(shear < 0.125, ramp(shear), 3 + (shear - 0.125)**1.5)"),
    ],
)
def test_any_formula_may_use_a_table(changes):
    said = quick("check", write_job(**RAMP, **changes))
    assert "ramp: linear between 3 rows, from 0 to 0.25" in said
    assert "no formula uses it" not in said


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow__force": ["ramp(t + 0.001)", 0]}, "flow.force: it takes ramp(0.251), but that"),
        ({"flow__force": ["ramp(t - x) > 1", 0]}, "flow.force: it takes ramp(-1), but"),
        ({"flow__force": ["ramp(t + (t == 1/128))", 0]}, "it takes ramp(1.0078125)"),
        ({"flow__initial": ["ramp(a)", 0], "parameters__a": [0, 2]}, "max (with a = 2)"),
        ({"boundary__top": ["ramp(x)", 0]}, "boundary.top: it takes ramp(1)"),
        ({"boundary__right": {"pressure": "ramp(x)"}}, "boundary.right.pressure: it takes"),
        ({"observe__integrals": {"w1": "u * ramp(y)"}}, "observe.integrals.w1: it takes"),
        ({"fluid__viscosity": "ramp(2)"}, "fluid.viscosity: it takes ramp(2)"),
        (law("ramp(shear)"), "fluid.law: a law needs a value at every shear"),
        (law("long(1)") | {"tables__long": [[k, 1] for k in range(101)]}, "may have 100 rows"),
        ({"flow__force": ["ramp", 0]}, "ramp is a function"),
        ({"flow__force": ["rump(t)", 0]}, "did you mean ramp?"),
        ({"flow__force": ["ramp(t, 1)", 0]}, "ramp takes 1 argument"),
        ({"parameters__ramp": 1}, "tables.ramp: this name has a meaning"),
        ({"tables__floor": [[0, 1], [1, 1]]}, "tables.floor: this name has a meaning"),
        ({"tables__ramp": [[0, 1]]}, "tables.ramp: expected two or more rows"),
        ({"tables__ramp": [[0, 1], [0, 2, 1, 5]]}, "row 2, [0, 2, 1, 5]: expected [argument"),
        ({"tables__ramp": [[0, 1], [0, 2]]}, "row 2, [0, 2]: the arguments must rise"),
        ({"tables__ramp": [[0, 1], [1, float("nan")]]}, "row 2, [1, nan]: nan is not finite"),
        ({"boundary__left": {"presure": 1}}, "as in {pressure = 2}"),
        ({"boundary__left": {"pressure": "1/x"}}, "boundary.left.pressure: '1/x' is not finite"),
        ({"boundary__left": {"pressure": "z"}}, "boundary.left.pressure: it uses z"),
    ],
)
def test_faults_are_named(changes, message):
    assert message in quick("check", write_job(**RAMP | changes), status=2)


def test_an_unused_table_gets_a_warning():
    assert "tables.ramp: no formula uses it" in quick("check", write_job(**RAMP))


def test_a_pressure_needs_a_side_of_its_own():
    meshed(SQUARE + 'Physical Surface(1) = {1}; Physical Curve("inlet", 7) = {4};')
    job = job_on(boundary__inlet={"pressure": 1}, boundary__7={"pressure": 1})
    assert "boundary.inlet: it shares facets with boundary.7" in quick("check", job, status=2)


def test_the_longest_tables_can_be_stored_as_a_job_and_read_back():
    rows = np.sort(np.random.default_rng(1).random((100_000, 2)), axis=0)
    job = load(write_job(), tables__a=rows, tables__b=rows)
    text = job.settings.to_toml()
    assert len(text) < MAX_BYTES
    np.testing.assert_array_equal(parse_settings(text, job.path).tables["b"].rows, rows)
    with pytest.raises(ValueError, match="100,001 rows are over the limit"):
        load(write_job(), tables__a=np.vstack([rows, [2, 2]]))
