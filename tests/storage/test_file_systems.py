"""What a frame asks of a cluster's file system."""

import os
import platform

import pytest
from support.launch import python, run
from support.relaxation import Relaxation

from parsat import InputError
from parsat.runtime.parallel import MPI
from parsat.storage import files

# Makes one system call fail in this process, through a seccomp filter, as it would on another file system.
REFUSING = """
    import ctypes, errno, struct, sys
    from pathlib import Path
    from parsat.storage.files import reserve

    path, call, error = Path(sys.argv[1]), int(sys.argv[2]), getattr(errno, sys.argv[3])
    rules = [(0x20, 0, 0, 0), (0x15, 0, 1, call), (0x06, 0, 0, 0x50000 | error), (0x06, 0, 0, 0x7FFF0000)]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
    prctl = ctypes.CDLL(None).prctl
    assert prctl(38, 1, 0, 0, 0) == prctl(22, 2, struct.pack("HP", len(rules), ctypes.addressof(program))) == 0
    reserve(path)
"""
FALLOCATE = {"x86_64": 285, "aarch64": 47}.get(platform.machine())


@pytest.fixture
def hollow(tmp_path):
    (tmp_path / "frame").touch()
    os.truncate(tmp_path / "frame", 2**22)
    return tmp_path / "frame"


def test_a_frames_space_is_reserved(hollow):
    files.reserve(hollow)
    assert hollow.stat().st_blocks * 512 >= hollow.stat().st_size == 2**22


@pytest.mark.skipif(FALLOCATE is None, reason="The number of the system call is not known for this processor.")
def test_where_space_cannot_be_reserved_no_block_is_written_instead(hollow):
    run(python(REFUSING, hollow, FALLOCATE, "EOPNOTSUPP"))
    assert hollow.stat().st_blocks == 0
    assert "No space left" in run(python(REFUSING, hollow, FALLOCATE, "ENOSPC"), status=1).stderr


@pytest.mark.mpi
def test_opening_a_file_together_makes_no_file_for_each_rank(mpi_tmp_path):
    comm = MPI.COMM_WORLD
    if comm.rank == 0:
        (mpi_tmp_path / "frame").touch()
        os.utime(mpi_tmp_path, (0, 0))
    comm.Barrier()
    MPI.File.Open(comm, str(mpi_tmp_path / "frame"), MPI.MODE_RDWR).Close()
    comm.Barrier()
    assert mpi_tmp_path.stat().st_mtime == 0


def test_a_misspelt_switch_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PARSAT_MPIO", "of")
    with pytest.raises(InputError, match="on or off"):
        Relaxation().run(1, dt=1, output=tmp_path / "run")
    assert not (tmp_path / "run").exists()
