"""docs/formulas.md says what the code does."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

from parsat import Model
from parsat.formula import builder
from parsat.formula.evaluation import evaluate
from parsat.formula.functions import FUNCTIONS
from parsat.formula.kernels import KERNELS

PAGE = (Path(__file__).parents[2] / "docs" / "formulas.md").read_text(encoding="utf-8")


def table(heading):
    """Return the rows below the header that starts with this cell."""
    lines = re.search(rf"^\| {heading} \|.*\n.*\n((?:\|.*\n)+)", PAGE, re.MULTILINE)[1].splitlines()
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]


def test_the_code_runs():
    (code,) = re.findall("```python\n(.*?)```", PAGE, re.DOTALL)
    scope = {}
    exec(code, scope)
    assert scope["model"].bound == pytest.approx(0.2 * math.pi)


def test_the_examples_of_operators_have_their_values():
    for _, example, value, _ in table("operators"):
        assert evaluate(Model().of_position(example, "f"), {}, x=2) == float(value)


def test_every_function_is_listed():
    listed = {name for row in table("functions") for name in re.findall(r"\w+", row[0])} - {"or"}
    assert listed == {name for name in FUNCTIONS if not name.startswith("arc")}


def test_every_kernel_is_its_formula():
    rows = table("kernel")
    assert {row[0].partition("(")[0] for row in rows} == set(KERNELS)
    model = Model(parameters={"s": 0.7, "l": 0.4, "R": 1.1, "a": 3, "b": 2})
    for call, *formulas, _ in rows:
        for dimension, formula in enumerate(formulas, start=1):
            difference = model.of_position(f"{call} - ({formula.replace('the same', formulas[0])})", "f")
            assert abs(evaluate(difference, model.values, r=np.arange(1, 9) / 4, dimension=dimension)).max() < 1e-14


def test_the_saturations_have_their_bounds():
    for psi, bound in table("saturation"):
        assert Model(saturation=psi).bound == float(bound.replace("none", "inf"))


def test_the_limits_are_those_in_force():
    limits = [builder.MAX_LENGTH, builder.MAX_DEPTH, builder.MAX_POWER, builder.MAX_FACTORS, builder.MAX_SIZE]
    assert [limit for _, limit in table("what")] == [f"{limit:,}" for limit in limits]
