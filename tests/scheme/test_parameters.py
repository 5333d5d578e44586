"""The residual's slope by a parameter, against a central difference of two whole problems."""

import numpy as np
import pytest

from parsat import Grid, Model
from parsat.runtime.parallel import MPI
from parsat.scheme.parameters import Parameter
from parsat.scheme.problem import Problem
from parsat.scheme.system import System

VALUES = {"a": 0.7, "D": 0.3, "n": 2, "V": 0.4, "f": 0.2, "held": 0.3, "out": 0.6, "top": 1.5, "w": 0.3, "kappa": 0.01}
MODEL = Model(
    entropy="a * rho^2",
    diffusion="D",
    potential="V * x^2 + c",
    source="f * sin(3 * x) + twice * rho * s + (rho - 1)^n / 9",
    saturation="1 - sigma / top",
    gradient="kappa",
    fields={"c": {"kernel": "gaussian(w)", "of": "rho^2 * D"}, "s": {"kernel": "gaussian(0.2)", "of": "c * a"}},
    parameters=VALUES | {"twice": "2 * a"},
)
WALLS = {"x_min": {"value": "held"}, "x_max": {"outflux": "out * rho"}}
LOCAL = ["a", "D", "out"]


def placed(problem, columns):
    system = System(problem, problem.grid.whole)
    stage = system.stage(0.0, 0.1, system.load(columns / 2), [1.0] * columns.shape[1])
    return system, stage, system.complete(stage, system.load(columns))


def slopes(model, name, columns_of, walls=None, below=1e-5, above=1e-5):
    """Return the generated slope, the difference, and the number of further problems that the first took."""
    grid, made = Grid(x=(0, 1), cells=24), []
    columns = columns_of(grid.axes[0].centres[grid.box[0], None])

    def problem_of(model):
        made.append(model)
        return Problem(model, grid, False, walls, 1)

    system, stage, u = placed(problem_of(model), columns)
    parameter = Parameter(system, name, problem_of)
    rows, count = parameter.slope(stage, u), len(made) - 1
    if system.form.gradient:  # Let mu follow, as it does in the difference.
        change = np.zeros(u.shape)
        change[system.form.mu] = -system.patch.spread(system.patch.owned(rows[columns.shape[1] :]))
        rows += system.tangent(stage, u, {"u": change})
    found, ends = system.patch.owned(rows[: columns.shape[1]]), []
    for shift in (-below, above):
        other, *at = placed(problem_of(model.with_parameters(**{name: model.parameters[name] + shift})), columns)
        ends.append(other.patch.owned(other.residual(*at)))
        other.destroy()
    parameter.destroy()
    system.destroy()
    return found, (ends[1] - ends[0]) / (below + above), count


@pytest.mark.parametrize("name", [name for name in VALUES if name != "n"])
def test_wherever_the_parameter_appears(name):
    """The slope by n has no value, since its base is negative. That must not spoil the others."""
    found, expected, problems = slopes(MODEL, name, lambda x: 0.5 + 0.2 * np.sin(5 * x), WALLS, 1e-6, 1e-6)
    size = MPI.COMM_WORLD.allreduce(np.abs(expected).max(), max)
    assert size > 1e-3
    np.testing.assert_allclose(found, expected, atol=2e-6 * size + 1e-6)
    assert problems == (name not in LOCAL)


def test_a_slope_that_is_only_a_limit():
    model = Model(source="c^n", fields={"c": {"source": "rho - c"}}, parameters={"n": 2})
    found, expected, _ = slopes(model, "n", lambda x: np.hstack([x, np.maximum(x - 0.5, 0)]))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_parameter_at_the_end_of_its_range():
    model, walls = Model(diffusion=1, saturation="1 - sigma", parameters={"b": 1}), {"x_min": {"value": "b"}}
    found, expected, _ = slopes(model, "b", lambda x: x / 2, walls, above=0)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["a", "w", "held", "kappa"])
def test_on_several_ranks(name):
    test_wherever_the_parameter_appears(name)
