"""What users and their programs find in a run's folder."""

import json
import shutil
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import xarray
from support import launch
from support.relaxation import Relaxation, target
from support.runs import write_run

import parsat
from parsat.storage import index

BOUNDS = {"x": (0, 1), "y": (-2, 4), "z": (7, 8)}
TIMES = [0, 0.1, 0.3]


@pytest.fixture(params=[(5,), (3, 5), (2, 3, 5)], ids=["1D", "2D", "3D"])
def moved(request, tmp_path):
    """A run with a mask that was written in one place and moved to another, with its data."""
    shape = request.param
    data = np.random.default_rng(1).random((2, 3, *shape))
    mask = data[0, 0] > 0.5
    bounds = dict(list(BOUNDS.items())[: len(shape)])
    write_run(tmp_path / "first", TIMES, {"rho": data[0], "bactérie": data[1]}, bounds, mask=mask, bound=2)
    return (tmp_path / "first").rename(tmp_path / "résultats & 100% <new>"), data, mask, bounds


def test_load(moved):
    folder, data, mask, bounds = moved
    run = parsat.load(folder)
    assert (run.species, run.bounds, run.bound, run.shape) == (("rho", "bactérie"), bounds, 2, mask.shape)
    assert (run.times.tolist(), run.status, run.running, run.checkpoint) == (TIMES, "finished", False, None)
    np.testing.assert_array_equal([np.asarray(frame) for frame in run], data.swapaxes(0, 1))
    np.testing.assert_array_equal(run[-1]["bactérie"][..., 1::2], data[1, -1, ..., 1::2])
    np.testing.assert_array_equal(~run.mask[...], ~mask)
    np.testing.assert_allclose(run.coordinates["x"], [0.1, 0.3, 0.5, 0.7, 0.9])
    assert len(parsat.load(folder / "series.h5")) == 3
    with pytest.raises(IndexError, match="has 3 frames"):
        run[3]
    with pytest.raises(KeyError, match="It has rho, bactérie"):
        run[0]["eta"]


def test_xarray_opens_the_series_and_agrees_with_to_xarray(moved):
    folder, data, mask, bounds = moved
    lazy = parsat.load(folder).to_xarray()
    with xarray.open_dataset(folder / "series.h5") as series:
        assert series["rho"].dims == ("time", *reversed(bounds))
        np.testing.assert_array_equal(series["bactérie"].sel(time=0.1), data[1, 1])
        np.testing.assert_array_equal(series["mask"], mask)
        for where in [{"time": -1}, {"time": slice(None, None, -2), "x": 2}, {"time": [2, 0], "x": [3, 1]}, {}]:
            xarray.testing.assert_equal(lazy.isel(where), series.isel(where))
    with xarray.open_dataset(folder / "series.h5", group="diagnostics") as rows:
        assert rows["mass"].dims == ("step", "species")
        volume = np.prod([high - low for low, high in bounds.values()])
        np.testing.assert_allclose(rows["mass"].sel(species="rho"), data[0].reshape(3, -1).mean(axis=1) * volume)


def test_vtk_puts_every_value_in_its_place(moved):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    folder, data, mask, bounds = moved
    # Readers disagree on the order of an origin's numbers, but not on that of three lists.
    geometry = ElementTree.parse(folder / "series.xdmf").find(".//Geometry")
    assert (geometry.get("GeometryType"), [item.text[-1] for item in geometry]) == ("VXVYVZ", list("xyz"))
    reader = vtkXdmfReader()
    reader.SetFileName(str(folder / "series.xdmf"))
    reader.UpdateInformation()
    assert list(reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())) == TIMES
    reader.UpdateTimeStep(0.1)
    image = reader.GetOutputDataObject(0)
    np.testing.assert_allclose(image.GetBounds()[: 2 * len(bounds)], np.ravel(list(bounds.values())))
    assert image.GetDimensions()[: len(bounds)] == tuple(count + 1 for count in reversed(mask.shape))
    for name, values in {"rho": data[0, 1], "bactérie": data[1, 1], "mask": mask}.items():
        np.testing.assert_array_equal(vtk_to_numpy(image.GetCellData().GetArray(name)), values.ravel())


def test_frames_are_read_only_when_used(tmp_path):
    data = np.arange(12.0).reshape(3, 4)
    write_run(tmp_path, TIMES, {"rho": data}, {"x": (0, 1)})
    (tmp_path / "frames/000000.h5").write_bytes(b"ruined")
    series = parsat.load(tmp_path).to_xarray()["rho"]
    np.testing.assert_array_equal(series[1:], data[1:])
    with pytest.raises(parsat.InputError, match=r"000000\.h5.*damaged"):
        series.to_numpy()


def test_frames_may_be_thinned_out(tmp_path):
    data = np.arange(12.0).reshape(3, 4)
    write_run(tmp_path, TIMES, {"rho": data}, {"x": (0, 1)})
    (tmp_path / "frames/000001.h5").unlink()
    with h5py.File(tmp_path / "series.h5") as file:
        assert np.isnan(file["rho"][1]).all()
    run = parsat.load(tmp_path)
    assert run.times.tolist() == [0, 0.3]
    np.testing.assert_array_equal(run[1]["rho"], data[2])


def test_a_replaced_run_is_not_mistaken_for_the_loaded_one(tmp_path):
    Relaxation().run(1, dt=0.5, output=tmp_path)
    frame = parsat.load(tmp_path)[-1]
    Relaxation().run(2, dt=0.5, output=tmp_path, overwrite=True)
    with pytest.raises(parsat.InputError, match="Load the run again"):
        frame["a"][...]


