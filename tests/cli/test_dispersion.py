"""`parsat dispersion` names the fastest wave of a case, and says what its box and its grid make of it."""

import re
from pathlib import Path

import pytest
from support.pages import blocks

from parsat import InputError, read_case


@pytest.fixture
def waves(command):
    def run(model, initial=1, grid='x = [0, "2*pi"]\ncells = 64\nperiodic = "x"'):
        Path("case.toml").write_text(f"[model]\n{model}\n[grid]\n{grid}\n[initial]\nrho = {initial}\n[run]\nuntil = 1")
        return command("dispersion", "case.toml", "--output", "waves.svg")

    return run


def test_the_manual_shows_what_is_printed(command):
    Path("sticky.toml").write_text(blocks("docs/analysis.md", "toml")[0])
    line, *expected = blocks("docs/analysis.md", "text")[0].splitlines()
    assert command(*line.split()[2:]).splitlines() == expected
    assert Path("sticky-dispersion.png").exists()


def test_the_fastest_wave_and_the_fastest_mode(waves):
    """The rate is a k^2 - k^4, whose peak is at k^2 = a / 2."""
    text = waves('concave_entropy = "-5.76 * rho^2"\ngradient = 1')
    assert re.findall(r"k = (\S+)\) and the rate (\S+)\.", text) == [("2.4", "33.18"), ("2", "30.08")]
    assert "grid resolves it" in text
    walled = waves('concave_entropy = "-5.76 * rho^2"\ngradient = 1', grid='x = [0, "2*pi"]\ncells = 16')
    assert "(k = 2.5)" in walled
    assert "With 6.67 cells to the fastest wavelength, the grid does not resolve it" in walled


@pytest.mark.parametrize(
    ("model", "initial", "finding"),
    [
        ('concave_entropy = "-rho^2 / 4"\ngradient = 1', 1, "fit the box and the grid, none grows"),
        ('concave_entropy = "-rho^2"', 1, "far shorter than a cell"),
        ('source = "rho * (1 - rho)"', 0, "far shorter than a cell"),
        ('diffusion = 1\ninteraction = "-newtonian()"', 2, "the faster it grows, up to the rate 2."),
        ('concave_entropy = "-rho^2"\ngradient = 1\nsource = "0.999999 * (1 - rho)"', 1, "(k = 1) and the rate 1e-06"),
        ('diffusion = 1\nsource = "rho * (1 - rho)"', 0, "The longer a wave, the faster it grows, up to the rate 1."),
        ('diffusion = 1\nsource = "rho * (1 - rho)"', '"1 + noise(1) / 50"', "rho = 1\nWaves       None grows"),
        ('diffusion = 1\ninteraction = "-cos(2 * x)"', 1, "(k = 2) and the rate 8.566"),  # 4 (pi - 1)
    ],
)
def test_other_outcomes(waves, model, initial, finding):
    assert finding in waves(model, initial)


def test_a_drift_is_looked_at_along_each_axis(waves):
    square = 'x = [0, "2*pi"]\ny = [0, "2*pi"]\ncells = 32\nperiodic = "xy"'
    text = waves('concave_entropy = "-rho^2"\ngradient = 1\ndrift = [3, 0]', grid=square)
    assert ["frequency 3" in part for part in text.split("Along y")] == [True, False]


def test_so_is_the_drift_of_a_signal(waves):
    signal = 'fields.c = { diffusion = 1, drift = [3, 0], source = "rho - c" }'
    text = waves(f'diffusion = 1\npotential = "-9 * c"\n{signal}', grid="x = [0, 9]\ny = [0, 9]\ncells = 64")
    assert ["frequency" in part for part in text.split("Along y")] == [True, False]
    assert "a kernel or a drift moves a uniform state" in text


@pytest.mark.parametrize(
    "model",
    [
        'concave_entropy = "-4 * rho^2"\ngradient = 1\ndrift = 5',
        'concave_entropy = "-4.5 * rho^2"\ngradient = 1\ndrift = 20\ndiffusion = 1',
        'concave_entropy = "-4 * rho^2"\ngradient = 1\ndrift = -5\nsaturation = "1 - sigma / 2"',
    ],
)
def test_a_drift_shifts_the_rate_as_it_does_on_the_grid(waves, command, model):
    """The fastest wave is the box's second."""
    text = " ".join(waves(model).split())
    (rate,) = re.findall(r"too coarse for the drift: .* about (\S+)\. ", text)
    assert float(rate) == pytest.approx(read_case("case.toml").simulation().stability(1)[0].real, rel=0.01)
    for cure in ("order=2", "cells=1024"):
        assert "grid resolves it" in command("dispersion", "case.toml", "--set", cure, "--output", "waves.svg")


def test_a_mean_above_the_bound_is_refused(waves):
    with pytest.raises(InputError, match=r"rho = 1.5 cannot occur.*--set"):
        waves('diffusion = 1\nsaturation = "1 - sigma"', 1.5)


def test_a_mean_that_is_no_equilibrium_is_refused(waves):
    with pytest.raises(InputError, match=r"no equilibrium.*--set"):
        waves('source = "rho * (1 - rho)"', 0.5)
