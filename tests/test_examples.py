"""The packaged examples show what their comments promise, here on coarse grids."""

import re
from importlib.resources import files

import numpy as np
import pytest

from parsat.case import read_case

FOLDER = files("parsat").joinpath("examples")
NAMES = sorted(path.name.removesuffix(".toml") for path in FOLDER.iterdir() if path.name.endswith(".toml"))


def solve(name, *changes):
    """Return the first and last states, and the coordinates, x first."""
    case = read_case(FOLDER / f"{name}.toml", [*changes, "output=none", "every=none", "quiet=true"])
    simulation = case.simulation()
    first, mass, energy = simulation.gather(), simulation.mass(), simulation.energy()
    simulation.run(**case.run_settings)
    assert simulation.mass() == pytest.approx(mass, rel=1e-11)
    assert simulation.energy() < energy
    centres = np.meshgrid(*(axis.centres for axis in reversed(simulation.grid.axes)), indexing="ij")
    return first, simulation.gather(), centres[::-1]


def finished(name, *changes):
    """Return the simulation at its end, for a model with no falling energy."""
    case = read_case(FOLDER / f"{name}.toml", [*changes, "output=none", "every=none", "quiet=true", "tolerance=3e-3"])
    simulation = case.simulation()
    simulation.run(**case.run_settings)
    return simulation


def spread(density, centres):
    """Return the mean square distance from the origin."""
    return np.average(sum(c**2 for c in centres), weights=density)


@pytest.mark.parametrize("name", NAMES)
def test_an_example_and_the_changes_that_it_suggests_can_be_read(name):
    path = FOLDER / f"{name}.toml"
    text = path.read_text(encoding="ascii")
    assert text.startswith("# ")  # `parsat example` lists this line.
    plain = read_case(path)
    assert plain.run_settings["output"] == name
    for change in re.findall(r"--set (\S+)", text):
        changed = read_case(path, [change.strip('"')])
        assert (
            len({repr((c.model, c.grid, c.initial, c.simulation_settings, c.run_settings)) for c in (plain, changed)})
            == 2
        )


def test_adhesion_draws_the_disks_together_and_keeps_the_types_apart():
    first, last, centres = solve("adhesion", "cells=24", "until=10")
    assert spread(last.sum(axis=0), centres) < 0.8 * spread(first.sum(axis=0), centres)
    assert np.minimum(*last).sum() < 0.1 * last.sum()


def test_the_porous_medium_follows_barenblatt():
    _, (rho,), (x,) = solve("porous-medium")
    exact = 2 ** (-1 / 3) * np.maximum(1 - x**2 * 2 ** (-2 / 3) / 12, 0)
    assert abs(rho - exact).sum() < 5e-3 * exact.sum()


def test_saturation_freezes_the_stripes_in_place():
    def peaks(*changes):
        rho = solve("freeze-in-place", "cells=128", "until=5", *changes)[1][0]
        return np.count_nonzero((rho[1:-1] > rho[:-2] + 1e-3) & (rho[1:-1] >= rho[2:]) & (rho[1:-1] > 0.1))

    assert peaks("saturation=none") <= 1 < peaks()


def test_keller_segel_gathers_above_the_critical_mass_and_spreads_below_it():
    (first,), (last,), centres = solve("keller-segel", "cells=32", "dt=0.05")
    assert spread(last, centres) < spread(first, centres) / 2
    (first,), (last,), centres = solve("keller-segel", "cells=32", "mass=4*pi", "dt=0.05", "until=0.5")
    assert spread(last, centres) > spread(first, centres)


def test_the_stickier_cells_gather_in_the_core():
    _, (core, shell), centres = solve("sorting-3d", "cells=10", "until=2")
    assert spread(core, centres) < 0.8 * spread(shell, centres)


def test_cells_sort_unless_they_stick_to_the_other_kind():
    def overlap(*changes):
        u, v = finished("cell-sorting", "x=[0,4]", "y=[0,4]", "cells=20", "until=3", *changes).gather()
        return np.minimum(u, v).sum() / u.sum()

    assert overlap() < 0.4 < 0.6 < overlap("across=50")


def test_chemotaxis_fills_plateaus_unless_the_pull_is_weak():
    small = "x=[0,8]", "y=[0,8]", "cells=20"
    assert 0.98 < finished("chemotaxis", *small).gather().max() <= 1
    assert np.ptp(finished("chemotaxis", *small, "chi=1").gather()) < 0.01


def test_a_tumour_that_crawls_digests_more_of_the_matrix():
    left = [finished("invasion", "cells=24", *more).gather("matrix").mean() for more in ((), ("haptotaxis=0",))]
    assert 0 < left[0] < 0.9 * left[1]


def test_lanes_form_only_with_aversion():
    def order(*changes):
        east, west = finished("lanes", "cells=[8,32]", *changes).gather().mean(axis=2)
        return np.abs(east - west).sum() / (east + west).sum()

    assert order("aversion=0") < 0.05 < 0.7 < order()


def test_ions_pack_at_the_electrodes_and_screen_the_middle():
    cell = finished("electrodes", "cells=100")
    assert min(cell.gather("anions")[0], cell.gather("cations")[-1]) > 0.99
    assert np.abs(cell.gather("phi")[40:60]).max() < 0.05
    assert finished("electrodes", "cells=100", "voltage=1").gather().sum(axis=0).max() < 0.5
