"""Branches against known bifurcations, and against time steps."""

import shutil

import numpy as np
import pytest
from support.steady import BRUSSELATOR, STICKY, decay_rate, ring, settled

import parsat
from parsat import Grid, InputError, Model, Simulation
from parsat.analysis.continuation import Continuation
from parsat.runtime.parallel import MPI

ONSET = np.exp((0.1 * np.pi) ** 2 / 2) / (0.15 * 0.85)  # Of STICKY's longest wave, at the mean 0.15.


def special(branch):
    return [(point.kind, point.value) for point in branch.points]


def near(value, rel):
    return pytest.approx(value, rel=rel)


@pytest.fixture(scope="module")
def flat():
    return Simulation(STICKY, ring(64), 0.15).branch("a", 9, step=0.2)


@pytest.fixture(scope="module")
def clusters(flat):
    return flat.switch(flat.points[0], 9, step=0.2)


def test_a_double_eigenvalue_is_one_branch_point(flat):
    assert special(flat) == [("branch", near(ONSET, 1e-7))]
    assert (flat.values[0], flat.values[-1], flat.ending) == (6, 9, "")
    assert flat.unstable.tolist() == (2 * (flat.values > flat.points[0].value)).tolist()


def test_a_branch_goes_round_a_fold_at_its_mass_to_where_time_steps_end(clusters):
    (fold,) = clusters.points
    assert (fold.kind, fold.value) == ("fold", clusters.values.min())
    assert clusters.unstable.tolist() == [int(0 < index < fold.index) for index in range(len(clusters))]
    np.testing.assert_allclose([clusters.state(index).mean() for index in range(len(clusters))], 0.15, rtol=1e-9)
    end = settled(STICKY.with_parameters(a=9), ring(64), "0.15 + 0.1 * cos(pi * (x - 1/64))")
    np.testing.assert_allclose(clusters.state(-1), end.gather(), atol=1e-5)
    assert clusters.energy[-1] == pytest.approx(end.energy())


def test_a_cluster_lasts_just_above_the_fold_and_not_below(clusters):
    (fold,) = clusters.points
    models = (STICKY.with_parameters(a=fold.value * factor) for factor in (1.001, 0.999))
    above, below = (settled(model, ring(64), clusters.state(fold.index)).gather().max() for model in models)
    assert (above > clusters.peak[fold.index], below) == (True, pytest.approx(0.15))


def test_an_unstable_point_is_left_at_its_rate(clusters):
    saddle = clusters.simulation(clusters.points[0].index - 3)
    rate = saddle.stability(1)[0].real
    sides = [decay_rate(saddle, 1 / rate, lasting=4, size=size) for size in (1e-5, -1e-5)]  # Of the upwind kink.
    assert np.mean(sides) == near(rate, 0.01)


def test_a_pattern_ends_where_it_joins_the_flat_state(clusters, capsys):
    back = clusters.simulation(-1).branch("a", 5, step=0.2)
    assert special(back) == [("fold", near(clusters.points[0].value, 1e-7)), ("branch", near(ONSET, 1e-5))]
    assert "joins" in back.ending
    assert back.ending in capsys.readouterr().out


def test_two_clusters_stay_unstable_when_they_hardly_feel_each_other():
    pair = settled(
        STICKY.with_parameters(a=5), Grid(x=(0, 6), cells=240, periodic="x"), "0.5 + 0.3 * cos(2 * pi * x / 3)"
    )
    branch = pair.branch("a", 7, step=0.3)
    assert (branch.points, set(branch.unstable)) == ([], {2})


@pytest.mark.parametrize("step", [0.5, 0.2, 0.03])
def test_the_pitchfork_of_desai_and_zwanzig(step):
    model = Model(entropy="D * rho * log(rho)", potential="x^4/4 - x^2/2", interaction="r^2/2", parameters={"D": 0.7})
    grid = Grid(x=(-4, 4), cells=160)
    even = settled(model, grid, "exp(-x^2) / sqrt(pi)").branch("D", 0.3, step=0.2)
    assert special(even) == [("branch", near(0.95598**2 / 2, 2e-5))]
    (rho,), x = even.switch(even.points[0], 0.3, step=step).state(-1), grid.axes[0].centres
    centre = (x * rho).sum() / rho.sum()
    gibbs = np.exp(-(x**4 / 4 - x * centre) / 0.3)
    assert abs(centre) > 0.5
    np.testing.assert_allclose(rho / rho.sum(), gibbs / gibbs.sum(), rtol=1e-6, atol=1e-25)