def test_a_running_run_opens_and_its_index_may_stay_open(tmp_path):
    seen, handles = [], []

    def look(simulation):
        run = parsat.load(tmp_path)
        seen.append((run.running, run.status, len(run), len(run.diagnostics["time"])))
        handles.append(h5py.File(tmp_path / "series.h5"))
        assert handles[-1]["a"][0].sum() == 0

    Relaxation().run(1, dt=0.25, every=0.5, output=tmp_path, callback=look)
    assert seen == [(True, "unfinished", *counts) for counts in [(1, 1), (2, 3), (2, 3)]] + [(True, "finished", 3, 5)]
    with h5py.File(tmp_path / "series.h5") as file:
        assert len(file["time"]) == 3
        assert json.loads(file.attrs["settings"])["dt"] == 0.25
    for handle in handles:
        handle.close()


def test_a_series_of_many_small_frames_needs_no_open_file_for_each(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "MANY_FRAMES", 3)
    Relaxation().run(4, dt=1, every=1, output=tmp_path)
    shutil.rmtree(tmp_path / "frames")
    with xarray.open_dataset(tmp_path / "series.h5") as series:
        np.testing.assert_allclose(series["b"], np.multiply.outer(1 - 0.5 ** np.arange(5), target((5, 7))[1]))


def test_a_long_series_goes_through_groups_of_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "GROUP", 3)
    Relaxation(cells=(4,)).run(3, dt=1, every=1, output=tmp_path / "run")
    Relaxation(species=("a", "é")).run(7, dt=1, every=1, output=tmp_path / "run", overwrite=True)
    folder = (tmp_path / "run").rename(tmp_path / "moved")
    assert len(list(folder.glob("frames/index-*"))) == 2
    wanted = np.multiply.outer(1 - 0.5 ** np.arange(8), target((5, 7))[1])
    with xarray.open_dataset(folder / "series.h5") as series:
        np.testing.assert_allclose(series["é"][1:7:2, 1:, 3], wanted[1:7:2, 1:, 3])
        np.testing.assert_allclose(series["é"], wanted)
    (folder / "frames/000001.h5").unlink()
    index.write_index(folder)
    with h5py.File(folder / "series.h5") as file:
        np.testing.assert_allclose(file["é"][...], np.delete(wanted, 1, axis=0))


def test_reading_needs_neither_mpi_nor_petsc(tmp_path):
    write_run(tmp_path, TIMES, {"rho": np.ones((3, 4))}, {"x": (0, 1)})
    script = """
        import sys
        sys.modules.update(dict.fromkeys(["mpi4py", "petsc4py", "mpi4py_fft", "numba"]))
        import parsat
        run = parsat.load(sys.argv[1])
        print(run[-1]["rho"][...].sum(), run.diagnostics["mass"].shape)
    """
    assert launch.run(launch.python(script, tmp_path)).stdout == "4.0 (3, 1)\n"


def test_what_is_no_run_is_refused(tmp_path):
    with pytest.raises(parsat.InputError, match="no such folder"):
        parsat.load(tmp_path / "absent")
    with pytest.raises(parsat.InputError, match=r"has no setup\.h5"):
        parsat.load(tmp_path)
    (tmp_path / "setup.h5").write_text("not HDF5")
    with pytest.raises(parsat.InputError, match="damaged"):
        parsat.load(tmp_path)
    h5py.File(tmp_path / "setup.h5", "w").close()
    with pytest.raises(parsat.InputError, match="not from parsat"):
        parsat.load(tmp_path)


@pytest.mark.parametrize("name", ["setup.h5", "series.h5"])
def test_a_newer_format_is_refused(tmp_path, name):
    Relaxation().run(1, dt=1, output=tmp_path)
    with h5py.File(tmp_path / name, "r+") as file:
        file.attrs.update(format_version=3, parsat_version="9.1")
    for attempt in (lambda: parsat.load(tmp_path), lambda: Relaxation().run(2, output=tmp_path, resume=True)):
        with pytest.raises(parsat.InputError, match=r"format version 3.*up to version 2.*Upgrade parsat to 9\.1"):
            attempt()


def test_a_first_guess_at_reading_a_species_is_shown_the_way(tmp_path):
    run = write_run(tmp_path / "run", TIMES, {"rho": np.ones((3, 5))}, {"x": (0, 1)})
    with pytest.raises(TypeError, match=r'run\[-1\]\["rho"\]'):
        run["rho"]
    assert "add [...]" in repr(run[-1]["rho"])


def test_a_frame_is_found_by_its_time_and_a_slice_is_a_run(tmp_path):
    Relaxation().run(1, dt=0.05, every=[0.5, 0.1, 0.2], output=tmp_path)
    run = parsat.load(tmp_path)
    assert [run.at(time).time for time in (-0.01, 0.16, 0.7, 0.8, 1)] == [0, 0.2, 0.5, 1, 1]
    with pytest.warns(UserWarning, match="no frame near t = 9"):
        assert run.at(9).time == 1
    part = run[1:4:2]
    assert (len(part), part.times.tolist(), part.diagnostics["time"][[0, -1]].tolist()) == (2, [0.1, 0.5], [0.1, 0.5])
    np.testing.assert_array_equal(part[::-1][0], run[3])
    np.testing.assert_array_equal(part.to_xarray()["a"], run.to_xarray()["a"][1:4:2])
    assert (len(run), len(run[9:]), len(run.diagnostics["time"])) == (5, 0, 21)
    for key in (0.2, np.float64(1), slice(0.1, 0.5)):
        with pytest.raises(parsat.InputError, match=r"run\.at\("):
            run[key]
