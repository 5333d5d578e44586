"""Programs that were written against each release still run, and still give what they gave then.

Each folder holds one release's programs, and in results.json what they computed. To add a release, write its programs
and run `python test_releases.py FOLDER` with that release installed.
"""

import contextlib
import json
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from parsat import Grid, Model, Simulation, load
from parsat.cli import execute

PROGRAMS = sorted(Path(__file__).parent.glob("[0-9]*/*.py"))
FIXED, CONTROLLED = 1e-6, 5e-3  # Fixed steps agree as well as they are solved. A later release may choose other ones.


def results_of(program, scratch):
    with contextlib.chdir(shutil.copytree(program.parent, Path(scratch, "copy"))):
        results = runpy.run_path(program.name, {"parsat": lambda *words: execute(words)})["results"]
    return json.loads(json.dumps(results, default=lambda array: np.asarray(array).tolist()))


def assert_same(value, then, tolerance, place):
    """A dict may have gained keys."""
    if isinstance(then, dict):
        for key in then:
            assert_same(value[key], then[key], CONTROLLED if key.startswith("~") else tolerance, f"{place}: {key}")
    elif isinstance(then, list):
        for index, pair in enumerate(zip(value, then, strict=True)):
            assert_same(*pair, tolerance, f"{place}[{index}]")
    else:
        least = tolerance / (5 if tolerance == CONTROLLED else 100)  # Error control bounds the error in L1.
        assert value == (pytest.approx(then, rel=tolerance, abs=least) if type(then) is float else then), place


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_program_gives_what_it_gave(program, tmp_path):
    then = json.loads(program.with_name("results.json").read_text())[program.name]
    assert_same(results_of(program, tmp_path), then, FIXED, program.name)


def test_a_run_with_the_old_flux_says_once_that_the_flux_and_the_energy_have_changed(tmp_path, capfd):
    model = Model(diffusion=0.5, potential="x", saturation="1 - sigma")
    folder = shutil.copytree(Path(__file__).with_name("0.2.0") / "diffusing", tmp_path / "run")
    for until, notices in [(0.2, 1), (0.3, 0)]:
        Simulation(model, Grid(x=(0, 1), cells=8), "0.8 * (x > 0.5)").run(until, 0.05, output=folder, resume=True)
        said = [line for line in "".join(capfd.readouterr()).splitlines() if "fitted flux" in line and "energy" in line]
        assert len(said) == notices
    assert load(folder).times[-1] == 0.3


if __name__ == "__main__":
    folder, lines = Path(sys.argv[1]).absolute(), []
    for path in sorted(folder.glob("*.py")):
        with tempfile.TemporaryDirectory() as empty:
            lines.append(f'"{path.name}": {json.dumps(results_of(path, empty))}')
    (folder / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
