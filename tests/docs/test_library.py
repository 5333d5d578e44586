"""docs/library.md is the public interface. A failure here means that users' scripts may break."""

import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from support.pages import FENCE, blocks, read

import parsat
import parsat.driver
import parsat.plot

PAGE = "docs/library.md"
PUBLIC = {
    parsat: "Convergence Grid InputError Model ParsatError Simulation SolverError Stopped "
    "dispersion fit load manufacture read_case",
    parsat.plot: "Chart curves movie panels plot",
    parsat.driver: "Driver",
}
INTERNAL = {"Simulation.evolution"}  # For the layers around it.
SPANS = re.findall(r"`([^`]+)`", FENCE.sub("", read(PAGE)))


def written(name, function):
    """Return a signature as the pages write it: with no types and no self, and with double quotes."""
    parameters = [part for part in inspect.signature(function).parameters.values() if part.name != "self"]
    bare = inspect.Signature([part.replace(annotation=part.empty) for part in parameters])
    return name + str(bare).replace("'", '"')


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_the_public_names_are_those_on_the_page(module):
    assert sorted(module.__all__) == PUBLIC[module].split()
    assert set(module.__all__) <= {span.partition("(")[0] for span in SPANS}
    assert all(callable(getattr(module, name)) for name in module.__all__)


@pytest.mark.parametrize(
    "name", ["Model", "Grid", "Simulation", "Convergence", "dispersion", "fit", "load", "manufacture", "read_case"]
)
def test_signatures_are_as_written(name):
    assert written(name, getattr(parsat, name)) in SPANS


@pytest.mark.parametrize("name", ["plot", "movie", "panels", "curves"])
def test_the_signatures_of_plots_are_as_written(name):
    assert f"`{written(name, getattr(parsat.plot, name))}`" in read("docs/plots.md")


def test_members_are_as_written():
    model, grid = parsat.Model(), parsat.Grid(x=(0, 1), cells=4)
    driver = parsat.driver.Driver("")
    driver.parse([])
    owners = {"Model": model, "Grid": grid, "Simulation": parsat.Simulation(model, grid, 1), "Driver": driver}
    listed = set()
    for span in SPANS:
        if found := re.match(rf"({'|'.join(owners)})\.(\w+)", span):
            member = getattr(owners[found[1]], found[2])
            assert span == (written(found[0], member) if inspect.ismethod(member) else found[0])
            listed.add(found[0])
    assert {f"Simulation.{name}" for name in dir(owners["Simulation"]) if name[0] != "_"} <= listed | INTERNAL
    assert written("Driver", parsat.driver.Driver) in SPANS

    (row,) = re.findall(r"`Grid.axes`: `x` first; (.*)", read(PAGE))
    assert all(hasattr(grid.axes[0], name) for name in re.findall(r"`(\w+)`", row))
    flags = re.findall(r"--[a-z][a-z-]*", read(PAGE).partition("A driver has")[2])
    shared = read("docs/command-line.md").partition("## run")[2].partition("\n## ")[0]
    assert {*flags, *re.findall(r"--[a-z][a-z-]*", shared)} - {"--set"} == set(
        re.findall(r"--[a-z-]+", driver.format_usage())
    )


def test_errors_are_as_written():
    rows = re.findall(r"^\| `(\w+)` \| `(\w+)` \|.*\| (\d+) \|$", read(PAGE), re.MULTILINE)
    assert len(rows) == 4
    for name, base, status in rows:
        error = getattr(parsat, name)
        assert base in [parent.__name__ for parent in error.__mro__]
        assert error.status == int(status)


def test_the_page_runs_from_top_to_bottom(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    *snippets, script = blocks(PAGE, "python")
    exec("".join(snippets), {})
    cold, warm = (parsat.load(f"sweep/{D}").diagnostics["max_total"][-1] for D in (0.05, 0.2))
    assert cold > warm

    Path("spread.py").write_text(script, encoding="utf-8")
    monkeypatch.setattr(sys, "argv", shlex.split(blocks(PAGE, "sh")[0])[1:])
    runpy.run_path("spread.py")
    assert "Energy: " in capfd.readouterr().out
    run = parsat.load("runs/spread-3.0")
    assert (run.shape, run.model["parameters"], run.times[-1]) == ((50,), {"m": 3}, 1)