def test_the_shortest_steps_leave_a_branch_point(flat, monkeypatch):
    monkeypatch.setattr("parsat.analysis.continuation._LONGEST_WAY", 3e-3)
    start = flat.switch(flat.points[0], 9, step=1e-4)
    assert ("no sign" in start.ending, start.points) == (True, [])
    assert (np.diff(start.peak) > 0).all()


def test_the_onset_of_noisy_hegselmann_and_krause():
    model = Model(entropy="D * rho * log(rho)", interaction="min(r^2 - 0.01, 0) / 2", parameters={"D": 1e-3})
    branch = Simulation(model, Grid(x=(0, 1), cells=800, periodic="x"), 1).branch("D", 6e-4, step=0.3)
    assert special(branch) == [("branch", near(6.4072e-4, 1e-4))]


def test_soft_cores_crystallise_in_2d():
    """The strength stands for the density. The box fits the first wave to grow along x, and none along y."""
    model = Model(entropy="rho * log(rho)", interaction="density * exp(-r^4)", parameters={"density": 6})
    k = np.linspace(4.5, 5.5, 201)
    period = 2 * np.pi / k[(parsat.dispersion(model, 1, k, 2)[:, 0].real / k**2).argmax()]
    grid = Grid(x=(0, 4 * period), y=(0, 4.3), cells=(32, 24), periodic="xy")
    assert Simulation(model, grid, 1).branch("density", 6.378, step=0.5).points[0].value == near(6.3760, 1e-4)


def test_an_s_curve_has_two_folds():
    model = Model(entropy="rho^2 / 2", mobility=1, source="feed + (rho - 2) - (rho - 2)^3", parameters={"feed": -1})
    branch = settled(model, Grid(x=(0, 1), cells=4), 1).branch("feed", 1, step=0.2)
    assert special(branch) == [("fold", near(2 / 27**0.5, 1e-8)), ("fold", near(-2 / 27**0.5, 1e-8))]


@pytest.mark.slow
def test_the_fold_of_bratu():
    model = Model(entropy="rho^2 / 2", mobility=1, source="heat * exp(rho - 1)", parameters={"heat": 3})
    walls = {"x_min": {"density": 1}, "x_max": {"density": 1}}
    branch = settled(model, Grid(x=(0, 1), cells=100), 1, walls=walls).branch("heat", 4, step=0.5)
    assert special(branch)[0] == ("fold", near(3.513831, 2e-4))
    assert branch.ending


def test_the_hopf_point_of_the_brusselator():
    branch = Simulation(BRUSSELATOR, Grid(x=(0, 1), cells=8), 1).branch("b", 3, step=0.2)
    assert special(branch) == [("hopf", near(2, 1e-6))]
    assert (branch.points[0].frequency, branch.unstable[-1]) == (near(1, 1e-6), 2)
    with pytest.raises(InputError, match="oscillation"):
        branch.switch(branch.points[0], 3)


@pytest.mark.parametrize("step", [0.02, 0.05])
@pytest.mark.parametrize("signal", ["", "b", "w"])
def test_an_absent_species_invades_at_one_branch_point(signal, step, capsys):
    sources = {"b": "b * (w - 1)", "w": "a - w"}
    fields = {signal: {"diffusion": 1, "source": sources.pop(signal)}} if signal else None
    model = Model(list(sources), diffusion=1, source=sources, fields=fields, parameters={"a": 0.5})
    branch = Simulation(model, Grid(x=(0, 1), cells=10), {"b": 0, "w": 0.5}).branch("a", 2, step=step)
    assert special(branch) == [("branch", near(1, 1e-7))]
    assert branch.unstable.tolist() == (branch.values > 1 + 1e-6).tolist()
    assert not capsys.readouterr().out


