"""`parsat example` hands out the packaged cases, and spares a user's edits."""

from pathlib import Path

import pytest
from support.launch import ROOT

from parsat import InputError, ParsatError

PACKAGED = {path.stem: path.read_text() for path in (ROOT / "parsat" / "examples").glob("*.toml")}


def test_every_example_is_listed_and_written(command):
    listing = command("example")
    assert {"adhesion", "freeze-in-place", "porous-medium", "keller-segel", "sorting-3d"} <= set(PACKAGED)
    for name, text in PACKAGED.items():
        assert text.splitlines()[0].removeprefix("# ") in listing
        command("example", name)
        assert Path(f"{name}.toml").read_text() == command("example", name, "--output", "-") == text


def test_an_edited_file_is_replaced_only_when_asked(command):
    path = Path("my cases/é.toml")
    for _ in range(2):
        assert "parsat run 'my cases/é.toml'" in command("example", "Keller_Segel", "--output", path)
    path.write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        command("example", "adhesion", "--output", path)
    assert path.read_text() == "mine"
    command("example", "adhesion", "--output", path, "--overwrite")
    assert path.read_text() == PACKAGED["adhesion"]
    with pytest.raises(ParsatError, match="Cannot write"):
        command("example", "adhesion", "--output", path / "below a file.toml")


@pytest.mark.parametrize("name", ["porous", "porus-medium", "../examples/porous-medium"])
def test_an_unknown_example_gets_the_nearest_name(command, name):
    with pytest.raises(InputError, match="Did you mean porous-medium"):
        command("example", name)


def test_the_job_templates_are_written_all_or_none(command):
    command("example", "slurm")
    for path in (ROOT / "slurm").glob("*.*"):
        assert Path("slurm", path.name).read_text() == path.read_text()
    Path("slurm/scaling.sbatch").write_text("mine")
    Path("slurm/large-2d.sbatch").unlink()
    with pytest.raises(InputError, match="--overwrite"):
        command("example", "slurm")
    assert not Path("slurm/large-2d.sbatch").exists()
