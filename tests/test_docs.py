"""The manual keeps step with the program."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest
import typer
from pydantic import BaseModel

from ergoflow.cli.app import app
from ergoflow.job.plan import AccuracyTable
from ergoflow.job.schema import Settings
from support import CHECKOUT, DATA, JOBS, cases, load, quick, read, solve

DOCS = CHECKOUT / "docs"
COMMANDS = typer.main.get_command(app).commands


def test_the_job_reference_has_the_keys_of_the_schema():
    tables = {name: field.annotation for name, field in Settings.model_fields.items()}
    tables |= {"accuracy": AccuracyTable}
    keys = {
        f"{table}.{key}"
        for table, model in tables.items()
        if table not in ("boundary", "parameters", "plan") and issubclass(model, BaseModel)
        for key in model.model_fields
    }
    documented = re.findall(r"^\| `(\w+\.\w+)` \|", (DOCS / "job.md").read_text(), re.M)
    assert set(documented) == keys | {"boundary.NAME", "parameters.NAME", "tables.NAME"}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_an_example_and_a_reference(name):
    assert f"ergoflow {name}" in quick(name, "--help").partition("Example:")[2]
    section = (DOCS / "commands.md").read_text().split(f"\n## {name}\n")[1].split("\n## ")[0]
    shown = (p for p in COMMANDS[name].params if not getattr(p, "hidden", False))
    options = [o for p in shown for o in p.opts if o.startswith("-")]
    assert [o for o in options if not re.search(rf"(?<![\w-]){o}(?![\w-])", section)] == []


def test_each_name_in_the_results_has_a_reference():
    paths = (p for file in DATA.glob("format-*/finished.h5") for p in read(file))
    paths = (re.sub(r"(?<=refinements)\d", "", p) for p in paths if not p.startswith("checkpoint"))
    names = {name for path in paths for name in re.split("[/@]", path)}
    names = {n for n in names if re.fullmatch("[a-z][a-z_0-9]*", n) and not re.match(r"p\d", n)}
    assert names - set(re.findall(r"\w+", (DOCS / "results.md").read_text())) == set()


def test_links_lead_somewhere():
    for page in [*CHECKOUT.glob("*.md"), *DOCS.glob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name}: {name}#{anchor}"


def test_the_readme_shows_the_quickstart():
    (shown,) = re.findall(r"```toml\n(.*?)```", (CHECKOUT / "README.md").read_text(), re.S)
    assert tomllib.loads(shown) == tomllib.loads((JOBS / "quickstart.toml").read_text())


@pytest.mark.parametrize("page", ["flows.md", "accuracy.md"])
def test_the_whole_job_that_opens_a_page_is_valid(page):
    Path("job.toml").write_text(re.search(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.S)[1])
    assert load("job.toml").settings.accuracy


@pytest.mark.slow
def test_the_python_example(capsys):
    shutil.copytree(JOBS, "jobs")
    (example,) = re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text(), re.S)
    exec(example, {})
    printed = re.search(r"1.0: (\S+), standard error (\S+)", capsys.readouterr().out)
    mean, error = map(float, printed.groups())
    assert abs(mean - 0.026692) < 3 * error < 0.1 * mean


@pytest.mark.parametrize("job", sorted(JOBS.glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_first_steps_of_each_example(job):
    settings = load(job).settings
    if settings.accuracy:  # Its first plan then stands in for the tolerance.
        job = tomllib.loads(job.read_text())
        del job["accuracy"]
    steps = settings.time.step[:2]
    start = {"time__step": steps, "time__end": 2 * steps[0], "time__burn_in": 0}
    start |= {"mesh__refinements": 0, "ensemble__samples": 2, "observe__snapshots": []}
    solve(job, **start)
    assert len(cases("results.h5")) == len(load(job, **start).settings.cases)
    for case in cases("results.h5").values():
        assert case["moments/kinetic_energy/mean"][-1] > 0
        assert (case["moments/kinetic_energy/variance"][-1] > 0) == settings.flow.noisy
        assert case["@retried_steps"] == 0
