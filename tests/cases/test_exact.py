"""Cases with exact solutions. Each "seen" value is the error of an independent first-order implementation."""

import math

import pytest
from support import launch
from support.known import known


@pytest.mark.parametrize(("cells", "seen"), [(128, 7.7e-3), (256, 4.0e-3)])
def test_barenblatt(cells, seen):
    assert known.barenblatt(cells) == pytest.approx(seen, rel=0.02)


@pytest.mark.parametrize(("cells", "seen"), [(128, 1.9e-2), (256, 9.7e-3)])
def test_ornstein_uhlenbeck(cells, seen):
    assert known.ornstein_uhlenbeck(cells) == pytest.approx(seen, rel=0.02)


@pytest.mark.parametrize(("dimension", "cells"), [(2, 48), (3, 24)])
def test_ornstein_uhlenbeck_is_as_accurate_along_each_axis_as_in_1d(dimension, cells):
    """Small, independent errors along the axes add in squares."""
    expected = math.sqrt(dimension) * known.ornstein_uhlenbeck(cells)
    assert known.ornstein_uhlenbeck(cells, dimension=dimension) == pytest.approx(expected, rel=0.15)


def test_semicircle():
    density, energy = known.semicircle(128)
    assert density == pytest.approx(3.0e-4, rel=0.03)
    assert energy < 1e-6


@pytest.mark.parametrize("order", [1, 2])
def test_fermi_dirac_is_an_exact_steady_state(order):
    """A step counts as solved once its residual is round-off, which here is about 5e-13."""
    assert known.fermi_dirac(128, order) < 1e-12


def test_fermi_dirac_with_no_potential_is_the_heat_equation():
    coarse, fine = known.fermi_heat(64), known.fermi_heat(128)
    assert fine < 0.55 * coarse
    assert fine < 2e-3


def test_keller_segel_spreads_below_the_critical_mass():
    assert known.keller_segel(96, order=1) == pytest.approx(0.11, abs=0.015)


def test_keller_segel_collapses_above_it_before_its_second_moment_would_vanish():
    assert 0.3 < known.collapse(48) < 0.5


def test_deep_quench():
    assert known.deep_quench(48) == pytest.approx(5.4e-3, rel=0.02)


@pytest.mark.parametrize(("k", "kappa", "grows"), [(1, 0, True), (3, 0, True), (8, 0, False), (5, 0.02, False)])
def test_small_waves(k, kappa, grows):
    measured, exact = known.small_wave(k, kappa)
    assert measured == pytest.approx(exact, rel=0.005)
    assert (measured > 0) == grows


def test_the_validation_page_holds_what_its_command_prints():
    """A step is solved to a thousandth of its change, so a rate's last digit depends on the release of PETSc."""
    head, rule, *rows = known.waves()
    page = (launch.ROOT / "docs/validation.md").read_text().partition(f"{head}\n{rule}\n")[2].partition("\n\n")[0]
    printed, shown = ([float(word) for word in text.replace("|", " ").split()] for text in (" ".join(rows), page))
    assert shown == pytest.approx(printed, rel=1e-3)
