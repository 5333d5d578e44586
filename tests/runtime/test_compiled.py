"""The cache of compiled code, on the file systems that clusters have."""

import os
import textwrap

import pytest
from support import launch

# Each prints a kernel's value, and how many of the processes compiled it.
BY_NUMBA = """
import sys, numba.core.event
from parsat.runtime.parallel import MPI
from support.kernels import cube

with numba.core.event.install_recorder("numba:compile") as events:
    value = cube(float(sys.argv[1]))
compilations = MPI.COMM_WORLD.reduce(int(bool(events.buffer)))
if MPI.COMM_WORLD.rank == 0:
    print(value, compilations)
"""
GENERATED = """
import sys, llvmlite.binding as llvm, numpy as np
from parsat.runtime.parallel import MPI
from parsat.compiler.graph import rows
from parsat.compiler.kernel import Kernel

events, emit = [], llvm.TargetMachine.emit_object
llvm.TargetMachine.emit_object = lambda *given: events.append(1) or emit(*given)
(x,) = rows("x", 1)
value = Kernel([x * x * x])((8, 1, 0, 0), {"x": np.full((1, 8), float(sys.argv[1]))})[0][0, 0]
compilations = MPI.COMM_WORLD.reduce(int(bool(events)))
if MPI.COMM_WORLD.rank == 0:
    print(value, compilations)
"""
both_kinds = pytest.mark.parametrize(
    ("script", "suffix"), [(BY_NUMBA, ".nbc"), (GENERATED, ".o")], ids=["by Numba", "generated"]
)
# Each process is on a node of its own, as far as locks go, and renaming takes a while.
LOCAL_LOCKS = """
import fcntl, os, time
rename = os.replace
fcntl.flock, os.replace = lambda *_: None, lambda *paths: (time.sleep(0.02), rename(*paths))[1]
"""


def run(script, *arguments, ranks=None, **variables):
    path = os.pathsep.join([str(launch.ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])])
    return launch.run(launch.python(script, *arguments), ranks, env=variables | {"PYTHONPATH": path}, timeout=60)


@both_kinds
def test_one_rank_compiles_and_the_next_job_does_not(tmp_path, script, suffix):
    assert run(script, 2, ranks=3, PARSAT_CACHE=tmp_path).stdout.split() == ["8.0", "1"]
    assert run(script, 3, PARSAT_CACHE=tmp_path).stdout.split() == ["27.0", "0"]
    assert len(list(tmp_path.rglob(f"*{suffix}"))) == 1


@both_kinds
def test_damaged_code_is_never_run(tmp_path, script, suffix):
    places = {"PARSAT_CACHE": tmp_path / "first", "XDG_CACHE_HOME": tmp_path / "second"}
    run(script, 2, **places)
    (code,) = tmp_path.rglob(f"*{suffix}")
    code.write_bytes(code.read_bytes()[:100])
    result = run(script, 2, **places)
    assert result.stdout.split() == ["8.0", "1"]
    assert "damaged" in result.stderr


def test_new_formulas_and_types_compile_at_once_where_locks_are_local_to_a_node(tmp_path):
    script = """
        import sys, numpy as np
        from parsat.runtime.parallel import MPI
        from parsat.compiler.graph import rows
        from parsat.compiler.kernel import Kernel
        from support.kernels import adding

        comm = MPI.COMM_WORLD
        for k in range(4):
            x = [2, 0.5, 1j][(comm.rank + int(sys.argv[1])) % 3]
            comm.Barrier()
            assert repr(adding(k)(x)) == repr(x + k)
            comm.Barrier()
            assert Kernel([rows("x", 1)[0] + k])((8, 1, 0, 0), {"x": np.ones((1, 8))})[0][0, 0] == 1 + k
    """
    for shift in (0, 1):  # The second time, each rank loads what another compiled.
        assert not run(LOCAL_LOCKS + textwrap.dedent(script), shift, ranks=3, PARSAT_CACHE=tmp_path).stderr


@both_kinds
def test_ranks_that_waited_for_the_compiler_load_side_by_side(tmp_path, script, suffix):
    """The two meet while they read the code, which they could not do if either held the lock."""
    meeting = f"""
import sys
from parsat.runtime.parallel import MPI
comm = MPI.COMM_WORLD
def meet(event, arguments):
    if event == "open" and str(arguments[0]).endswith("{suffix}"):
        for other in range(3):
            comm.isend(None, other)
        comm.recv(), comm.recv()
sys.addaudithook(meet)
comm.Barrier()
"""
    result = run(meeting + script, 2, ranks=3, PARSAT_CACHE=tmp_path)
    assert result.stdout.split() == ["8.0", "1"]


@pytest.mark.parametrize(("full", "words"), [("home", "Trying"), ("", "compile anew")])
@both_kinds
def test_a_full_folder_gives_way_to_the_next_with_a_note(tmp_path, full, words, script, suffix):
    quota = f"""
import sys
def refuse(event, arguments):
    target = str(arguments[1]) if event == "os.rename" else ""
    if target.startswith({str(tmp_path / full)!r}) and target.endswith("{suffix}"):
        raise OSError(122, "Disk quota exceeded")
sys.addaudithook(refuse)
"""
    result = run(quota + script, 2, PARSAT_CACHE="", XDG_CACHE_HOME=tmp_path / "home", TMPDIR=tmp_path)
    assert result.stdout.split() == ["8.0", "1"]
    assert all(part in result.stderr for part in ("Disk quota exceeded", words, "PARSAT_CACHE"))
    assert bool(list((tmp_path / f"parsat-{os.getuid()}").rglob(f"*{suffix}"))) == bool(full)


@both_kinds
def test_a_home_that_cannot_be_written_falls_back_on_the_temporary_folder(tmp_path, script, suffix):
    (tmp_path / "file").touch()  # Nobody can make a folder below a file, not even root.
    places = {"PARSAT_CACHE": tmp_path / "file" / "a", "XDG_CACHE_HOME": tmp_path / "file", "TMPDIR": tmp_path}
    assert run(script, 2, **places).stdout.split() == ["8.0", "1"]
    assert list((tmp_path / f"parsat-{os.getuid()}").rglob(f"*{suffix}"))
    assert not list((launch.ROOT / "parsat").rglob(f"*{suffix}"))


def test_a_change_in_another_file_reaches_the_kernel(tmp_path):
    head = "from parsat.runtime.compiled import inlined, kernel\n"
    (tmp_path / "main.py").write_text(head + "import k\nfrom part import g\nprint(kernel(lambda x: k.K * g(x))(1))")
    for factor, shift in [(2, 1), (3, 1), (3, 20)]:
        (tmp_path / "k.py").write_text(f"K = {factor}")
        (tmp_path / "part.py").write_text(head + f"g = inlined(lambda x: x + {shift})")
        stdout = run(tmp_path / "main.py", PARSAT_CACHE=tmp_path / "cache", PYTHONDONTWRITEBYTECODE=1).stdout
        assert int(stdout) == factor * (1 + shift)
