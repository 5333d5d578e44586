"""Data for radial grids, and their stored runs."""

import numpy as np
import pytest

from parsat import Grid, InputError, Model, Simulation, load, manufacture
from parsat.cli import execute
from parsat.mesh.shells import shell

CASE = """
[model]
diffusion = 1
[grid]
r = [0, 2]
dimension = 3
cells = 40
[initial]
rho = "exp(-4 * r^2)"
[measures]
edge = "front(rho, 0.1)"
[run]
until = 0.1
every = 0.05
"""


def started(initial, cells=40, outer=2, **settings):
    return Simulation(Model(diffusion=1), Grid(r=(0, outer), dimension=3, cells=cells), initial, **settings)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("radial")
    (folder / "ball.toml").write_text(CASE)
    assert not execute(["run", str(folder / "ball.toml"), "--output", str(folder / "ball")])
    return folder


def test_a_stored_run_has_the_masses_of_its_space(folder, capsys):
    run = load(folder / "ball")
    assert (run.bounds, run.shape, run.grid["dimension"]) == ({"r": (0, 2)}, (40,), 3)
    assert run.format_version == 2
    assert run.measure("integral(rho)") == pytest.approx(run.diagnostics["mass"][0, 0], rel=1e-12)
    assert np.diff(run.measure("mean(rho * r^2) / mean(rho)"))[0] == pytest.approx(6 * 0.05, rel=5e-3)
    assert run.measure("edge")[0] == pytest.approx(np.sqrt(np.log(10) / 4), rel=2e-3)
    assert not execute(["info", str(run.folder)])
    assert "40 cells on [0, 2], radial in 3D" in capsys.readouterr().out


def test_its_pictures_are_along_r(folder):
    from parsat.plot.figures import StateFigure, space_time

    run = load(folder / "ball")
    assert [each.axes[0].get_xlabel() for each in (StateFigure(run, None).figure, space_time(run, True))] == ["r", "r"]


@pytest.mark.parametrize(("kind", "name"), [("csv", "frames.csv"), ("npz", "run.npz"), ("mat", "run.mat")])
def test_an_export_starts_another_run(folder, kind, name):
    assert not execute(["export", str(folder / "ball"), "--format", kind, "--output", str(folder / kind)])
    stored, source = load(folder / "ball")[-1]["rho"][...], f"{folder / kind / name}:t=0.1"
    assert started(source).gather("rho") == pytest.approx(stored, rel=1e-12)
    assert started(source, 20, outer=1).gather("rho") == pytest.approx(stored[:20], rel=1e-12)
    assert started(source, 80).gather("rho")[-1] == pytest.approx(stored[-1], rel=1e-12)


@pytest.mark.parametrize("cells", [7, 20, 93])
def test_resampling_keeps_the_mass(folder, cells):
    frame = load(folder / "ball")[-1]
    mass = frame["rho"][...] @ shell(3, np.arange(0.025, 2, 0.05), 0.05)
    for initial in (frame, frame["rho"][...]):
        assert started(initial, cells).mass() == pytest.approx([mass], rel=1e-13)


@pytest.mark.parametrize(("header", "selectors"), [("r,rho\n", ""), ("", ""), ("x,rho\n", ":r=x")])
def test_a_table_is_a_profile_along_r(tmp_path, header, selectors):
    (tmp_path / "a.csv").write_text(header + "0,3\n0.5,2.5\n1.5,1.5\n2,1\n")
    assert started(f"{tmp_path}/a.csv{selectors}").gather("rho") == pytest.approx(3 - np.arange(0.025, 2, 0.05))


@pytest.mark.parametrize("table", ["x,rho\n0,1\n1,2\n2,1\n", "x,y,z\n0.1,0.2,0.5\n1,0.3,0.1\n"])
def test_a_table_along_x_is_refused(tmp_path, table):
    (tmp_path / "a.csv").write_text(table)
    with pytest.raises(InputError, match="the grid is radial"):
        started(f"{tmp_path}/a.csv")


def test_what_needs_a_box_is_refused(folder):
    with pytest.raises(InputError, match="a frame along r"):
        Simulation(Model(diffusion=1), Grid(x=(0, 2), cells=40), load(folder / "ball")[-1])
    with pytest.raises(InputError, match="this one is radial"):
        manufacture(Model(diffusion=1), started(1).grid, "1 + t")
    with pytest.raises(InputError, match="plane waves"):
        execute(["dispersion", str(folder / "ball.toml")])
