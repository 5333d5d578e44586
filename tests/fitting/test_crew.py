"""Helpers on other cores give what this process would, and a fit needs none of them."""

import os
import time
from contextlib import closing

import numpy as np
from support import ripple

from parsat import Grid, Model, Simulation
from parsat.fitting.crew import Crew
from parsat.fitting.observations import Observations
from parsat.fitting.sampling import Steps
from parsat.fitting.study import Study, solved

TASKS = [(0, np.array([u]), Steps(), 1) for u in (0.0, 0.5, 1.0)]


def study_of(potential):
    terms = {"diffusion": "D", "source": "food * rho", "potential": potential, "data": {"food": np.arange(4.0)}}
    grid = Grid(x=(0, 1), cells=8, mask=np.ones(8))
    setup = Simulation(Model(**terms, parameters={"D": 1}), grid, np.ones(8))._setup()
    return Study(setup, Observations(ripple.table(), setup, 1, None, False), "D", (), "normal")


def values(predictions):
    return [prediction.values.tolist() for prediction in predictions]


def test_a_helper_gives_the_same_numbers_and_its_death_loses_no_task():
    study = study_of(np.linspace(0, 1, 8))
    expected = values(solved(study, study.setup.grid.comm, *task) for task in TASKS)
    with closing(Crew(study, 2, eager=True)) as crew:
        deadline = time.monotonic() + 100
        while True:
            pids, found = zip(*crew.map(ripple.with_pid, TASKS, lambda *_: time.sleep(0.2)), strict=True)
            assert values(found) == expected
            if set(pids) != {os.getpid()}:
                break
            assert time.monotonic() < deadline
        first = crew.map(solved, TASKS * 2, until=lambda found: found.values.tolist() == expected[1])
        assert values(first) == expected[:2]
        (helper,) = crew._helpers
        assert helper.pid in pids
        helper.kill()
        assert values(crew.map(solved, TASKS)) == expected
    assert helper.returncode is not None
    with closing(crew):  # As for an interval at another level.
        assert values(crew.map(solved, TASKS)) == expected


def test_a_model_that_cannot_travel_is_run_here():
    with closing(Crew(study_of(lambda x: x), 2, eager=True)) as crew:
        assert [pid for pid, _ in crew.map(ripple.with_pid, TASKS)] == [os.getpid()] * 3
