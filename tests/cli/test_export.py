"""What `parsat export` writes, read back by other libraries."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io
import tifffile
from PIL import Image
from support.data import start
from support.runs import write_run

from parsat import Grid, InputError

TIMES = [0, 0.1, 2]
BOUNDS = {"x": (0, 8), "y": (-3, 0), "z": (10, 20)}


def stored(shape=(3, 4), names=("a", "_é"), mask=None):
    values = np.random.default_rng(0).random((len(names), len(TIMES), *shape))
    bounds = dict(list(BOUNDS.items())[: len(shape)])
    return values, write_run("run", TIMES, dict(zip(names, values, strict=True)), bounds, mask=mask)


@pytest.mark.parametrize("shape", [(4,), (3, 4), (5, 3, 4)])
def test_every_format_holds_every_value_in_its_place(command, shape):
    mask = np.arange(np.prod(shape)).reshape(shape) % 3 > 0
    (a, b), run = stored(shape, mask=mask)
    for kind in ("csv", "mat", "npz", "tiff"):
        assert all(Path(line).is_file() for line in command("export", "run", "--format", kind).splitlines())
    axes = list(run.coordinates)[::-1]

    table = pandas.read_csv("run/export/frames.csv", float_precision="round_trip")
    places = np.meshgrid(TIMES, *(run.coordinates[axis] for axis in axes), indexing="ij")
    for name, values in zip(("time", *axes, "a", "_é"), (*places, a, b), strict=True):
        np.testing.assert_array_equal(table[name], values[:, mask].ravel())
    rows = pandas.read_csv("run/export/diagnostics.csv")
    np.testing.assert_allclose(rows[["mass_a", "mass__é"]], run.diagnostics["mass"])

    npz, mat = dict(np.load("run/export/run.npz")), scipy.io.loadmat("run/export/run.mat", simplify_cells=True)
    for name, values in {"a": a, "time": TIMES, "mask": mask, **run.coordinates}.items():
        np.testing.assert_array_equal(npz[name], values)
        np.testing.assert_array_equal(mat[name], values)
    np.testing.assert_array_equal([npz["_é"], mat["species_2"]], [b, b])
    np.testing.assert_array_equal(
        [npz["diagnostics/energy"], mat["diagnostics"]["energy"]], [run.diagnostics["energy"]] * 2
    )

    upright = a if len(shape) == 1 else np.flip(a, axis=-2)
    np.testing.assert_array_equal(tifffile.imread("run/export/a.tif"), upright.astype("f4"))
    with Image.open("run/export/a.tif") as image:
        assert (image.width, image.n_frames) == (4, {1: 1, 2: 3, 3: 15}[len(shape)])
    assert pandas.read_csv("run/export/times.csv")["time"].tolist() == TIMES


def test_matlabs_keywords_are_no_names(command):
    values, _ = stored(names=("end", "species_1"))
    command("export", "run", "--format", "mat")
    mat = scipy.io.loadmat("run/export/run.mat")
    assert "end" not in mat
    np.testing.assert_array_equal([mat["species_1_"], mat["species_1"]], values)


@pytest.mark.parametrize("shape", [(3,), (7,), (3, 3), (5, 4), (3, 3, 3), (2, 3, 4)])
@pytest.mark.parametrize("masked", [False, True])
def test_every_export_can_start_a_run(command, shape, masked):
    mask = np.indices(shape)[-1] % 3 == 1 if masked else None  # It leaves out whole columns, and both ends.
    values, run = stored(shape, ("a", "b"), mask)
    values = values if mask is None else values * mask
    grid = Grid(**run.bounds, cells=shape[::-1], mask=mask)
    for kind in ("csv", "mat", "npz", "tiff"):
        command("export", "run", "--format", kind)
        command("export", "run", "--format", kind, "--time", 0.1, "--output", "one", "--overwrite")
    for place in ("run/export/{}:t=0.1", "one/{}:t=0.1", "one/{}"):
        for name in ("frames.csv", "run.mat", "run.npz"):
            assert (start(place.format(name), grid, ("a", "b"), inside=mask) == values[:, 1]).all()
        assert (start(place.format("b.tif"), grid, inside=mask) == values[1, 1].astype("f4")).all()
    for name in ("frames.csv", "run.mat", "run.npz", "a.tif"):
        with pytest.raises(InputError, match=f"0, 0.1, 2.*{name}:t=0'"):
            start(f"run/export/{name}", grid, ("a",))


def test_a_full_state_stays_within_its_bound_in_32_bits(command):
    a = np.random.default_rng(0).random((1, 4, 5))
    write_run("run", [0], {"a": a, "b": 1 - a}, {"x": (0, 1), "y": (0, 1)}, bound=1)
    command("export", "run", "--format", "tiff")
    total = sum(tifffile.imread(f"run/export/{name}.tif").astype(float) for name in "ab")
    assert 1 - 2e-7 < total.min() <= total.max() <= 1


def test_one_frame_goes_into_a_named_file_and_replaces_none_unasked(command):
    (a, _), _ = stored()
    assert command("export", "run", "--time", "0.3", "--output", "day.npz") == "day.npz\n"
    with pytest.raises(InputError, match="--overwrite"):
        command("export", "run", "--output", "day.npz")
    with np.load("day.npz") as arrays:
        np.testing.assert_array_equal(arrays["a"], a[1:2])
        assert len(arrays["diagnostics/time"]) == 3
    assert command("export", "run", "--output", "day.tif").split()[:2] == ["day-a.tif", "day-_é.tif"]


@pytest.mark.parametrize(
    ("line", "message"),
    [("--time 3", "from 0 to 2"), ("--output a.xlsx", "end in .csv"), ("--format mat --output a.npz", "end in .mat")],
)
def test_a_slip_is_refused(command, line, message):
    stored()
    with pytest.raises(InputError, match=message):
        command("export", "run", *line.split())
    assert [path.name for path in Path().iterdir()] == ["run"]


def test_a_files_name_never_becomes_a_folder_unannounced(command):
    stored((4,))
    assert command("plot", "run", "--output", "fig.svg") == "fig.svg\n"
    assert "<svg" in Path("fig.svg").read_text()
    with pytest.raises(InputError, match=r"must end in \.png"):
        command("plot", "run", "--output", "fig.jpg")
    command("example", "porous-medium")
    assert "will be a folder" in command("check", "porous-medium.toml", "--set", "output=result.h5")
    with pytest.raises(InputError, match="must name a folder"):
        command("sweep", "porous-medium.toml", "--vary", "m=2", "--output", "table.csv", "--dry-run")
