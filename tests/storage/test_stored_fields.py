"""A run's fields reach every reader, and carry a resumed run on."""

import numpy as np
import pytest
import xarray

import parsat
from parsat import Grid, Model, Simulation
from parsat.cli.results import export

FIELDS = {
    "near": {"kernel": "gaussian(0.3)", "of": "rho^2"},
    "c": {"diffusion": 0.3, "source": "near - c"},
    "phi": {"diffusion": 1, "source": "rho", "instant": True},
}


def simulation(initial=None, dimension=2):
    model = Model(diffusion=0.1, potential="phi - c", fields=FIELDS)
    grid = Grid(**dict.fromkeys("xyz"[:dimension], (0, 1)), cells=(7, 6, 4)[:dimension], mask="r > 0.2")
    return Simulation(model, grid, initial or {"rho": "x", "c": "x - 0.5"})


def check_resuming(folder):
    unbroken, resumed = simulation(), simulation()
    unbroken.run(0.2, 0.05, quiet=True)
    simulation().run(0.1, 0.05, output=folder, quiet=True)
    resumed.run(0.2, 0.05, output=folder, resume=True, quiet=True)
    frame = parsat.load(folder)[-1]
    for name in ("rho", *FIELDS):
        np.testing.assert_allclose(frame[name][...], unbroken.gather(name), atol=2e-9)
        np.testing.assert_allclose(simulation(frame).gather(name), unbroken.gather(name), atol=2e-9)


def test_a_run_resumes_and_a_frame_starts_another(tmp_path, capsys):
    check_resuming(tmp_path)
    assert "other initial data" not in capsys.readouterr().out


@pytest.mark.mpi
def test_they_do_in_parallel(mpi_tmp_path):
    check_resuming(mpi_tmp_path)


def test_other_programs_get_the_fields(tmp_path):
    (made := simulation()).run(0.1, 0.05, output=tmp_path, quiet=True)
    run = parsat.load(tmp_path)
    assert (run.format_version, run.fields, np.asarray(run[-1]).shape) == (1, ("c", "phi", "near"), (1, 6, 7))
    for kind in ("npz", "csv"):
        export(tmp_path, kind, None, None, False)
    with xarray.open_dataset(tmp_path / "series.h5") as series, np.load(tmp_path / "export/run.npz") as arrays:
        for name in FIELDS:
            for reader in (series, arrays, run.to_xarray()):
                np.testing.assert_array_equal(reader[name][-1], made.gather(name))
            assert f'<Attribute Name="{name}"' in (tmp_path / "series.xdmf").read_text()
    assert (tmp_path / "export/frames.csv").read_text().startswith('"time","x","y","rho","c","phi","near"')


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_picture_has_a_panel_for_each_field(dimension):
    from parsat.plot.figures import StateFigure
    from parsat.plot.sections import open_run

    made = simulation(dimension=dimension)
    state = StateFigure(open_run(made), None)
    state.show(0)
    assert [view.name for view in state.views[0][1:]] == ["c", "φ", "near"]
    view, c = state.views[0][1], made.gather("c")
    shown = view.line.get_ydata() if dimension == 1 else view.image.get_array()
    np.testing.assert_array_equal(np.nan_to_num(np.ma.filled(shown, 0)), c[1] if dimension == 3 else c)
    assert (view.ax.get_ylim() if dimension == 1 else view.image.get_clim())[0] <= c.min() < 0
