"""Writing on any number of ranks, and never losing what a folder holds."""

import errno
import itertools
import os
import resource
import shutil
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.relaxation import Relaxation, target
from support.runs import assert_same_run, contents

import parsat
from parsat.runtime.parallel import MPI
from parsat.storage import fields, files

WORLD = MPI.COMM_WORLD
TIMES = {"dt": 0.125, "every": 0.25}


def check_written(folder, cells):
    shape = cells[::-1]
    mask = target(shape)[0] % 3 > 0
    Relaxation(cells, mask=mask).run(2, dt=1, every=1, output=folder)
    with h5py.File(folder / "series.h5") as file:
        assert file["a"].is_virtual
        for name, values in zip("ab", target(shape), strict=True):
            np.testing.assert_array_equal(file[name], np.multiply.outer([0, 0.5, 0.75], values))
        np.testing.assert_array_equal(file["mask"], mask)
    assert sorted(path.name for path in folder.iterdir() if "claim" not in path.name) == [
        *("frames", "series.h5", "series.xdmf", "setup.h5", "steps.f64")
    ]


@pytest.mark.parametrize("cells", [(9,), (7, 5), (3, 4, 5)])
def test_frames_hold_the_state(tmp_path, cells):
    check_written(tmp_path / "new" / "où ça", cells)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(9,), (7, 5), (3, 4, 5)])
def test_frames_are_written_through_mpio(mpi_tmp_path, cells, monkeypatch):
    monkeypatch.delattr(fields.FieldWriter, "write_in_turn")
    check_written(mpi_tmp_path / "où ça", cells)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["no-mpi", "off", "at 12:30", "long" * 60])
def test_the_same_files_are_written_without_mpio(mpi_tmp_path, name, monkeypatch, capsys):
    monkeypatch.delattr(fields.FieldWriter, "write_together")
    monkeypatch.setenv("PARSAT_MPIO", "off" if name == "off" else "")
    if name == "no-mpi":
        monkeypatch.setattr(h5py, "get_config", lambda: type("Config", (), {"mpi": False}))
    check_written(mpi_tmp_path / name, (7, 5))
    assert capsys.readouterr().out.count("through rank 0") == (WORLD.rank == 0)


@pytest.mark.mpi
def test_a_run_resumes_on_other_ranks(mpi_tmp_path):
    Relaxation().run(1, output=mpi_tmp_path / "unbroken", **TIMES)
    fewer = WORLD.Split(0 if WORLD.rank else MPI.UNDEFINED)
    if fewer:
        Relaxation(comm=fewer).run(0.5, output=mpi_tmp_path / "broken", **TIMES)
        fewer.Free()
    WORLD.Barrier()
    Relaxation().run(1, output=mpi_tmp_path / "broken", resume=True, **TIMES)
    assert_same_run(mpi_tmp_path / "broken", mpi_tmp_path / "unbroken")


@pytest.mark.mpi
@pytest.mark.parametrize("route", ["mpio", "in turn"])
def test_a_failed_write_on_one_rank_fails_on_all(mpi_tmp_path, route, monkeypatch):
    def refuse(self, where, values):
        if route == "mpio":
            write(self, where, values)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_disk(simulation):
        if simulation.time > 0.3 and WORLD.rank == (route == "mpio"):
            monkeypatch.setattr(h5py.Dataset, "__setitem__", refuse)

    write, folder = h5py.Dataset.__setitem__, mpi_tmp_path / ("a:b" if route == "in turn" else "a")
    with pytest.raises(parsat.ParsatError, match="No space left"):
        Relaxation().run(1, output=folder, callback=fill_disk, **TIMES)
    assert parsat.load(folder).times.tolist() == [0, 0.25]


def test_a_run_is_never_overwritten_unasked(tmp_path):
    Relaxation().run(1, output=tmp_path, **TIMES)
    before = contents(tmp_path)
    with pytest.raises(parsat.InputError, match=r"already holds a run.*--resume.*--overwrite"):
        Relaxation().run(1, output=tmp_path, **TIMES)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("name", ["series.h5", "setup.h5", "frames/000000.h5"])
def test_nor_is_another_programs_file_of_the_same_name(tmp_path, name, resume):
    (tmp_path / "frames").mkdir()
    (tmp_path / name).write_text("precious")
    with pytest.raises(parsat.InputError):
        Relaxation().run(1, output=tmp_path, resume=resume)
    assert contents(tmp_path) == {tmp_path / name: b"precious"}


def test_overwrite_removes_only_parsats_files(tmp_path):
    (tmp_path / "frames").mkdir()
    kept = [tmp_path / name for name in ("notes.txt", "mine.h5", "frames/best.h5", "frames/000001.png")]
    for path in kept:
        path.write_text("precious")
    Relaxation().run(1, output=tmp_path, **TIMES)
    Relaxation(cells=(4,)).run(0.25, output=tmp_path, overwrite=True, **TIMES)
    run = parsat.load(tmp_path)
    assert (run.times.tolist(), run.shape, len(run.diagnostics["dt"])) == ([0, 0.25], (4,), 3)
    assert not (tmp_path / "frames/000002.h5").exists()
    assert all(path.read_text() == "precious" for path in kept)


@pytest.mark.parametrize("name", ["file", "file/below", "x" * 300])
def test_an_output_that_cannot_be_a_folder_is_bad_input(tmp_path, name):
    (tmp_path / "file").write_text("precious")
    with pytest.raises(parsat.InputError, match="folder"):
        Relaxation().run(1, output=tmp_path / name, overwrite=True)
    assert (tmp_path / "file").read_text() == "precious"


