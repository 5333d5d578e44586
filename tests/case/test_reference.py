"""The files and commands of docs/case-files.md do what the page says."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import parsat
from parsat.case.keys import KEYS
from parsat.cli import execute

PAGE = (Path(__file__).parents[2] / "docs" / "case-files.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("table", [table for table, keys in KEYS.items() if keys])
def test_every_key_is_listed(table):
    section = PAGE.partition(f"## `[{table}]`")[2].partition("\n## ")[0]
    assert set(re.findall(r"\w+", " ".join(re.findall(r"^\| (`[^|]*)", section, re.MULTILINE)))) == set(KEYS[table])


def test_the_page_runs_from_top_to_bottom(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, text in re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL):
        if language == "toml":
            Path(re.search(r"\w+\.toml", text)[0]).write_text(text, encoding="utf-8")
        elif language == "sh":
            assert execute(shlex.split(text.replace("\\\n", ""))[1:]) == 0
        else:
            exec(text, {})
    well, finer, settled, channel = map(parsat.load, ("well", "finer", "settled", "channel"))

    assert well.times.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert (np.asarray(finer[0])[0] == np.kron(well[-1]["rho"][...], np.ones((2, 2)))).all()

    # At rest, xi is the same in every cell that is neither empty nor full.
    rho, (x, y) = settled[-1]["rho"][...], np.meshgrid(*settled.coordinates.values())
    free = (rho > 1e-3) & (rho < 0.9)
    assert settled.status == "settled"
    assert np.ptp(np.log(rho[free]) / 20 + (x**2 + y**2)[free] / 2) < 1e-3

    mass, entered, reacted = (channel.diagnostics[name] for name in ("mass", "entered", "reacted"))
    assert channel.simulation["order"] == 2
    assert np.count_nonzero(~channel.mask[...]) == 16
    assert entered[-1, 0] > 0 > entered[-1, 1]
    assert reacted[-1, 1] == pytest.approx(-reacted[-1, 0])
    assert mass[-1] == pytest.approx(mass[0] + entered[-1] + reacted[-1])
