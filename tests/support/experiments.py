"""Run the paper's drivers, and check a stored run against the guarantees."""

import runpy
import sys
from unittest import mock

import numpy as np
from support import launch


def names(driver):
    """Return what a driver defines, without running it."""
    return runpy.run_path(str(launch.ROOT / "drivers" / f"{driver}.py"))


def drive(driver, *flags):
    """Run a driver in this process, and return its names. It draws only its own figures."""
    command = [str(launch.ROOT / "drivers" / f"{driver}.py"), *map(str, flags)]
    with mock.patch.object(sys, "argv", command), mock.patch("parsat.driver.standard_pictures", return_value=None):
        return runpy.run_path(command[0], run_name="__main__")


def drive_in_parallel(driver, *flags):
    """Run a driver on 2 ranks, as a user would, and return what it prints."""
    return launch.run(
        launch.python(launch.ROOT / "drivers" / f"{driver}.py", "--resume", *flags), 2, timeout=7200
    ).stdout


def assert_bounds(run):
    rows = run.diagnostics
    assert run.status == "finished"
    assert rows["min"].min() >= 0
    assert rows["max_total"].max() <= run.bound * (1 + 1e-12)


def assert_guarantees(run, dissipative=True):
    rows = run.diagnostics
    assert_bounds(run)
    assert np.abs(rows["mass"] / rows["mass"][0] - 1).max() < 1e-11
    if dissipative:
        assert rows["dissipation"].min() >= 0
        excess = np.diff(rows["energy"]) + (rows["dt"] * rows["dissipation"])[1:]
        assert excess.max() < 1e-12 * np.abs(rows["energy"]).max()
