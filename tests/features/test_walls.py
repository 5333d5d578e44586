"""Open walls."""

import math

import numpy as np
import pytest
from support.known import known, run_checked

import parsat
from parsat import Grid, InputError, Model, Simulation, SolverError


def heat(walls, initial=1, grid=None, **settings):
    model = Model(entropy=known.BOLTZMANN, parameters={"D": 1})
    return Simulation(model, grid or Grid(x=(0, 1), cells=32), initial, walls=walls, **settings)


@pytest.mark.parametrize(("entry", "leave"), [(0.2, 0.6), (0.6, 0.3), (0.7, 0.8)], ids=["low", "high", "maximal"])
def test_the_three_phases_of_the_exclusion_process(entry, leave):
    assert known.exclusion(entry, leave, cells=200) == pytest.approx(known.exclusion_phase(entry, leave), abs=2e-3)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("low", [1, 0])
def test_heat_between_two_fixed_densities_tends_to_a_line(order, low):
    """A wall of density 0 absorbs, though the entropy's slope is infinite there."""

    def error(cells):
        simulation = heat(
            {"x_min": {"density": low}, "x_max": {"density": 2}}, 1, Grid((0, 1), cells=cells), order=order
        )
        run_checked(simulation, 50, 5, closed=False)
        return known.error(simulation, low + (2 - low) * known.centres(simulation)[0])

    coarse, fine = error(32), error(64)
    # The upwind flux is wrong by h / rho, which beside an absorbing wall adds up to h log(1 / h).
    assert fine < 0.02
    if low:
        assert math.log2(coarse / fine) > (1.8 if order == 2 else 0.9)
    else:
        assert math.log2(error(256) / error(512)) > 0.7


@pytest.mark.parametrize("wall", ["x_min", "x_max", "y_min", "y_max", "z_min", "z_max"])
def test_an_inflow_is_per_unit_area_at_the_walls_own_position_and_the_new_time(wall):
    sides = {"x": (1, 2), "y": (2, 4), "z": (3, 6)}
    simulation = heat({wall: {"outflux": "-x * y * z * t"}}, grid=Grid(**sides, cells=(4, 3, 5)))
    before = simulation.mass()
    simulation.step(0.5)
    ends = sides.pop(wall[0])
    integral = ends[wall.endswith("max")] * math.prod((high**2 - low**2) / 2 for low, high in sides.values())
    assert simulation.mass() - before == pytest.approx(0.5 * 0.5 * integral, rel=1e-12)


def test_an_outflux_of_the_density_beside_the_wall_gives_the_robin_solution():
    simulation = heat({"x_min": {"outflux": -1}, "x_max": {"outflux": "2 * rho"}}, 0, Grid((0, 1), cells=128), order=2)
    run_checked(simulation, 100, 10, closed=False)
    assert known.error(simulation, 1.5 - known.centres(simulation)[0]) < 0.005


@pytest.mark.parametrize("job", ["serial", pytest.param("parallel", marks=pytest.mark.mpi)])
@pytest.mark.parametrize(("scheme", "dt"), [("implicit", 0.1), ("split", 0.1), ("explicit", 0.002)])
def test_the_balance_closes_where_walls_meet_and_a_mask_covers_part_of_one(job, mpi_tmp_path, scheme, dt):
    model = Model(entropy="rho^2 / 2", potential="-x", saturation="1 - sigma", source="-rho / 2")
    grid = Grid(x=(0, 1), y=(0, 1), cells=(10, 8), mask="x + y < 1.6")
    walls = {"x_min": {"density": "y"}, "y_min": {"density": 0.3}, "x_max": {"outflux": "rho"}}
    simulation = Simulation(model, grid, 0, scheme=scheme, walls=walls)
    final = run_checked(simulation, 10 * dt, dt, closed=False, output=mpi_tmp_path / "run")
    rows = parsat.load(mpi_tmp_path / "run").diagnostics
    np.testing.assert_allclose(rows["mass"], rows["entered"] + rows["reacted"], rtol=1e-12)
    assert rows["mass"][-1, 0] == pytest.approx(final.sum() / 80, rel=1e-13)
    at = rows["mass"][: -1 if scheme == "explicit" else None][-10:]
    assert rows["reacted"][-1, 0] == pytest.approx(-dt * at.sum() / 2, rel=1e-9)


def test_a_room_empties_under_error_control_and_the_run_ends():
    simulation = heat({"x_max": {"outflux": "rho"}})
    assert run_checked(simulation, 1000, closed=False, tolerance=1e-3).max() < 1e-9


@pytest.mark.parametrize(("outflux", "statement"), [(2, "make rho negative"), (-2, "raise the total above the bound")])
def test_an_outflux_that_breaks_a_bound_is_refused(outflux, statement):
    model = Model(entropy="rho^2", saturation="1 - sigma", parameters={"q": outflux})
    simulation = Simulation(model, Grid(x=(0, 1), cells=8), 0.5, walls={"x_max": {"outflux": "q"}})
    with pytest.raises(SolverError, match=f"the outflux would {statement}"):
        simulation.run(1, dt=0.1, quiet=True)
    assert simulation.mass() == pytest.approx(0.5 - outflux * simulation.time)


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        ({"xmin": {"density": 1}}, "x_min"),
        ({"y_min": {"density": 1}}, "y is periodic"),
        ({"z_max": {"density": 1}}, "not a wall of this grid"),
        ({"x_min": 1}, "a density, a value or an outflux"),
        ({"x_min": {"density": 1, "outflux": 1}}, "both density and outflux"),
        ({"x_min": {"influx": 1}}, "outflux"),
        ({"x_min": {"density": "y - 1"}}, "at least 0"),
        ({"x_min": {"density": "rho"}}, "rho"),
        ({"x_min": {"density": {"eta": 1}}}, "eta"),
        ({"x_min": {"outflux": "1 / x"}}, r"x_min\.outflux is not finite"),
    ],
)
def test_a_wrong_wall_is_refused_before_any_step(walls, message):
    with pytest.raises(InputError, match=message):
        heat(walls, grid=Grid(x=(0, 1), y=(0, 1), cells=4, periodic="y"))
