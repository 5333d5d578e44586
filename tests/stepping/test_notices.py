"""What a run says about itself, once: a halved step, an unresolved spike, and a density that is held at 0."""

from pathlib import Path

import numpy as np
import pytest
from support.known import run_checked

import parsat
from parsat import Grid, Model, Simulation
from parsat.case import read_case
from parsat.cli import execute
from parsat.errors import Collapse


def test_a_fixed_step_with_no_solution_is_halved_with_one_notice(capfd):
    """rho - old = dt rho^2 has a root only for dt old <= 1/4. So the steps are taken in ever shorter parts."""
    simulation = Simulation(Model(source="rho^2"), Grid(x=(0, 1), cells=2), 1)
    simulation.run(0.6, dt=0.3, quiet=True)
    expected = 1
    for dt in (0.15, 0.15, 0.15, 0.075, 0.0375, 0.0375):
        expected = (1 - np.sqrt(1 - 4 * dt * expected)) / (2 * dt)
    np.testing.assert_allclose(simulation.gather(), expected, rtol=1e-8)
    assert simulation.evolution.steps == 2
    assert capfd.readouterr().out.count("halved") == 1


@pytest.mark.slow
def test_a_hard_fixed_step_does_not_end_a_run():
    model = Model(
        ["a", "b"],
        "0.3 * (sigma^2 / 2 + 0.01 * (a * log(a) + b * log(b)))",
        interaction=[["3 * r^2 / 2", "r^2 / 2"], ["r^2 / 2", "3 * r^2 / 2"]],
        saturation="1 - sigma",
    )
    start = [f"0.225 + 0.0225 * noise({seed})" for seed in (0, 1)]
    simulation = Simulation(model, Grid(x=(-1, 1), y=(-1, 1), cells=40), start, order=2)
    run_checked(simulation, 8, 0.2)
    assert simulation.evolution.steps == 40


def attracting(entropy, unit):
    model = Model(entropy=entropy, interaction="-newtonian() / L^2", parameters={"L": unit})
    grid = Grid(x=(-2 * unit, 2 * unit), y=(-2 * unit, 2 * unit), cells=24)
    simulation = Simulation(model, grid, "exp(-4 * (r / L)^2)")
    simulation.run(20 * unit**2, quiet=True)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_only_a_model_that_can_collapse_is_said_to(unit, capfd):
    attracting("rho^2 / 200", unit)
    assert capfd.readouterr().out.count("unresolved") == 1
    with pytest.raises(Collapse):
        attracting("rho * log(rho) / 200", unit)


@pytest.mark.parametrize(
    ("command", "mobility", "start", "count"),
    [("check", 1, 0, 1), ("run", 1, 0, 1), ("run", 1, 0.01, 1), ("run", 1, 2, 0), ("run", "rho", 0, 0)],
)
def test_a_mobility_that_moves_vacuum_is_named_once_the_rule_holds_it(command, mobility, start, count, tmp_path, capfd):
    (tmp_path / "case.toml").write_text(
        f'model = {{ entropy = "rho^2 / 2", potential = "x", mobility = "{mobility}" }}\n'
        f'grid = {{ x = [0, 1], cells = 16 }}\ninitial = {{ rho = "{start} + (x < 0.25)" }}\n'
        f"run = {{ until = 1, dt = 0.1, output = '{tmp_path / 'run'}' }}\n"
    )
    assert execute([command, str(tmp_path / "case.toml")]) == 0
    assert capfd.readouterr().out.count("mobility that vanishes") == count


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(Path(parsat.__file__).with_name("examples").glob("*.toml")), ids=lambda path: path.stem
)
def test_an_example_runs_to_its_end_without_a_warning(path, capfd):
    case = read_case(path, ["output=none", "every=none", "quiet=true"])
    case.simulation().run(**case.run_settings)
    assert capfd.readouterr().out == ""
