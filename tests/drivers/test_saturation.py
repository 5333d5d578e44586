"""The saturation experiment: both schemes reach the exact state with its kink."""

import numpy as np
import pytest
from support.experiments import assert_guarantees, drive, drive_in_parallel, names

import parsat


def distance(run, radius):
    """Return the relative L1 distance of the last frame from the state that is saturated out to `radius`."""
    square = sum(x**2 for x in np.ix_(*run.coordinates.values()))
    exact = np.minimum(1, np.exp((radius**2 - square) / 2))
    return np.abs(run[-1]["rho"][...] - exact).sum() / exact.sum()


def test_the_masses_are_those_of_the_exact_states():
    driver = names("saturation")
    assert driver["MASS"] == pytest.approx({1: 1.6556795424, 2: 3 * np.pi / 2}, abs=1e-10)
    x = (np.arange(1000) + 0.5) / 100
    for dimension, mass in driver["MASS"].items():
        for saturated in (True, False):
            state = driver["exact"](*np.ix_(*[x] * dimension), saturated=saturated)
            assert state.sum() / 100**dimension == pytest.approx(mass, rel=1e-5)


def test_the_implicit_scheme_reaches_the_kink_where_xi_is_flat(tmp_path):
    driver = drive("saturation", "--dimension", 1, "--scheme", "implicit", "--cells", 128, "--output", tmp_path)
    run = parsat.load(tmp_path / "1d-implicit-128")
    assert_guarantees(run)
    assert distance(run, 1) < 1.15e-4
    x, rho = run.coordinates["x"], run[-1]["rho"][...]
    assert driver["studies"][1, "implicit"].errors["L1"][-1] == pytest.approx(distance(run, 1) * 1.6556, rel=1e-3)
    assert rho[x < 0.95].min() > 0.999
    assert np.ptp((np.log(rho) + x**2 / 2)[x > 1.05]) < 1e-3
    assert {path.name for path in tmp_path.glob("*.png")} == {"steady-states.png", "rho-and-xi.png"}


def test_the_explicit_scheme_follows_the_implicit_one_in_shorter_steps(tmp_path):
    drive("saturation", "--dimension", 1, "--cells", 16, "--output", tmp_path, "--no-plot")
    explicit, implicit = (parsat.load(tmp_path / f"1d-{scheme}-16") for scheme in ("explicit", "implicit"))
    assert_guarantees(explicit, dissipative=False)
    assert [len(run.diagnostics["time"]) - 1 for run in (explicit, implicit)] == [960, 60]
    assert np.abs(np.asarray(explicit[-1]) - implicit[-1]).max() < 1e-3
    assert distance(explicit, 1) < 1e-2


def test_two_dimensions_reach_the_saturated_quarter_disk(tmp_path):
    drive("saturation", "--dimension", 2, "--cells", 24, "--output", tmp_path)
    run = parsat.load(tmp_path / "2d-implicit-24")
    assert_guarantees(run)
    assert distance(run, 2) < 2e-3


def test_without_saturation_the_state_is_a_gaussian_above_the_bound(tmp_path):
    flags = "--dimension", 1, "--scheme", "implicit", "--cells", 32, "--no-saturation", "--no-plot"
    assert drive("saturation", *flags, "--output", tmp_path)["studies"][1, "implicit"].errors["max"][0] < 1e-3
    assert parsat.load(tmp_path / "1d-implicit-32").diagnostics["max_total"][-1] > 1.3


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "scheme"), [(1, "implicit"), (1, "explicit"), (2, "implicit")])
def test_the_papers_runs(tmp_path, dimension, scheme):
    drive_in_parallel("saturation", "--dimension", dimension, "--scheme", scheme, "--output", tmp_path)
    run = parsat.load(tmp_path / f"{dimension}d-{scheme}-512")
    assert_guarantees(run, dissipative=scheme == "implicit")
    assert distance(run, dimension) < 5e-4
