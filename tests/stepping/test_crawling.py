"""A run whose steps stay far too short says where and why, and then gives up."""

import pytest

import parsat
from parsat import Grid, Model, Simulation, SolverError
from parsat.stepping import crawling, failures
from parsat.stepping.crawling import Pace


@pytest.fixture
def short_batches(monkeypatch):
    for module in (crawling, failures):
        monkeypatch.setattr(module, "BATCH", 60)


def paced(steps, until):
    pace, time = Pace(0.0), 0.0
    for dt in steps:
        pace, time = pace.after(time, until), time + dt
        yield pace


def test_steps_that_grow_or_will_arrive_are_no_crawl():
    assert not any(pace.crawls for pace in paced((1e-30 * 1.001**k for k in range(20_000)), 1.0))
    assert not any(pace.crawls for pace in paced([1e-6] * 20_000, 1.0))


def test_a_long_run_is_told_but_not_ended():
    *_, last = paced([1e-8] * 20_000, 1.0)
    assert last.crawls
    assert not last.is_hopeless


@pytest.mark.usefixtures("short_batches")
def test_a_fast_oscillation_is_found_and_what_was_stored_stays_whole(tmp_path, capsys):
    rate = "1e12 * (x > 0.75)"
    model = Model(["still", "u", "v"], source={"u": f"{rate} * (1 - v)", "v": f"{rate} * (u - 1)"})
    simulation = Simulation(model, Grid(x=(0, 1), cells=4), {"still": 1, "u": 1.5, "v": 1})
    with pytest.raises(SolverError, match=r"cannot reach its end.* fastest in [uv] near x = 0\.875.* units"):
        simulation.run(1, output=tmp_path / "run", quiet=True)
    assert "".join(capsys.readouterr()).count("more would be needed") == 1
    run = parsat.load(tmp_path / "run")
    assert run.status == "failed"
    assert run[0]["u"][0] == 1.5


@pytest.mark.usefixtures("short_batches")
def test_an_explicit_scheme_is_pointed_to_the_implicit_one():
    simulation = Simulation(Model(diffusion=1e12), Grid(x=(0, 1), cells=8), "1 + x", scheme="explicit")
    with pytest.raises(SolverError, match=r'cannot reach its end.* use scheme="implicit"'):
        simulation.run(1, quiet=True)


def check_a_thermostat():
    model = Model(["a", "heat"], source={"heat": "(x > 0.9) * (2 * (heat < 1) - heat)"})
    simulation = Simulation(model, Grid(x=(0, 1), cells=8), {"a": 1, "heat": 0.5})
    with pytest.raises(SolverError, match=r"in heat near x = 0\.9375.* jumps"):
        simulation.run(1e6, quiet=True)


@pytest.mark.usefixtures("short_batches")
def test_a_formula_that_jumps_is_found():
    check_a_thermostat()


@pytest.mark.mpi
@pytest.mark.usefixtures("short_batches")
def test_every_rank_is_told():
    check_a_thermostat()
