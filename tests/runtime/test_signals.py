"""Ctrl-C and SIGTERM during a compilation: they act at once, unless a run has work to lose."""

import signal
from contextlib import suppress

import pytest
from support import launch

from parsat import Grid, Model, Simulation, Stopped, load
from parsat.compiler import kernel
from parsat.runtime import signals
from parsat.scheme import kernels

# The last rank gets the signal in a compilation that would never end, and that runs no Python.
ENDLESS = """
import ctypes, os, sys, threading
from parsat import Grid, Model, Simulation
from parsat.compiler import kernel

def endless(text):
    if simulation.grid.comm.rank == simulation.grid.comm.size - 1:
        threading.Timer(0.1, os.kill, (os.getpid(), int(sys.argv[1]))).start()
    ctypes.CDLL(None).sleep(1000)

simulation = Simulation(Model(entropy="rho^2"), Grid(x=(0, 1), cells=8), "x")
kernel._address = endless
simulation.run(1, output="run")
"""


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, None), (signal.SIGTERM, 2), (signal.SIGINT, 3)])
def test_a_signal_ends_the_compilation_of_a_first_step_and_the_run_resumes(number, ranks, tmp_path):
    assert launch.run(launch.python(ENDLESS, int(number)), ranks, status=None, cwd=tmp_path, timeout=90).returncode
    simulation = Simulation(Model(entropy="rho^2"), Grid(x=(0, 1), cells=8), "x")
    simulation.run(1, output=tmp_path / "run", resume=True, quiet=True)
    assert load(tmp_path / "run").status == "finished"


def test_ctrl_c_interrupts_the_compilation_of_a_first_step(monkeypatch, tmp_path):
    kernels.compiled.cache_clear()
    simulation = Simulation(Model(entropy="rho^2"), Grid(x=(0, 1), cells=8), "x")
    with monkeypatch.context() as patch:
        patch.setattr(kernel, "_address", lambda _: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            simulation.run(1, output=tmp_path / "run")
    assert simulation.time == 0
    simulation.run(1, output=tmp_path / "run", resume=True, quiet=True)
    assert simulation.time == 1


def test_ctrl_c_is_not_lost_where_the_compiler_swallows_it():
    with pytest.raises(KeyboardInterrupt), signals.compiling(), suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_ctrl_c_from_just_before_does_not_wait_for_the_compilation():
    def interrupted_before():
        with signals.listening(lambda: False):
            signal.raise_signal(signal.SIGINT)
            with signals.compiling():
                pytest.fail("It began to compile.")

    with pytest.raises(KeyboardInterrupt):
        interrupted_before()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_run_with_steps_to_store_still_stops_at_a_checkpoint(number, tmp_path):
    def compile_something(_):
        with signals.compiling():
            signal.raise_signal(number)

    simulation = Simulation(Model(entropy="rho^2"), Grid(x=(0, 1), cells=8), "x")
    with pytest.raises(Stopped):
        simulation.run(1, 0.1, output=tmp_path / "run", callback=compile_something)
    run = load(tmp_path / "run")
    assert (run.status, run.checkpoint.time) == ("stopped", 0.1)


def test_a_scripts_own_handler_stays():
    seen, previous = [], signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
    try:
        with signals.compiling():
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert seen == [signal.SIGTERM]
