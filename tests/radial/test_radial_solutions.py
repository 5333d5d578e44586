"""Radial grids against exact solutions."""

import numpy as np
import pytest

from parsat import Grid, InputError, Model, Simulation
from parsat.runtime.parallel import PETSc

pytestmark = pytest.mark.mpi
BALL = {2: np.pi, 3: 4 * np.pi / 3}


def volumes(grid):
    (axis,) = grid.axes
    return BALL[grid.dimension] * np.diff(np.linspace(axis.low, axis.high, axis.cells + 1) ** grid.dimension)


def error(simulation, exact, name="rho"):
    grid = simulation.grid
    wanted = exact(grid.axes[0].centres)
    return np.abs(simulation.gather(name) - wanted) @ volumes(grid) / (np.abs(wanted) @ volumes(grid))


@pytest.mark.parametrize(
    ("dimension", "order", "most", "gain"), [(2, 1, 2e-2, 1.7), (3, 1, 3e-2, 1.7), (3, 2, 2e-3, 2.5)]
)
def test_barenblatt(dimension, order, most, gain):
    def exact(r, t):
        return np.maximum(1 - r**2 / (4 * (dimension + 2) * t ** (2 / (dimension + 2))), 0) / t ** (
            dimension / (dimension + 2)
        )

    errors = []
    for cells in (50, 100):
        grid = Grid(r=(0, 8), dimension=dimension, cells=cells)
        simulation = Simulation(Model(entropy="rho^2"), grid, lambda r: exact(r, 1), order=order)
        mass, energies = simulation.gather("rho") @ volumes(grid), []
        simulation.run(3, tolerance=1e-5, quiet=True, callback=lambda s, found=energies: found.append(s.energy()))
        errors.append(error(simulation, lambda r: exact(r, 4)))
        assert simulation.mass() == pytest.approx([mass], rel=1e-12)
        assert simulation.energy() == pytest.approx(simulation.gather("rho") ** 2 @ volumes(grid), rel=1e-12)
        assert (np.diff(energies) < 0).all()
    assert errors[1] < min(most, errors[0] / gain)


def test_diffusion_from_a_ball_through_its_wall():
    n, errors = np.arange(1, 50)[:, None], []
    decay = np.exp(-((n * np.pi) ** 2) * 0.05)
    for cells in (30, 60):
        grid = Grid(r=(0, 1), dimension=3, cells=cells)
        simulation = Simulation(Model(diffusion=1), grid, 1, walls={"r_max": {"value": 0}})
        simulation.run(0.05, tolerance=1e-7, quiet=True)
        errors.append(error(simulation, lambda r: (-2 * (-1.0) ** n * np.sinc(n * r) * decay).sum(axis=0)))
    assert errors[1] < min(4e-4, errors[0] / 3.7)
    assert simulation.mass() == pytest.approx([8 / np.pi * (decay / n**2).sum()], rel=5e-4)


def test_a_ring_between_an_inflow_and_a_held_wall():
    grid, walls = Grid(r=(1, 3), dimension=2, cells=80), {"r_min": {"outflux": "-2 * r"}, "r_max": {"value": "r / 3"}}
    simulation = Simulation(Model(diffusion=1), grid, 1, walls=walls)
    simulation.steady_state(quiet=True)
    assert error(simulation, lambda r: 1 + 2 * np.log(3 / r)) < 1e-4


def test_a_drift_and_an_instant_field_within_a_mask():
    fields = {"c": {"diffusion": 1, "source": "6 * (r > 0) - 10 * r^2", "instant": True}}
    grid = Grid(r=(0, 2), dimension=3, cells=200, mask="r < 1")
    simulation = Simulation(Model(diffusion=1, drift="-2 * r", fields=fields), grid, 1)
    simulation.steady_state(quiet=True)
    r, weights = grid.axes[0].centres[:100], volumes(grid)[:100]
    boltzmann, c = np.exp(-(r**2)), r**4 / 2 - r**2
    assert simulation.gather("rho")[:100] == pytest.approx(boltzmann * BALL[3] / (boltzmann @ weights), rel=1e-5)
    assert simulation.gather("c")[:100] == pytest.approx(c - np.average(c, weights=weights), abs=2e-4)


