"""Archives, labelled arrays, and files that are refused."""

import hashlib
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
from support import launch
from support.data import grid_of, start

from parsat import InputError, Model
from parsat.sampling.values import sample_kernel

A, B = np.random.default_rng(0).random((2, 4, 6))
GRID = grid_of(6, 4)
X, Y = (axis.centres for axis in GRID.axes)


def save_hdf5_mat(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


@pytest.fixture(
    params=[
        ("a.npz", lambda path, arrays: np.savez_compressed(path, **arrays)),
        ("a.mat", scipy.io.savemat),
        ("b.mat", save_hdf5_mat),
    ],
    ids=["npz", "mat", "mat 7.3"],
)
def archive(request, tmp_path):
    name, save = request.param
    return lambda **arrays: (save(tmp_path / name, arrays), str(tmp_path / name))[1]


def test_an_archive_gives_its_only_array_or_the_one_named(archive):
    assert (start(archive(u=A, dt=0.1), GRID) == A).all()
    name = archive(a=A, b=B)
    assert (start(f"{name}:b", GRID) == B).all()
    assert (start(name, GRID, ("b", "a")) == [B, A]).all()
    with pytest.raises(InputError, match=r"several parts: a, b\. Pick one, as in '\w\.\w+:a'"):
        start(name, GRID)
    with pytest.raises(InputError, match=r"no part 'c'\. The choices are a, b"):
        start(f"{name}:c", GRID)


def test_two_frames_of_one_species_are_not_two_species(archive):
    with pytest.raises(InputError, match=r"shape \(2, 4, 6\)"):
        start(archive(a=np.array([A, A]), b=np.array([B, B])), GRID, ("a", "b"))


def test_an_archive_may_hold_its_coordinates(archive):
    assert (start(archive(x=X, y=Y[::-1], u=A[::-1]), GRID) == A).all()
    assert (start(archive(x=X, y=Y, u=A.T), GRID) == A).all()
    across, up = np.meshgrid(X, Y, indexing="ij")
    assert (start(archive(X=across, Y=up, u=A.T), GRID) == A).all()
    assert start(archive(x=[0.0, 3], u=[0.0, 3]), grid_of(6)) == pytest.approx(X)


def test_matlab_may_save_text_and_sparse_matrices(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"note": "day 1", "u": scipy.sparse.csc_matrix(A), "options": {"n": [1, 2]}})
    assert (start(tmp_path / "a.mat", GRID) == A).all()


LABELLED = xr.DataArray(A, {"y": Y, "x": X})


