import os

from support import launch

SCRIPT = """
    import sys, numpy as np
    from parsat import Model
    from parsat.runtime.parallel import MPI
    from parsat.terms.pointwise import Pointwise

    model = Model(entropy="k * rho**3", parameters={"k": float(sys.argv[1])})
    formula = Pointwise([model.entropy], model.symbols, model.values)
    value = formula(np.full((1, 1), 2.0), np.zeros(1))[0, 0]
    compilations = MPI.COMM_WORLD.reduce(sum(formula._loop.stats.cache_misses.values()))
    if MPI.COMM_WORLD.rank == 0:
        print(value, compilations)
"""


def test_one_rank_compiles_and_a_new_parameter_value_compiles_nothing(tmp_path):
    cache = {"PARSAT_CACHE": tmp_path}
    assert launch.run(launch.python(SCRIPT, 1), 3, env=cache).stdout.split() == ["8.0", "1"]
    assert launch.run(launch.python(SCRIPT, 5), env=cache).stdout.split() == ["40.0", "0"]


def test_a_home_that_cannot_be_written_falls_back_on_the_temporary_folder(tmp_path):
    (tmp_path / "file").touch()  # Nobody can make a folder below a file, not even root.
    places = {"PARSAT_CACHE": tmp_path / "file" / "a", "XDG_CACHE_HOME": tmp_path / "file", "TMPDIR": tmp_path}
    assert launch.run(launch.python(SCRIPT, 1), env=places).stdout.split() == ["8.0", "1"]
    assert list((tmp_path / f"parsat-{os.getuid()}").rglob("*.nbi"))
    assert not list((launch.ROOT / "parsat").rglob("*.nbi"))
