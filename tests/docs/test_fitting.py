"""docs/fitting.md runs, and prints what it shows."""

import re
import shlex
from pathlib import Path

import pytest
from support.pages import blocks, read

import parsat
from parsat.cli import execute

PAGE, NUMBER = "docs/fitting.md", r"-?\d+\.?\d*"


def test_the_page_runs_from_top_to_bottom(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("parsat.runtime.launcher.cores", lambda: 1)
    Path("scratch.toml").write_text(blocks(PAGE, "toml")[0])
    (making, *others), names = blocks(PAGE, "python"), {}
    exec(making, names)
    for line in blocks(PAGE, "sh")[0].splitlines():
        execute(shlex.split(line)[1:])
    report, shown = Path("scratch-fit/report.txt").read_text(), blocks(PAGE, "text")[0]
    assert report in capsys.readouterr().out
    assert re.sub(NUMBER, "", report).split() == re.sub(NUMBER, "", shown).split()
    found, expected = (list(map(float, re.findall(NUMBER, text))) for text in (report, shown))
    assert found == pytest.approx(expected, rel=2e-3)
    assert all(f"`{path.name}`" in read(PAGE) for path in Path("scratch-fit").iterdir())

    exec("".join(others), names)
    assert parsat.load("best").model["parameters"] == pytest.approx(names["plain"].best | {"K": 1700})
    assert all(f"| `{name}" in read(PAGE) for name in dir(names["plain"]) if name[0] != "_")
