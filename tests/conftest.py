"""Settings for all tests: repeatable property tests, and MPI tests that neither hang nor pass by being skipped."""

import faulthandler
import io
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from parsat.runtime.parallel import MPI

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

WORLD = MPI.COMM_WORLD
LONGEST_MPI_TEST = 240  # Seconds.
STDERR = pytest.StashKey[int]()


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    config.stash[STDERR] = os.dup(sys.__stderr__.fileno())  # During a test, pytest holds the real one.
    if WORLD.rank > 0:  # One report is enough, since a failure on any rank prints itself.
        config.get_terminal_writer()._file = io.StringIO()


def pytest_collection_modifyitems(config, items):
    """Leave out, rather than skip, the tests that belong to the other kind of run, so that any skip means something."""
    parallel = config.getoption("--only-mpi")
    if not config.getoption("--with-mpi"):
        config.hook.pytest_deselected(items=[item for item in items if _is_mpi(item) != parallel])
        items[:] = [item for item in items if _is_mpi(item) == parallel]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    if WORLD.size > 1:  # A deadlock ends with the place where each rank waits.
        faulthandler.dump_traceback_later(LONGEST_MPI_TEST, exit=True, file=item.config.stash[STDERR])
    try:
        return (yield)
    finally:
        faulthandler.cancel_dump_traceback_later()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and _is_mpi(item):
        report.outcome, report.longrepr = "failed", f"An MPI test may not be skipped: {report.longrepr}"
    if report.failed and WORLD.size > 1:  # The other ranks may be waiting for this one.
        text = f"\nFAILED on rank {WORLD.rank} of {WORLD.size}: {item.nodeid}\n{report.longreprtext}\n"
        os.write(item.config.stash[STDERR], text.encode())
        WORLD.Abort(1)
    return report


def _is_mpi(item):
    return item.get_closest_marker("mpi") is not None
