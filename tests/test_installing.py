"""The set-up script on imitations of other machines, and real installs outside the checkout."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support.launch import ROOT, run

import parsat


def set_up(folder, **commands):
    """Run a copy of the set-up script, which must fail, on a machine with only these commands, given as scripts."""
    for name in (".ci", "bin"):
        (folder / name).mkdir()
    for name, script in commands.items():
        (path := folder / "bin" / name.replace("_", "-")).write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
    (folder / "bin/dirname").symlink_to(shutil.which("dirname"))
    result = run(
        [shutil.copy(ROOT / ".ci/setup", folder / ".ci")],
        env={"PATH": folder / "bin", "PYTHON": "", "VENV": ""},
        status=1,
    )
    assert not (folder / ".venv").exists()
    return result.stdout + result.stderr


ONE_MISSING = {"apt_get": "exit 9", "dpkg_query": '[ "$4" = python3-petsc4py ] || echo installed', "id": "echo 1000"}


def test_without_apt_it_says_what_to_install(tmp_path):
    text = set_up(tmp_path, mpiexec="", python3="exit 1")
    assert "PETSc 3.18 or later with petsc4py" in text
    assert "conda env create -f environment.yml" in text


def test_an_active_environment_with_petsc_is_used_in_place_of_apt(tmp_path):
    python = '[ "$1" = -c ] || { echo "python3 $*"; exit 1; }'
    text = set_up(tmp_path, **ONE_MISSING, mpiexec="", python3=python, cat="", cksum="")
    assert "python3 -m venv" in text
    assert "apt-get" not in text


def test_a_user_installs_only_what_is_missing_through_sudo(tmp_path):
    text = set_up(tmp_path, **ONE_MISSING, sudo='echo "sudo $*" >&2; exit 1')
    (command,) = (line for line in text.splitlines() if line.startswith("sudo") and "install " in line)
    assert command.endswith("=120 python3-petsc4py")


def test_a_user_without_sudo_is_given_the_command(tmp_path):
    assert "apt-get install --no-install-recommends python3-petsc4py\n" in set_up(tmp_path, **ONE_MISSING)


def install(folder, source, *, solving):
    """Install into a new environment, as docs/installing.md says, and return its `parsat` command."""
    run([Path(sys.base_prefix, "bin/python3"), "-m", "venv", *["--system-site-packages"] * solving, folder])
    constraint = ["numpy<2"] if solving and np.__version__.startswith("1.") else []
    run([folder / "bin/pip", "install", "--quiet", source, *constraint], timeout=900)
    return folder / "bin/parsat"


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_outside_the_checkout_runs_an_example(tmp_path, route):
    run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"])
    source = f"git+{(tmp_path / 'clone').as_uri()}"
    if route == "wheel":
        run([sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, tmp_path / "clone"])
        (source,) = tmp_path.glob("parsat-*.whl")
    command = install(tmp_path / "solver", source, solving=True)
    shutil.rmtree(tmp_path / "clone")

    assert "FAIL" not in run([command, "doctor"], cwd=tmp_path).stdout
    for name in ("adhesion", "slurm"):
        run([command, "example", name], cwd=tmp_path)
    assert {path.name for path in tmp_path.glob("slurm/*")} == {path.name for path in ROOT.glob("slurm/*.*")}
    run([command, "run", "adhesion.toml"], 2 if route == "git" else None, cwd=tmp_path, timeout=900)
    stored = parsat.load(tmp_path / "adhesion")
    assert stored.times[-1] == 45
    assert 0.1563 < stored.diagnostics["energy"][-1] < 0.1629  # The references at 256 and at 64 cells.

    if route == "wheel":  # A colleague's laptop, with neither PETSc nor MPI.
        command = install(tmp_path / "laptop", source, solving=False)
        run([command, "plot", "adhesion"], cwd=tmp_path)
        assert list(tmp_path.glob("adhesion/*.png"))
        refusal = run([command, "run", "adhesion.toml", "--output", "again"], cwd=tmp_path, status=1).stderr
        assert "parsat doctor" in refusal
        assert "Traceback" not in refusal
