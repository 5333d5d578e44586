"""The bar on a real terminal."""

import os
import sys

from parsat.timeloop.progress import Progress


def test_the_bar_shows_on_a_terminal_that_reports_no_size(monkeypatch):
    screen, terminal = os.openpty()
    monkeypatch.setenv("PARSAT_PROGRESS", "bar")
    with os.fdopen(screen, "rb", 0) as shown, os.fdopen(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        progress = Progress(shown=True)
        progress.begin(0, 0, 1)
        progress.end()
        print("end", file=stream, flush=True)
        assert b"0%|" in shown.read(4096)