@pytest.mark.parametrize(
    "value",
    [
        LABELLED,
        LABELLED.T,
        LABELLED.T.isel(y=slice(None, None, -1), x=[3, 1, 0, 2, 5, 4]),
        LABELLED.expand_dims("time"),
        xr.DataArray(A.T, dims=("X", "Y")),
        xr.DataArray(A),
        xr.DataArray(A, dims=("y", "column")),
        xr.DataArray(A.T, dims=("x", "row")),
        xr.Dataset({"rho": LABELLED.T}),
        xr.Dataset({"eta": LABELLED.T * 2, "rho": LABELLED.T}).to_dataarray("species"),
        pd.DataFrame(A),
        pd.DataFrame(A, columns=list("abcdef")),
        LABELLED.to_pandas(),
        LABELLED.T.to_pandas(),
        LABELLED.to_series(),
        LABELLED.to_dataframe("u"),
        LABELLED.to_dataframe("u").reset_index().sample(frac=1, random_state=0).assign(note="day one"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_labels_are_honoured(value):
    assert (start(value, GRID) == A).all()


def test_an_open_hdf5_dataset_is_a_plain_array(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        assert (start(file.create_dataset("u", data=A), GRID) == A).all()


def test_a_square_array_is_not_silently_transposed():
    assert (start(xr.DataArray(A[:, :4], dims=("x", "y")), grid_of(4, 4)) == A[:, :4].T).all()


def test_a_labelled_value_for_each_cell_is_taken_as_it_is(capsys):
    assert (start(xr.DataArray(A[0], {"x": np.linspace(0, 3, 6)}), grid_of(6)) == A[0]).all()
    assert "spread evenly" in capsys.readouterr().err
    assert (start(pd.Series(A[0]), grid_of(6)) == A[0]).all()


def test_a_frame_may_be_a_profile_or_a_kernel():
    assert start(pd.DataFrame({"x": [0, 3], "rho": [0, 3]}), grid_of(6)) == pytest.approx(X)
    assert start(pd.Series([0, 3], index=[0.0, 3.0]), grid_of(6)) == pytest.approx(X)
    for table in (pd.DataFrame({"r": [0, 1], "W": [1, 0]}), xr.DataArray([1, 0], {"r": [0, 1]})):
        model = Model(interaction=table, fields={"c": {"kernel": table, "of": "rho"}})
        for kernel in model.kernels.values():
            assert sample_kernel(kernel, grid_of(6), [np.arange(-1, 3)], {}, what="W").tolist() == [0.5, 1, 0.5, 0]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (LABELLED.expand_dims(time=2), r"\.isel\(time=-1\)"),
        (LABELLED.expand_dims(z=2), "varies along z"),
        (pd.DataFrame({"x": [0, 3], "rho": ["0,5", "1,5"]}), "astype"),
        (A + 1j, "real numbers"),
    ],
)
def test_labels_that_do_not_fit_are_refused(value, message):
    with pytest.raises(InputError, match=message):
        start(value, GRID)


def test_a_record_follows_the_numbers_and_not_the_format(tmp_path):
    np.savetxt(tmp_path / "a.csv", A, delimiter=";")
    np.savez(tmp_path / "a.npz", a=A, b=B)
    with (tmp_path / "a.any").open("wb") as file:
        np.save(file, A)
    same = [A, tmp_path / "a.csv", f"{tmp_path}/a.npz:a", tmp_path / "a.any", LABELLED.T]
    # Stored runs hold this form.
    record = f"array (4, 6) {hashlib.sha256(A.tobytes()).hexdigest()[:16]}"
    assert {Model(potential=value).describe()["potential"] for value in same} == {record}
    profiles = [pd.DataFrame({"x": x, "V": [1, 2]}) for x in ([0, 3], [0, 4])]
    assert Model(potential=profiles[0]).describe() != Model(potential=profiles[1]).describe()


class Marker:
    """Unpickling this makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pkl", "b.npz", "b.mat", "b.csv", "b.png", "b.tif"])
def test_nothing_is_unpickled(name, tmp_path):
    marker = Marker(tmp_path / "unpickled")
    (tmp_path / name).write_bytes(pickle.dumps(marker))
    np.save(tmp_path / "a.npy", np.array([marker, marker]))
    np.savez(tmp_path / "a.npz", rho=np.array([marker, marker]))
    with pytest.raises(InputError, match=f"cannot be read from .*{name}"):
        Model(potential=str(tmp_path / name))
    assert not marker.path.exists()


def test_a_large_file_is_refused_by_its_header(tmp_path):
    """None of these holds the values that it announces, so reading them would fail in another way."""
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as file, file.open("u.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)})
    for name, side in {"a.png": 10**4, "b.png": 10**5}.items():
        chunks = (b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0), b"IDAT")
        parts = [struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks]
        (tmp_path / name).write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))
    tifffile.imwrite(tmp_path / "a.tif", shape=(6000, 6000), dtype=np.uint8)
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(50_000_001)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"limit.*save it as \.npy"):
            Model(potential=path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.csv", "No such file"),
        ("2 * day1.csv", "give it a name in the model's data"),
        ("book.xlsx", "Save the sheet as CSV"),
        ("folder.csv", "not a file"),
    ],
)
def test_other_names_get_a_hint(name, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "book.xlsx").touch()
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(InputError, match=message):
        Model(potential=name)


def test_a_model_loads_no_reader_that_it_does_not_use():
    script = """
        import sys, numpy, parsat
        parsat.Model(potential="d", data={"d": numpy.ones(3)})
        print({"PIL", "tifffile", "pandas", "xarray", "h5py", "scipy", "mpi4py"} & set(sys.modules))
    """
    assert launch.run(launch.python(script)).stdout.strip() == "set()"
