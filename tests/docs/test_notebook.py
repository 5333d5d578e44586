"""The shipped notebook runs in a real kernel, which shows pictures, an equation, a bar and short errors."""

import base64
import io
import os
import re

import pytest
from PIL import Image
from support import launch

nbclient = pytest.importorskip("nbclient", reason="Jupyter is not installed. `make test` installs it.")
nbformat = pytest.importorskip("nbformat")

MISHAPS = [
    "simulation.run(until=60, output='sorting', overwrite=True)",
    "simulation.run(until=99, dt=1, wall_time=1e-9)",
    "import signal\nsimulation.run(until=99, dt=1, callback=lambda _: signal.raise_signal(signal.SIGINT))",
]


def test_the_notebook_runs(tmp_path):
    book = nbformat.read(launch.ROOT / "docs/sorting.ipynb", as_version=4)
    book.cells += [nbformat.v4.new_code_cell(source) for source in MISHAPS]
    home = {name: os.fspath(tmp_path) for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR")}
    client = nbclient.NotebookClient(book, timeout=200, allow_errors=True)
    client.execute(cwd=os.fspath(tmp_path), env=launch.environment(**home))
    model, start, run, pictures, movie, mixed, *mishaps = (cell.outputs for cell in book.cells if "outputs" in cell)

    def printed(outputs):
        assert {output.name for output in outputs if "name" in output} <= {"stdout"}
        return "".join(output.get("text", "") for output in outputs)

    def images(outputs):
        found = re.findall(r'<img src="data:[^,]*,([^"]*)', outputs[-1].data["text/html"])
        return [Image.open(io.BytesIO(base64.b64decode(data))) for data in found]

    assert r"\partial_t a &= \nabla \cdot" in model[-1].data["text/latex"]
    assert [image.format for image in images(start) + images(pictures)] == ["PNG"] * 4
    assert [image.n_frames for image in images(movie)] == [7]
    assert re.search(r"\r *\d+%\|.*Finished at t = 60", printed(run), re.DOTALL)
    first, _, last = map(int, re.findall(r"(\d+)% mixed", printed(mixed)))
    assert first > 80
    assert last < 5
    for outputs, name in zip(mishaps, ("InputError", "Stopped", "Interrupted"), strict=True):
        (error,) = [output for output in outputs if output.output_type == "error"]
        assert error.ename == name
        assert len("\n".join(error.traceback).strip().splitlines()) <= 3
        assert "To exit" not in printed(outputs)