@pytest.mark.parametrize("spreading", [{"diffusion": 1}, {"entropy": "b * log(b) + w * log(w)"}])
def test_a_species_that_died_out_comes_back_and_dies_out_again(spreading):
    sources = {"b": "b * (w - 1)", "w": "a - w - b * w"}
    model = Model(["b", "w"], source=sources, parameters={"a": 0.5}, **spreading)
    absent = settled(model, Grid(x=(0, 1), cells=10), 1).branch("a", 2, step=0.2)
    assert special(absent) == [("branch", near(1, 1e-7))]
    present = absent.switch(absent.points[0], 3, step=0.2)
    np.testing.assert_allclose(present.state(-1, "b"), 2)
    back = present.simulation(-1).branch("a", 0.5, step=0.2)
    assert (special(back), "b is absent" in back.ending) == ([("branch", near(1, 1e-3))], True)


def test_a_rate_that_jumps_across_zero_is_pointed_out(capsys):
    model = Model(diffusion=1, source="(rho - 1) * where(a > 1, 1, -1)", parameters={"a": 0.5})
    Simulation(model, Grid(x=(0, 1), cells=4), 1).branch("a", 2, step=0.5)
    assert "At a = 1, a rate jumps across 0" in capsys.readouterr().out


def test_a_branch_that_is_cut_short_leaves_its_first_points(tmp_path, monkeypatch):
    """Nothing is stored on the way out, which a killed job never takes."""
    advance = Continuation._next

    def look(self, *arguments):
        if len(self.nodes) == 12:
            shutil.copytree(tmp_path / "whole", tmp_path / "cut", dirs_exist_ok=True)
        return advance(self, *arguments)

    monkeypatch.setattr(Continuation, "_next", look)
    Simulation(STICKY, ring(16), 0.15).branch("a", 7, tmp_path / "whole", step=0.08)
    whole, cut = ((tmp_path / name / "branch.csv").read_text().splitlines() for name in ("whole", "cut"))
    assert (len(cut), cut) == (1 + 8, whole[: 1 + 8])
    assert len(parsat.load(tmp_path / "cut")) == 8


def test_a_branch_ends_where_vacuum_opens():
    model = Model(entropy="rho^2 / 2", potential="tilt * x", parameters={"tilt": 0.5})
    branch = settled(model, Grid(x=(-1, 1), cells=10), 1).branch("tilt", 2, step=0.2)
    assert branch.values[-1] == near(1 / 0.9, 1e-3)
    assert "rho is 0 at x = 0.9" in branch.ending


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("a", 1e300), "whole way"),
        (("A", 7), "Did you mean"),
        (("a", 6), "already"),
        (("a", "nan"), "to"),
        ((0, 1), "no parameter"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        Simulation(STICKY, ring(16), 0.15).branch(*arguments)


def test_a_start_with_more_symmetry_than_its_neighbours_is_refused():
    model = Model(entropy="rho^2 / 2", mobility=1, source="growth * (1 - rho)", parameters={"growth": 0})
    with pytest.raises(InputError, match="keeps a mass"):
        Simulation(model, ring(8), 0.5).branch("growth", 1)


@pytest.mark.mpi
def test_the_rank_count_does_not_matter(tmp_path):
    def follow(comm, output):
        flat = Simulation(STICKY, ring(48, comm), 0.15).branch("a", 8.5, step=0.3)
        return flat, flat.switch(flat.points[0], 8.5, output, step=0.3)

    folder = MPI.COMM_WORLD.bcast(tmp_path / "branch")
    (flat, together), (same, alone) = follow(MPI.COMM_WORLD, folder), follow(MPI.COMM_SELF, None)
    assert special(flat) == [("branch", near(same.points[0].value, 1e-7))]
    assert special(together) == [("fold", near(alone.points[0].value, 1e-8))]
    np.testing.assert_allclose(together.state(-1), alone.state(-1), atol=1e-8)
    np.testing.assert_array_equal(parsat.load(folder)[-1], together.state(-1))
