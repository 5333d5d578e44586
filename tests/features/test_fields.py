"""Drift, diffusion and fields together: against plain NumPy, with every scheme, and on any number of ranks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import signalling
from support.plain import random_state

from parsat import Convergence, Grid, InputError, Model, Simulation, SolverError, manufacture
from parsat.convolution.transform import Transform
from parsat.runtime.parallel import MPI

CEILING, ENERGY = "the total stays below a bound", "the energy falls"
COLUMNS = ("a", "b", "c", "phi", "m")
LINE = Grid(x=(0, 1), cells=16)


def columns(simulation):
    return np.array([simulation.gather(name) for name in COLUMNS])


def check_a_step():
    grid, dt = Grid(x=(-1, 1), y=(0, 0.7), cells=(9, 8), periodic="x"), 0.05
    simulation = Simulation(signalling.model(), grid, signalling.start(grid))
    old = columns(simulation)
    assert np.abs(signalling.rates(old, 0, grid)[3]).max() < 1e-9
    simulation.step(dt)
    new = columns(simulation)
    inertia = np.array([1, 1, 1, 0, 1])[:, None, None]
    assert np.abs(inertia * (new - old) - dt * signalling.rates(new, dt, grid)).max() < 1e-9
    assert abs(new[3].mean()) < 1e-11
    convolved = [simulation.gather(name) for name in ("near", "wide", "twice")]
    np.testing.assert_allclose(convolved, signalling.fields(*new[:3], dt, grid), atol=1e-13)


def test_a_step_solves_the_plain_equations():
    check_a_step()


@pytest.mark.mpi
def test_it_solves_them_in_parallel():
    check_a_step()


@pytest.mark.mpi
def test_the_rank_count_does_not_matter():
    def run(comm):
        grid = Grid(x=(-1, 1), y=(0, 0.7), cells=(9, 8), periodic="y", mask="abs(x) > 0.1", comm=comm)
        simulation = Simulation(signalling.model(), grid, signalling.start(grid), order=2, walls=signalling.WALLS)
        simulation.run(0.03, 0.01, quiet=True)
        return columns(simulation)

    np.testing.assert_allclose(run(MPI.COMM_WORLD), run(MPI.COMM_SELF), atol=5e-9)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [("implicit", 2), ("split", 1), ("sweeping", 1), ("semi-implicit", 2), ("explicit", 1), ("explicit", 2)],
)
def test_every_scheme_takes_a_signal_and_a_kernel_field(scheme, order):
    fields = {"c": {"diffusion": 0.3, "source": "near - c"}, "near": {"kernel": "gaussian(0.3)", "of": "rho^2"}}
    diffusion = 0 if scheme == "semi-implicit" else 0.1  # Beside diffusion it has another flux: see test_schemes.py.
    model = Model(diffusion=diffusion, drift=[0.2, "c"], potential="-c", saturation="1 - sigma", fields=fields)
    grid, start = Grid(x=(0, 1), y=(0, 1), cells=(5, 4)), {"rho": "0.2 + 0.5 * x * y", "c": "x - y"}
    runs = [Simulation(model, grid, start, name, order) for name in (scheme, "implicit")]
    mass, before = runs[0].mass(), runs[0].gather()
    for simulation in runs:
        simulation.run(0.02, 0.002, quiet=True)
    assert runs[0].mass() == pytest.approx(mass, rel=1e-13)
    assert np.abs(runs[0].gather() - runs[1].gather()).max() < 0.03 * np.abs(runs[1].gather() - before).max()
    assert np.abs(runs[0].gather("c") - runs[1].gather("c")).max() < 3e-3


@pytest.mark.parametrize("scheme", ["split", "sweeping", "explicit"])
def test_a_scheme_without_an_implicit_solve_of_the_whole_refuses_an_instant_field(scheme):
    with pytest.raises(InputError, match=f"{scheme} scheme cannot .* instant field phi"):
        Simulation(Model(fields={"phi": {"source": "rho - phi", "instant": True}}), LINE, 1, scheme)


@pytest.mark.parametrize("terms", [{"diffusion": 1}, {"fields": {"c": {"source": "-512 * c"}}}])
def test_an_explicit_step_is_held_to_what_is_stable(terms):
    with pytest.raises(InputError, match=r"largest safe dt now is 0\.00195"):
        Simulation(Model(**terms), LINE, 1, "explicit").step(0.002)


def test_a_front_advances_where_the_diffusion_vanishes():
    # Barenblatt's solution, for which a harmonic mean of the coefficient would stand still.
    exact = "max(t^(-1/3) - x^2 / (12 * t), 0)"
    simulation = Simulation(Model(diffusion="2 * rho"), grid := Grid(x=(-8, 8), cells=128), exact, time=1)
    simulation.run(8, quiet=True)
    assert np.abs(simulation.gather("rho") - np.maximum(0.5 - grid.axes[0].centres ** 2 / 96, 0)).mean() < 3e-4


def test_a_negative_diffusion_is_refused_when_it_arises():
    with pytest.raises(InputError, match=r"diffusion of rho is -0.46875 near x = 0.03125"):
        Simulation(Model(diffusion="x - 0.5"), LINE, 1)
    simulation = Simulation(Model(diffusion="2 - rho", source=1), LINE, 1)
    with pytest.raises(SolverError, match=r"At t = 1.2 the diffusion of rho is -0.2"):
        simulation.run(2.1, 0.3, quiet=True)
    assert simulation.time == pytest.approx(0.9)


def test_only_what_is_proved_is_claimed():
    def voided(walls=None, **terms):
        model = Model(["a", "b"], "sigma^2", saturation="1 - sigma", parameters={"D": 2}, **terms)
        return {name for name, reason in Simulation(model, LINE, 0.2, walls=walls).guarantees().items() if reason}

    assert voided(fields={"c": {"diffusion": 1, "source": "a"}}, walls={"x_min": {"value": {"c": 1}}}) == set()
    assert voided(diffusion={"a": 2, "b": "D"}, potential="x") == set()
    for terms in (
        {"drift": 1},
        {"potential": {"a": "b"}},
        {"diffusion": "sigma"},
        {"diffusion": "1 + x"},
        {"diffusion": "food", "data": {"food": np.linspace(1, 2, 16)}},
        {"diffusion": 1, "potential": {"a": "x"}},
        {"diffusion": 1, "mobility": [["a", 0], [0, "2 * b"]]},
    ):
        assert voided(**terms) == {ENERGY}
    assert voided(diffusion={"a": 1}) == {CEILING, ENERGY}
    assert CEILING in voided(diffusion=1, walls={"x_min": {"value": {"a": 0.9}}})
    assert CEILING not in voided(diffusion=1, walls={"x_min": {"value": 0.4}})


def test_a_floating_field_has_the_mean_0_in_each_compartment_that_no_wall_holds():
    model = Model(fields={"phi": {"diffusion": 1, "source": "rho", "instant": True}})
    grid = Grid(x=(0, 3), cells=96, mask="abs(x - 1.5) > 0.5")
    phi = Simulation(model, grid, "2 + cos(pi * x)", walls={"x_min": {"value": {"phi": 1}}}).gather("phi")
    x = grid.axes[0].centres
    wave = np.cos(np.pi * x) / np.pi**2
    np.testing.assert_allclose(phi, (x < 1) * (1 + x * (2 - x) + wave - 1 / np.pi**2) + (x > 2) * wave, atol=5e-4)


@pytest.mark.parametrize("instant", [False, True])
def test_a_field_whose_sources_cancel_costs_no_more_steps(instant):
    def steps(source):
        fields = {"c": {"diffusion": 1, "source": source, "instant": instant}}
        simulation = Simulation(Model(["a", "b"], diffusion=1, fields=fields), LINE, {"a": "x", "b": "3 * x"})
        simulation.steady_state(quiet=True)
        return simulation.evolution.steps

    assert steps("3 * a - b") < 1.5 * steps("0")


def test_a_formula_need_have_no_value_before_the_instant_field_is_found():
    fields = {"c": {"diffusion": 1, "source": "rho - c", "instant": True}}
    simulation = Simulation(Model(diffusion=1, potential="-log(c)", fields=fields), LINE, "1 + x")
    simulation.run(3, quiet=True)
    np.testing.assert_allclose(simulation.gather("c"), 1.5, rtol=1e-6)


@pytest.mark.parametrize("term", ["drift", "diffusion", "mobility", "sensed"])
def test_a_pulse_is_not_stepped_over(term):
    def result(pulse, until):
        terms = {
            "mobility": {"entropy": "rho^2", "mobility": pulse},
            "sensed": {"drift": "c", "fields": {"c": {"kernel": 1, "of": pulse}}},
        }.get(term, {term: pulse})
        simulation = Simulation(Model(**terms), LINE, "1 + x")
        simulation.run(until, tolerance=2e-5, quiet=True)
        return simulation.gather()

    np.testing.assert_allclose(result("5 < t < 5.1", 10), result("1", 0.1), atol=0.01)


def test_gather_names_a_slip():
    with pytest.raises(InputError, match="Did you mean 'rho'"):
        Simulation(Model(), LINE, 1).gather("roh")


def test_an_instant_fields_iterations_do_not_grow_with_the_grid():
    model = Model(potential="phi", fields={"phi": {"diffusion": 1, "source": "rho", "instant": True}})

    def iterations(cells):
        simulation = Simulation(model, Grid(x=(0, 1), y=(0, 1), cells=cells), "1 + exp(-40 * (x - 0.3)^2 - 9 * y^2)")
        simulation.step(0.02)
        return simulation.evolution.counts["krylov"] / simulation.evolution.counts["newton"]

    assert iterations(192) < min(1.5 * iterations(48), 4)


def test_a_manufactured_solution_converges_at_second_order_in_3d():
    fields = {
        "c": {"diffusion": "1 + rho", "source": "rho - c"},
        "phi": {"diffusion": 1, "source": "c - phi", "instant": True},
    }
    model = Model(diffusion="2 + sin(y)", drift=["c", 0, "cos(z)"], potential="phi", fields=fields)
    exact = {"rho": "2 + sin(x + y + z - t)", "c": "cos(x - z + t)", "phi": "sin(y + t)"}
    table, box = Convergence(exact), dict.fromkeys("xyz", (0, 2 * np.pi))
    model = manufacture(model, Grid(**box, cells=8, periodic="xyz"), exact)
    for cells in (10, 20):
        start = {name: exact[name] for name in ("rho", "c")}
        simulation = Simulation(model, Grid(**box, cells=cells, periodic="xyz"), start, order=2, time_order=2)
        simulation.run(0.2, 0.5 / cells, quiet=True)
        table.measure(simulation)
    assert table.orders["L1"][0] > 1.8


@settings(max_examples=12)
@given(st.integers(0, 2**16), st.floats(-30, 30), st.sampled_from([0, 1e-3, 1]), st.sampled_from([1e-3, 0.1, 10]))
def test_the_bounds_and_the_masses_hold_at_any_step(seed, pull, diffusion, dt):
    model = Model(
        ["a", "b"],
        saturation="1 - sigma",
        potential={"a": "-pull * c"},
        drift={"b": "near - 1"},
        diffusion="D * sigma",
        fields={"c": {"diffusion": 0.1, "source": "a - c"}, "near": {"kernel": "tophat(0.2)", "of": "a * b"}},
        parameters={"pull": pull, "D": diffusion},
    )
    simulation = Simulation(model, LINE, random_state(LINE, seed, rough=True))
    mass = simulation.mass()
    simulation.step(dt)
    density = simulation.gather()
    assert 0 <= density.min() <= density.sum(axis=0).max() <= 1 + 1e-12
    assert density.mean(axis=1) == pytest.approx(mass, rel=1e-12)


def test_a_signal_draws_a_supercritical_mass_into_a_spike_and_that_is_said(capsys):
    fields = {"c": {"diffusion": 1, "source": "rho - c", "instant": True}}
    grid = Grid(x=(-1, 1), y=(-1, 1), cells=15)
    Simulation(Model(diffusion=1, potential="-c", fields=fields), grid, "100 * exp(-4 * r^2)").run(0.1, quiet=True)
    assert "the solution is unresolved" in "".join(capsys.readouterr())


def test_diffusion_counts_against_a_collapse():
    grid = Grid(x=(-1, 1), y=(-1, 1), cells=15)
    with pytest.raises(SolverError, match="collapses"):
        Simulation(Model(diffusion=1, interaction="-newtonian()"), grid, "100 * exp(-4 * r^2)").run(0.1, quiet=True)


def test_an_instant_field_may_be_nonlinear_but_must_be_determined():
    def solved(initial, **parts):
        return Simulation(Model(fields={"phi": {**parts, "instant": True}}), LINE, initial).gather("phi")

    np.testing.assert_allclose(solved(8, source="rho - phi^3"), 2, rtol=1e-9)
    with pytest.raises(InputError, match=r"diffusion of phi is 0 at x = 0\.53.* nothing determines"):
        solved("x < 0.5", diffusion="rho", source="rho")
    with pytest.raises(InputError, match="found no phi in balance"):
        solved(1, diffusion=1, source="rho + phi^2")


def test_a_convolution_can_fix_an_instant_fields_level():
    fields = {"p": {"diffusion": 1, "source": "rho - q", "instant": True}, "q": {"kernel": 1, "of": "p"}}
    assert Simulation(Model(fields=fields), LINE, "1 + x").gather("p").mean() == pytest.approx(1.5, rel=1e-8)


def test_fields_of_one_formula_share_its_transform(monkeypatch):
    fields = {name: {"kernel": f"gaussian({width})", "of": "rho^2"} for name, width in (("a", 0.1), ("b", 0.2))}
    counts, transform = [], Transform.along_rows
    monkeypatch.setattr(
        Transform, "along_rows", lambda self, rows: (counts.append(rows.shape[-1]), transform(self, rows))
    )
    simulation = Simulation(Model(fields=fields), LINE, "x")
    assert set(counts) == {1}
    assert simulation.evolution.counts["convolutions"] == 1
