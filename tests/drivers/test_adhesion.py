"""Cell-cell adhesion: the energies of an independent implementation, and the shapes that the paper describes."""

from itertools import groupby

import numpy as np
import pytest
from support.experiments import assert_guarantees, drive, drive_in_parallel

import parsat

# At t = 45, with dt = 1/64 on 64 x 64 cells.
ENERGIES = {
    "partial-saturated": 0.1628412,
    "complete-saturated": 0.1226255,
    "partial-unsaturated": 0.1515795,
    "complete-unsaturated": 0.1146362,
}


def separation(run):
    """Return the distance along x between the two species' centres of mass."""
    profiles = np.asarray(run[-1]).sum(axis=1)
    rho, eta = profiles @ run.coordinates["x"] / profiles.sum(axis=1)
    return eta - rho


def order_on_the_axis(run):
    """Return the species that one meets along y = 0, from left to right."""
    rho, eta = np.asarray(run[-1])[:, run.shape[0] // 2]
    return [name for name, _ in groupby(np.where(rho > eta, "rho", "eta")[rho + eta > 0.01])]


def assert_engulfment(folder):
    for name in ENERGIES:
        run = parsat.load(folder / name)
        assert_guarantees(run)
        assert (run.diagnostics["max_total"][-1] > 1.05) == name.endswith("unsaturated")
        assert order_on_the_axis(run) == (["rho", "eta"] if name.startswith("partial") else ["rho", "eta", "rho"])
        assert abs(separation(run)) < 0.1 if name == "complete-unsaturated" else separation(run) > 0.25
    assert {path.name for path in folder.glob("*.png")} == {"states.png", "energies.png"}


def test_the_default_case_has_the_reference_energy(tmp_path):
    drive("adhesion", "--cells", 64, "--every", 45, "--output", tmp_path)
    run = parsat.load(tmp_path)
    assert_guarantees(run)
    assert run.diagnostics["energy"][-1] == pytest.approx(ENERGIES["partial-saturated"], abs=1e-6)


def test_four_small_runs_engulf_as_the_paper_says(tmp_path):
    drive("adhesion", "--case", "all", "--cells", 32, "--dt", 1, "--every", 45, "--output", tmp_path)
    assert_engulfment(tmp_path)


@pytest.mark.slow
def test_all_four_reference_energies(tmp_path):
    drive_in_parallel("adhesion", "--case", "all", "--cells", 64, "--output", tmp_path)
    energies = {name: parsat.load(tmp_path / name).diagnostics["energy"][-1] for name in ENERGIES}
    assert energies == pytest.approx(ENERGIES, abs=1e-6)


@pytest.mark.slow
def test_the_papers_runs(tmp_path):
    drive_in_parallel("adhesion", "--case", "all", "--output", tmp_path)
    assert_engulfment(tmp_path)
    assert parsat.load(tmp_path / "partial-saturated").diagnostics["energy"][-1] == pytest.approx(0.1563687, abs=1e-6)
