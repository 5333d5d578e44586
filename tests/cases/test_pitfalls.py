"""Inputs that break other solvers. Frame times and restarts are in tests/timeloop."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import launch
from support.known import known, run_checked

import parsat
from parsat import Grid, InputError, Model, Simulation
from parsat.runtime.parallel import MPI

ANY_RANKS = pytest.mark.parametrize("job", ["serial", pytest.param("parallel", marks=pytest.mark.mpi)])


def heat(**terms):
    return Model(entropy=known.BOLTZMANN, parameters={"D": 1}, **terms)


def direct_sum(simulation, kernel):
    x, y = (values.ravel() for values in known.centres(simulation))
    weights = kernel(x[:, None] - x, y[:, None] - y) * simulation.grid.cell_volume
    return (weights @ simulation.gather().ravel()).reshape(simulation.grid.shape)


def test_mass_does_not_creep():
    simulation = Simulation(Model(entropy="rho^2"), Grid(x=(-1, 1), cells=200), "abs(x) < 1/4")
    final = run_checked(simulation, 10, 0.05)
    assert final.sum() / 100 == pytest.approx(0.5, rel=1e-13)
    np.testing.assert_allclose(final, 0.25, rtol=1e-12)


@ANY_RANKS
@pytest.mark.parametrize("dimension", [1, 2])
def test_the_kernel_does_not_wrap_round_a_wall(job, dimension):
    beside = " * ".join(f"({axis} > 0.75)" for axis in "xy"[:dimension]) + f" * {4**dimension}"
    simulation = Simulation(Model(interaction="r^2/2"), known.box(-1, 1, 32, dimension), beside)
    (rho,), expected = simulation.gather(), 0
    assert simulation.mass() == pytest.approx(1)
    for x in known.centres(simulation):
        mean = np.average(x, weights=rho)
        expected += ((x - mean) ** 2 + np.average((x - mean) ** 2, weights=rho)) / 2
    np.testing.assert_allclose(simulation.gather_xi()[0], expected, atol=1e-13)


@ANY_RANKS
@pytest.mark.parametrize("cells", [(37, 22), (3, 64), (64, 3)], ids=["unequal", "3 columns", "3 rows"])
def test_the_convolution_keeps_its_axes_and_no_idle_rank_hangs(job, cells):
    def simulation(comm=None):
        grid = Grid(x=(-1, 2), y=(0, 1), cells=cells, comm=comm)
        return Simulation(Model(interaction="exp(-x^2 - 4*y^2)"), grid, "1 + noise(3)")

    shared = simulation()
    expected = direct_sum(shared, lambda x, y: np.exp(-(x**2) - 4 * y**2))
    np.testing.assert_allclose(shared.gather_xi()[0], expected, rtol=1e-12)
    alone = simulation(MPI.COMM_SELF)
    np.testing.assert_allclose(run_checked(shared, 0.2, 0.1), run_checked(alone, 0.2, 0.1), atol=1e-8)


@pytest.mark.mpi
def test_three_cells_give_the_right_answer_or_the_most_ranks():
    def solve(comm=None):
        grid = Grid(x=(0, 1), cells=3, comm=comm)
        return run_checked(Simulation(Model(interaction="r^2/2"), grid, "1 + x"), 0.2, 0.1)

    if MPI.COMM_WORLD.size > 3:
        with pytest.raises(InputError, match="at most 3 ranks"):
            solve()
    else:
        np.testing.assert_allclose(solve(), solve(MPI.COMM_SELF), atol=1e-8)


@ANY_RANKS
def test_periodic_on_one_axis_only(job):
    """The mode has no flux through the x walls, and passes through the ends of y."""

    def simulation(comm=None):
        grid = Grid(x=(0, "pi"), y=(0, "2*pi"), cells=(48, 52), periodic="y", comm=comm)
        return Simulation(heat(), grid, "1 + cos(x) * sin(y) / 10")

    shared = simulation()
    final, (x, y) = run_checked(shared, 0.5, 0.1), known.centres(shared)
    np.testing.assert_allclose(final[0], 1 + np.cos(x) * np.sin(y) / 10 / 1.2**5, atol=3e-4)
    np.testing.assert_allclose(final, run_checked(simulation(MPI.COMM_SELF), 0.5, 0.1), atol=1e-8)


def noisy(comm=None):
    return Simulation(heat(), Grid(x=(0, 1), y=(0, 1), cells=(13, 11), comm=comm), "1 + noise(7)")


@pytest.mark.mpi
def test_noise_does_not_depend_on_the_rank_count(mpi_tmp_path):
    noisy().run(0, output=mpi_tmp_path / "run", quiet=True)
    first = np.asarray(parsat.load(mpi_tmp_path / "run")[0])
    assert first.std() > 0.5
    assert np.array_equal(first, noisy(MPI.COMM_SELF).gather())


def test_five_ranks_have_the_same_noise_and_all_end_when_one_has_nan(tmp_path):
    script = """
        import numpy as np
        from parsat import Grid, Model, Simulation
        grid = Grid(x=(0, 1), y=(0, 1), cells=(13, 11))
        Simulation(Model(), grid, "1 + noise(7)").run(0, output="noise", quiet=True)
        Simulation(Model(), grid, lambda x, y: np.where((x > 0.95) & (y > 0.95), np.nan, 1)).run(1, output="nan")
    """
    result = launch.run(launch.python(script), 5, status=2, cwd=tmp_path)
    assert np.array_equal(np.asarray(parsat.load(tmp_path / "noise")[0]), noisy().gather())
    assert result.stderr.count("x = 0.961538") == 1
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "nan").exists()


@pytest.mark.parametrize("order", [1, 2])
def test_the_energy_is_finite_in_vacuum_and_an_empty_species_stays_empty(order):
    model = Model(species=["a", "b"], entropy="a * (log(a) - 1) + b * (log(b) - 1)")
    simulation = Simulation(model, Grid(x=(-1, 1), cells=64), {"a": "x < 0"}, order=order)
    assert simulation.energy() == pytest.approx(-1, abs=1e-14)
    a, b = run_checked(simulation, 3, 0.1)
    assert not b.any()
    np.testing.assert_allclose(a, 0.5, atol=2e-3)


def test_a_sink_makes_nothing_negative():
    def remaining(dt, until=1):
        simulation = Simulation(heat(source="-rho / (rho + 0.001)"), Grid(x=(0, 1), cells=4), 1)
        return run_checked(simulation, until, dt, closed=False).mean()

    def backward_euler(steps):
        rho = 1
        for _ in range(steps):
            rho = brentq(lambda new, old=rho: new - old + new / (new + 0.001) / steps, 0, 1, xtol=1e-15)
        return rho

    assert remaining(0.1, until=3) < 1e-30
    assert remaining(0.1) == pytest.approx(backward_euler(10), rel=1e-6)
    assert remaining(0.002) == pytest.approx(0.00525, rel=0.03)


@ANY_RANKS
def test_one_way_attraction_keeps_mass_and_bounds_and_claims_no_decay(job):
    kernels = [[0, "-gaussian(0.3)"], ["gaussian(0.3)", 0]]
    model = Model(species=["a", "b"], entropy="sigma^2 / 20", interaction=kernels, saturation="1 - sigma")
    initial = {"a": "0.9 * (abs(x + 0.3) < 0.3)", "b": "0.9 * (abs(x - 0.3) < 0.3)"}
    simulation = Simulation(model, Grid(x=(-1, 1), cells=40, periodic="x"), initial)
    lacking = {name: reason for name, reason in simulation.guarantees().items() if reason}
    assert list(lacking) == ["the energy falls"]
    assert "one-way" in lacking["the energy falls"]
    before = simulation.gather()
    assert abs(run_checked(simulation, 2, 0.1, dissipative=False) - before).max() > 0.5
