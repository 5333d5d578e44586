"""The doctor, on this machine and on damaged copies of its set-up."""

import re
import shutil
import sys
from pathlib import Path

from support.launch import ROOT, parsat, run

from parsat.runtime.parallel import MPI, PETSc


def verdicts(text):
    return {line.split()[1]: line.split()[0] for line in text.splitlines() if line.startswith(("ok", "note", "FAIL"))}


def shadow(folder, **modules):
    """Return the variables under which these sources take the place of installed modules."""
    for name, source in modules.items():
        (folder / f"{name}.py").write_text(source)
    return {"PYTHONPATH": f"{folder}:{ROOT}"}


def test_a_sound_machine_passes():
    text = run(parsat("doctor")).stdout
    assert list(verdicts(text)) == ["Numba", "MPI", "PETSc", "FFTW", "HDF5", "SLEPc", "solver", "mpiexec"]
    assert ".".join(map(str, PETSc.Sys.getVersion())) in text
    assert MPI.get_vendor()[0] in text
    assert "2 ranks share a step" in text


def test_missing_crashing_and_mismatched_libraries_each_get_their_cure(tmp_path):
    env = shadow(
        tmp_path,
        mpi4py="raise ModuleNotFoundError(\"No module named 'mpi4py'\")",
        numba="raise ValueError('numpy.dtype size changed')",
        h5py="import os; os.abort()",
    )
    result = run(parsat("doctor"), env=env, status=1, cwd=tmp_path)
    assert verdicts(result.stdout) == dict.fromkeys(["Numba", "MPI", "PETSc", "FFTW", "HDF5"], "FAIL")
    for words in ("No module named 'mpi4py'", "python3-mpi4py", "built for another NumPy", "status -6"):
        assert words in result.stdout
    assert "Traceback" not in result.stdout + result.stderr


def test_a_second_mpi_library_is_named(tmp_path):
    maps = Path("/proc/self/maps").read_text()
    first = re.search(r"/\S*/libmpi(ch)?\.so\S*", maps)[0]
    second = shutil.copy(first, tmp_path / "libmpich.so.12")
    source = f"from mpi4py import MPI; import ctypes; ctypes.CDLL({str(second)!r})"
    text = run(
        [sys.executable, "-m", "parsat.runtime.doctor", "MPI"], env=shadow(tmp_path, sitecustomize=source)
    ).stdout
    assert "loads two MPI libraries" in text
    assert str(second) in text


def test_under_a_launcher_it_tries_that_launcher():
    assert run(parsat("doctor"), 3).stdout.count("3 ranks share") == 1
    assert "started 4 tasks" in run(parsat("doctor"), env={"PMI_SIZE": 4}, status=1).stderr


def test_libraries_that_load_but_compute_wrongly_fail(tmp_path):
    source = "from mpi4py_fft import fftw; fftw.ifftn = fftw.fftn"
    command = [sys.executable, "-m", "parsat.runtime.doctor", "solver"]
    result = run(command, env=shadow(tmp_path, sitecustomize=source), status=1, cwd=tmp_path)
    assert "wrong convolution" in result.stderr
    assert not list(tmp_path.glob(".parsat-*"))
