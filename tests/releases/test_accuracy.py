"""At the default tolerance, the examples are no less accurate in time than they were in release 0.1.0."""

from importlib.resources import files

import pytest

from parsat.case import read_case

# The setting that makes it small, the last time, and that release's worst error at the three times below.
EXAMPLES = {
    "adhesion": ("cells=32", 45, 7.4e-4),
    "crowd": ("cells=[25,15]", 30, 7.2e-3),
    "freeze-in-place": ("cells=128", 30, 1.7e-3),
    "keller-segel": ("cells=24", 1, 3.1e-3),
    "porous-medium": ("cells=256", 2, 8.2e-4),
    "sorting-3d": ("cells=10", 2.4, 2.0e-3),
    "spinodal": ("L=24", 300, 1.0e-2),
    "tissue-growth": ("cells=24", 10, 7.6e-3),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example(name):
    change, until, error = EXAMPLES[name]
    case = read_case(files("parsat") / "examples" / f"{name}.toml", [change, "output=none"])
    plain, exact = case.simulation(), case.simulation()
    for time in [plain.time + part * (until - plain.time) for part in (0.03, 0.2, 1)]:
        plain.run(time, quiet=True)
        exact.run(time, tolerance=3e-6, quiet=True)
        assert abs(plain.gather() - exact.gather()).sum() < error * exact.gather().sum()