def test_a_change_of_working_directory_does_not_move_the_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Relaxation().run(1, output="run", callback=lambda _: os.chdir(tmp_path / "run/frames"), **TIMES)
    assert len(parsat.load(tmp_path / "run")) == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cells": (7, 6)}, r"grid.cells was \[7, 5\] and is now \[7, 6\]"),
        ({"entropy": "a**3"}, r'model.entropy was "a\*\*2" and is now "a\*\*3"'),
        ({"species": ("b", "a")}, "model.species was"),
        ({"mask": np.ones((5, 7), bool)}, "grid.mask was not set"),
    ],
)
def test_resuming_another_problem_is_refused_with_the_difference(tmp_path, change, message):
    Relaxation().run(1, output=tmp_path, **TIMES)
    before = contents(tmp_path)
    with pytest.raises(parsat.InputError, match=message):
        Relaxation(**change).run(2, output=tmp_path, resume=True, **TIMES)
    assert contents(tmp_path) == before
    Relaxation(entropy="a ** 2", time=5).run(2, output=tmp_path, resume=True, **TIMES)
    assert parsat.load(tmp_path).times[-1] == 2


@pytest.fixture
def unbroken(tmp_path):
    Relaxation().run(1, output=tmp_path / "unbroken", **TIMES)
    return tmp_path / "unbroken"


def test_the_index_is_rebuilt_by_a_resume(tmp_path, unbroken):
    folder = shutil.copytree(unbroken, tmp_path / "copy")
    (folder / "series.h5").write_text("ruined")
    (folder / "series.xdmf").unlink()
    Relaxation().run(1, output=folder, resume=True, **TIMES)
    assert_same_run(folder, unbroken)
    assert (folder / "series.xdmf").read_text() == (unbroken / "series.xdmf").read_text()


@pytest.mark.parametrize("name", ["frames/000004.h5", "steps.f64"])
def test_a_copy_that_was_cut_short_resumes_from_its_last_whole_frame(tmp_path, unbroken, name):
    folder = shutil.copytree(unbroken, tmp_path / "copy")
    os.truncate(folder / name, (folder / name).stat().st_size - 100)
    assert parsat.load(folder).times[-1] == 0.75
    Relaxation().run(1, output=folder, resume=True, **TIMES)
    assert_same_run(folder, unbroken)
    assert (folder / "frames/000004.h5.damaged").exists()


def test_frames_without_their_rows_are_not_thrown_away(unbroken):
    (unbroken / "steps.f64").write_bytes(b"")
    before = contents(unbroken)
    with pytest.raises(parsat.InputError, match="no whole frame"):
        Relaxation().run(1, output=unbroken, resume=True, **TIMES)
    assert contents(unbroken) == before


def test_the_folder_resumes_as_it_stands_before_each_change_to_it(tmp_path, monkeypatch):
    """Each copy is what a SIGKILL at that moment would leave, also in the middle of an overwrite or a resume."""
    folder, states, copies = tmp_path / "run", [], []
    settings = {"dt": 0.25, "every": 0.5, "checkpoint_every": 1e-9}

    def copying(function):
        def wrapper(*arguments, **keywords):
            state = {path: data for path, data in contents(folder).items() if not path.name.startswith(".")}
            if state not in states:
                states.append(state)
                copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return function(*arguments, **keywords)

        return wrapper

    Relaxation().run(1, output=tmp_path / "unbroken", **settings)
    Relaxation().run(0.5, output=folder, **settings)
    with monkeypatch.context() as patch:
        patch.setattr("parsat.storage.writer._INDEX_SHARE", 1e-9)
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, copying(getattr(Path, name)))
        Relaxation().run(0.5, output=folder, overwrite=True, **settings)
        Relaxation().run(1, output=folder, resume=True, **settings)
    assert len(copies) > 15
    for copy in copies:
        Relaxation().run(1, dt=0.25, every=0.5, output=copy, resume=True)
        assert_same_run(copy, tmp_path / "unbroken")
        assert not list(copy.glob(".parsat*"))


@contextmanager
def files_limited_to(size):
    """Make writes past this size fail, as they do on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("size", [0, 200, 3000, 9000])
def test_a_full_disk_ends_the_run_and_loses_nothing(tmp_path, unbroken, size):
    folder = tmp_path / "run"
    Relaxation().run(0.5, output=folder, **TIMES)
    with pytest.raises(parsat.ParsatError, match="File too large"), files_limited_to(size):
        Relaxation().run(1, output=folder, resume=True, quiet=True, **TIMES)
    with h5py.File(folder / "series.h5") as file:
        assert np.isfinite(file["a"][2]).all()
    assert not list(folder.glob(".parsat*"))
    Relaxation().run(1, output=folder, resume=True, **TIMES)
    assert_same_run(folder, unbroken)


def test_a_quota_that_shows_only_at_a_sync_is_survived(tmp_path, monkeypatch):
    Relaxation().run(0.25, output=tmp_path / "unbroken", **TIMES)
    for failing in range(0, 9, 2):
        calls, sync = itertools.count(), files.sync

        def faulty(*arguments, calls=calls, failing=failing, sync=sync):
            if next(calls) >= failing:
                raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
            sync(*arguments)

        with monkeypatch.context() as patch, pytest.raises(parsat.ParsatError, match="quota"):  # noqa: PT012
            patch.setattr(files, "sync", faulty)
            Relaxation().run(0.25, output=tmp_path / str(failing), **TIMES)
        Relaxation().run(0.25, output=tmp_path / str(failing), resume=True, **TIMES)
        assert_same_run(tmp_path / str(failing), tmp_path / "unbroken")
