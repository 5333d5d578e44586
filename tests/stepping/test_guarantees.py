"""Bounds, mass, energy and the residual, on random models with vacuum, full cells and long steps."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.plain import Family, random_state

from parsat import Grid, Model, Simulation, SolverError
from parsat.solve import newton

families = st.builds(
    Family,
    pressure=st.sampled_from([0.0, 0.05, 1.0]),
    heat=st.sampled_from([0.0, 0.0, 0.02, 0.5]),
    pull=st.floats(-3, 3),
    own=st.floats(-1, 3),
    cross=st.floats(-2, 2),
    bound=st.sampled_from([1.0, 1.0, 0.3, None]),
    power=st.sampled_from([1.0, 1.0, 2.0, 0.5]),
)
shapes = st.sampled_from([(2,), (24,), (9, 7), (1, 6), (4, 3, 5)])


def check_steps(family, shape, periodic, dt, seed, scheme="implicit", order=1, steps=3):
    grid = Grid(*[(-1, 1), (0, 0.8), (-0.5, 1)][: len(shape)], cells=shape, periodic="xyz"[len(shape) - 1] * periodic)
    simulation = Simulation(family.model(), grid, random_state(grid, seed, family.bound, rough=True), scheme, order)
    new = simulation.gather()
    mass, energy = new.reshape(2, -1).sum(axis=1), family.energy(new, grid)
    for _ in range(steps):
        simulation.step(dt)
        old, new, before = new, simulation.gather(), energy
        energy, row = family.energy(new, grid), simulation.evolution.row
        assert new.min() >= 0
        assert new.sum(axis=0).max() <= (family.bound or np.inf) * (1 + 1e-12)
        np.testing.assert_allclose(new.reshape(2, -1).sum(axis=1), mass, rtol=1e-13)
        assert row["dissipation"] >= 0
        assert energy - before <= -dt * row["dissipation"] + 1e-12 * max(1, abs(energy))
        # With psi = sqrt(alpha - sigma), the last bit of a full cell already moves the residual by more than this.
        if scheme == "implicit" and family.mixing is None and family.power >= 1 and dt <= 1:
            residual = new - old - dt * family.rate(new, old, grid, order=order)[0]
            assert (np.abs(residual).reshape(2, -1).max(axis=1) <= 1e-9 * new.reshape(2, -1).max(axis=1)).all()


@settings(max_examples=60)
@given(families, shapes, st.booleans(), st.sampled_from([1e-4, 0.02, 1.0, 100.0]), st.integers(0, 1000))
@example(Family(pressure=0, heat=0.02, pull=0, own=2, cross=0, bound=0.3), (2,), False, 1e-4, 257)  # Nearly empty.
def test_every_implicit_step_keeps_the_guarantees(family, shape, periodic, dt, seed):
    check_steps(family, shape, periodic, dt, seed)


@given(families, st.sampled_from([(24,), (9, 7), (4, 3, 5)]), st.sampled_from([0.02, 1.0, 30.0]), st.integers(0, 1000))
def test_second_order_keeps_them_at_any_step(family, shape, dt, seed):
    check_steps(family, shape, seed % 2, dt, seed, order=2)


@settings(max_examples=15)
@given(families, st.sampled_from([(9, 7), (4, 3, 5)]), st.sampled_from([0.02, 1.0]), st.integers(0, 1000))
def test_the_split_scheme_keeps_them(family, shape, dt, seed):
    check_steps(family, shape, seed % 2, dt, seed, "split")


@settings(max_examples=15)
@given(st.floats(-1, 1), st.floats(-1, 1), shapes, st.sampled_from([0.01, 0.5]), st.integers(0, 1000))
def test_a_non_diagonal_mobility_keeps_them(m, n, shape, dt, seed):
    check_steps(Family(heat=0.3, mixing=(m, n)), shape, seed % 2, dt, seed)


@pytest.mark.parametrize("unit", [1e-18, 1e18])
def test_the_unit_of_density_does_not_matter(unit):
    def run(unit):
        model = Model(entropy="rho**2 / u", parameters={"u": unit})
        simulation = Simulation(model, Grid(x=(-1, 1), y=(-1, 1), cells=16), "u * (r < 0.3)")
        simulation.run(0.1, dt=0.05, quiet=True)
        return simulation.gather() / unit

    np.testing.assert_allclose(run(unit), run(1), atol=1e-9)


def test_a_rare_species_is_solved_to_its_own_size():
    family, grid = Family(), Grid(x=(-1, 1), y=(0, 1), cells=(9, 7))
    old = random_state(grid, 1) * np.array([1, 1e-12])[:, None, None]
    simulation = Simulation(family.model(), grid, old)
    simulation.step(0.3)
    new = simulation.gather()
    assert np.abs(new - old - 0.3 * family.rate(new, old, grid)[0])[1].max() < 1e-9 * new[1].max()


def test_an_empty_species_stays_empty_beside_a_gradient_energy():
    model = Family().model(gradient=[[1e-3, 0], [0, 1e-3]])
    simulation = Simulation(model, Grid(x=(-1, 1), cells=24), {"a": 0.1})
    simulation.run(0.2, dt=0.05, quiet=True)
    assert not simulation.gather()[1].any()
    assert simulation.mass()[0] == pytest.approx(0.2, rel=1e-14)


def test_continuation_gives_the_step_of_the_whole_dt(monkeypatch):
    family, grid = Family(pull=3), Grid(x=(-1, 1), y=(0, 1), cells=(12, 9))
    simulation = Simulation(family.model(), grid, random_state(grid, 2, rough=True))
    old = simulation.gather()
    monkeypatch.setattr(newton, "MOST_ITERATIONS", 5)
    simulation.step(1)
    new = simulation.gather()
    assert simulation.evolution.counts["continued"] == 1
    assert np.abs(new - old - family.rate(new, old, grid)[0]).max() < 1e-9


def check_a_step_with_no_solution():
    """rho - 1 = dt rho**2 has no root for dt > 1/4, and the solution blows up at t = 1."""
    simulation = Simulation(Model(source="rho**2"), Grid(x=(0, 1), cells=8), 1)
    with pytest.raises(SolverError, match=r"step of 2 from t = 0, even in parts.*blow up"):
        simulation.step(2)
    assert simulation.time == 0
    simulation.step(3 / 16)
    np.testing.assert_allclose(simulation.gather(), 4 / 3, rtol=1e-9)


def test_a_step_with_no_solution_raises_and_harms_nothing():
    check_a_step_with_no_solution()


@pytest.mark.mpi
def test_a_step_with_no_solution_raises_on_every_rank():
    check_a_step_with_no_solution()
