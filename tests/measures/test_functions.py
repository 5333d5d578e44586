"""Each function of a measure against a known value or plain NumPy, on stored runs and on any number of ranks."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.runs import write_run

import parsat
from parsat import Grid, InputError, Model, Simulation
from parsat.runtime.parallel import MPI

MODEL = Model(source="k", parameters={"k": 2})
both = pytest.mark.parametrize("comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids="1n")


def state(initial, comm=MPI.COMM_SELF, **grid):
    return Simulation(MODEL, Grid(**grid, comm=comm), initial)


@both
def test_sums_and_extremes_leave_out_what_is_masked(comm):
    simulation = state("1 + x + y^2", comm, x=(0, 2), y=(0, 1), cells=(10, 8), mask="x + y < 2")
    x, y = np.meshgrid(*(axis.centres for axis in simulation.grid.axes))
    x, rho = x[x + y < 2], (1 + x + y**2)[x + y < 2]
    centre = np.average(x, weights=rho)
    for formula, expected in {
        "integral(k * sigma) + t": 2 * rho.sum() / 40,
        "mean(log(rho))": np.log(rho).mean(),
        "maximum(-rho)": -rho.min(),
        "minimum(rho)": rho.min(),
        "integral((x - integral(x * rho) / integral(rho))^2 * rho)": ((x - centre) ** 2 @ rho) / 40,
        "integral(1)": len(x) / 40,
    }.items():
        assert simulation.measure(formula) == pytest.approx(expected, rel=1e-13), formula
    assert math.isnan(simulation.measure("at(rho, 1.9, 0.9)"))
    assert math.isnan(simulation.measure("maximum(sqrt(x - 1))"))
    assert math.isnan(simulation.measure("clusters(sqrt(x - 1), 0)"))


@both
def test_interpolation_is_exact_for_a_multilinear_field(comm):
    simulation = state("5 + x * y + z", comm, x=(0, 2), y=(-1, 1), z=(0, 1), cells=(6, 5, 4))
    for x, y, z in np.random.default_rng(0).uniform((0.2, -0.8, 0.2), (1.8, 0.8, 0.8), (5, 3)):
        assert simulation.measure(f"at(rho, {x}, {y}, {z})") == pytest.approx(5 + x * y + z, rel=1e-13)
    for periodic, expected in [("", 0.125), ("x", 0.5)]:
        assert state("x", comm, x=(0, 1), cells=4, periodic=periodic).measure("at(rho, 0)") == expected


@both
def test_a_front_is_the_last_fall(comm):
    simulation = state("max(0, 1 - abs(x - 2), 2 - abs(x - 6.3))", comm, x=(0, 10), cells=40)
    assert simulation.measure("front(rho, 0.5)") == pytest.approx(7.8)
    assert simulation.measure("front(-rho, -0.5)") == pytest.approx(4.8)
    assert simulation.measure("at(rho, front(rho, 0.5) - 1)") == pytest.approx(1.5)
    assert math.isnan(simulation.measure("at(rho, front(rho, 3))"))
    assert state("x", comm, x=(0, 1), cells=4, periodic="x").measure("front(rho, 0.3125)") == pytest.approx(0.0625)


def flooded(cells, wraps):
    """Count the connected parts by a flood fill."""
    left, count = set(map(tuple, np.argwhere(cells))), 0
    while left:
        count, edge = count + 1, [left.pop()]
        for cell in edge:
            for axis, step in itertools.product(range(cells.ndim), (-1, 1)):
                index = (cell[axis] + step) % cells.shape[axis] if wraps[axis] else cell[axis] + step
                if (other := (*cell[:axis], index, *cell[axis + 1 :])) in left:
                    left.remove(other)
                    edge.append(other)
    return count


@both
@given(st.integers(0, 999), st.lists(st.booleans(), min_size=1, max_size=3), st.sampled_from([0.3, 0.5, 0.7, 1]))
def test_clusters_are_those_of_a_flood_fill(comm, seed, wraps, level):
    axes = "xyz"[: len(wraps)]
    periodic = "".join(itertools.compress(axes, wraps))
    simulation = state(f"(1 + noise({seed})) / 2", comm, **dict.fromkeys(axes, (0, 1)), cells=7, periodic=periodic)
    assert simulation.measure(f"clusters(rho, {level})") == flooded(simulation.gather("rho") > level, wraps[::-1])


@both
@pytest.mark.parametrize(
    ("ripple", "axes", "periodic", "expected"),
    [
        ("sin(2 * pi * x) + cos(6 * pi * x) / 2", "x", "x", 1),
        ("sin(2 * pi * x)", "x", "", 1),
        ("cos(5 * pi * x / 3)", "x", "", 1.2),
        ("cos(pi * x / 3)", "xy", "", 6),
        ("sin(2 * pi * (x + 4 * y / 3))", "xy", "xy", 0.6),
        ("cos(pi * x) * cos(4 * pi * z / 3)", "xyz", "z", 1.2),
        ("0.1", "xy", "", math.nan),
    ],
)
def test_the_wavelength_of_a_ripple(comm, ripple, axes, periodic, expected):
    simulation = state(f"3 + {ripple}", comm, **dict.fromkeys(axes, (0, 3)), cells=21, periodic=periodic)
    assert simulation.measure("wavelength(rho)") == pytest.approx(expected, nan_ok=True)


@both
def test_a_stored_run_has_the_measures_of_its_simulation(comm, request):
    folder = request.getfixturevalue("tmp_path" if comm is MPI.COMM_SELF else "mpi_tmp_path")
    food = np.random.default_rng(0).random((6, 9))
    model = Model(source="k", parameters={"k": 2}, data={"food": food})
    grid = Grid(x=(0, 3), y=(0, 1), cells=(9, 6), periodic="y", mask="x < 2.5 + y", comm=comm)
    named = {"fed": "integral(food * rho)", "rest": "fed / k + t", "n": "clusters(rho, 2)", "w": "wavelength(rho)"}
    simulation, seen = Simulation(model, grid, "1 + noise(1)", measures=named), []
    simulation.run(1, 0.5, folder, 0.5, callback=lambda s: seen.append([*map(s.measure, named)]), quiet=True)
    run = parsat.load(folder)
    assert run.measures == named
    np.testing.assert_allclose([run[1:].measure(name) for name in named], np.transpose(seen), rtol=1e-13)
    assert run.measure("rest")[-1] == pytest.approx((food * run[-1]["rho"][...]).sum() / 36 + 1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("rho", r"as in integral\(rho\)"),
        ("clusters(rho, x)", "level of clusters must be one number"),
        ("integrl(rho)", "Did you mean 'integral'"),
        ("variance(rho)", "Measures also have"),
        ("max(rho)", r"maximum\(...\)"),
        ("mean(rh)", "Did you mean 'rho'"),
        ("at(rho, 0.5)", r"at\(f, x, y\)"),
        ("at(rho, 0.5, 3)", "y = 3 lies outside the box"),
        ("front(rho, 0.5)", "needs a 1D grid"),
        ("mean(z)", "cannot depend on z"),
        ("__import__('os')", "unknown"),
        (3, "in quotes"),
    ],
)
def test_a_slip_is_refused_with_its_cure(tmp_path, formula, message):
    run = write_run(tmp_path, [0], {"rho": np.ones((1, 2, 2))}, {"x": (0, 1), "y": (0, 1)})
    with pytest.raises(InputError, match=message):
        run.measure(formula)