@pytest.mark.parametrize(("dimension", "root"), [(2, 3.8317060), (3, 4.4934095)])
def test_the_slowest_mode_is_bessels(dimension, root):
    simulation = Simulation(Model(diffusion=1), Grid(r=(0, 1), dimension=dimension, cells=100), 1)
    assert simulation.stability()[0].real == pytest.approx(-(root**2), rel=5e-4)


def test_rings_branch_off_where_bessels_mode_starts_to_grow():
    fields = {"c": {"diffusion": 1, "source": "rho - c", "instant": True}}
    model = Model(diffusion=1, potential="-a * c", fields=fields, parameters={"a": 10})
    flat = Simulation(model, Grid(r=(0, 1), dimension=2, cells=50), 1).branch("a", to=17, step=0.3)
    (point,) = flat.points
    assert (point.kind, point.value) == ("branch", pytest.approx(1 + 3.8317060**2, rel=1e-3))
    last = flat.switch(point, to=16, step=0.2).simulation(-1)
    assert np.ptp(last.gather("rho")) > 0.01
    assert last.mass() == pytest.approx([np.pi], rel=1e-10)


@pytest.mark.parametrize("sampling", ["centre", "average"])
def test_converge_finds_the_true_error(sampling):
    model, grid = Model(diffusion=1), Grid(r=(0, 6), dimension=3, cells=40)
    result = Simulation(model, grid, "gaussian(0.5)", sampling=sampling).converge(0.2)
    exact = Simulation(model, grid, "gaussian(sqrt(0.65))", sampling=sampling).gather("rho")
    assert result.space == pytest.approx(error(result.simulation, lambda r: exact), rel=0.05)
    assert result.order == pytest.approx(2, abs=0.05)


def test_multigrid_needs_as_few_iterations_as_on_a_line():
    model, counts = Model(diffusion=1), []
    PETSc.Options()["pc_type"] = "mg"
    try:
        for grid in (Grid(x=(0, 1), cells=2000), Grid(r=(0, 1), dimension=3, cells=2000)):
            simulation = Simulation(model, grid, "1 + exp(-9 * r^2)")
            simulation.run(0.2, dt=0.1, quiet=True)
            counts.append(simulation.evolution.problem.clock.counts["krylov"])
    finally:
        del PETSc.Options()["pc_type"]
    assert counts[1] < 1.5 * counts[0]


@pytest.mark.parametrize("dimension", [2, 3])
def test_averages_have_the_exact_mass(dimension):
    grid = Grid(r=(0, 1), dimension=dimension, cells=9)
    simulation = Simulation(Model(diffusion=1), grid, "r^3", sampling="average")
    mass = BALL[dimension] * dimension / (dimension + 3)
    assert [*simulation.mass(), simulation.measure("integral(rho)")] == pytest.approx([mass, mass], rel=1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"r": (0, 1)}, "needs dimension = 2"),
        ({"r": (0, 1), "dimension": 1}, "needs dimension = 2"),
        ({"r": (-1, 1), "dimension": 2}, "starts below 0"),
        ({"r": (0, 1), "x": (0, 1), "dimension": 2}, "r alone"),
        ({"r": (0, 1), "periodic": "r", "dimension": 2}, "not periodic"),
        ({"x": (0, 1), "dimension": 2}, "is for a radial grid"),
    ],
)
def test_a_wrong_grid_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Grid(**arguments, cells=8)


@pytest.mark.parametrize(
    ("terms", "settings", "message"),
    [
        ({"potential": "x"}, {}, "uses x, but the grid is radial"),
        ({"source": "y * rho"}, {}, "uses y, but the grid is radial"),
        ({}, {"initial": "1 + x"}, "uses x, but the grid is radial"),
        ({"drift": [1, 0]}, {}, "the speed outwards"),
        ({}, {"walls": {"r_min": {"value": 1}}}, "the centre and no wall"),
        ({}, {"walls": {"x_max": {"value": 1}}}, "r_max"),
    ],
)
def test_what_has_no_radial_symmetry_is_refused(terms, settings, message):
    with pytest.raises(InputError, match=message):
        Simulation(Model(diffusion=1, **terms), Grid(r=(0, 1), dimension=2, cells=8), **{"initial": 1} | settings)
