"""The evidence for the two corrections to the paper is what the code on their page prints."""

import re

import numpy as np
import pytest
from scipy.optimize import fsolve
from support.launch import ROOT

DATUM, COUNTEREXAMPLE = re.findall(
    r"```python\n(.*?)```\s+```text\n(.*?)```", (ROOT / "docs/corrections.md").read_text(), flags=re.DOTALL
)
ENERGIES = [-13.8264307844, -13.8257111698, -13.8264307844, -13.8295762951]


def numbers(text):
    return [float(number) for number in re.findall(r"-\d+\.\d+", text)]


def test_the_printed_datum_is_refused(capsys):
    code, shown = DATUM
    exec(code, {})
    assert capsys.readouterr().out == shown
    assert "total is 1.6" in shown


def test_the_published_scheme_raises_the_energy_and_the_default_lowers_it(capsys):
    code, shown = COUNTEREXAMPLE
    exec(code, {})
    assert numbers(capsys.readouterr().out) == pytest.approx(ENERGIES, abs=2e-10)
    assert numbers(shown) == ENERGIES


def test_the_rise_belongs_to_the_papers_formulas_and_not_to_parsat():
    old, potential = np.array([[0.33, 0.5], [0.34, 0.46]]), np.outer([-8, -4], [0.5, 1.5])

    def energy(density):
        return (density * (np.log(density) - 1 + potential)).sum()

    def residual(flat):
        density = flat.reshape(2, 2)
        left, right = density.T
        middle = density.mean(axis=1)
        v = (np.diag(middle) - np.outer(middle, middle)) @ -np.diff(np.log(density) + potential).ravel()
        flux = v * np.where(v > 0, 1 - right.sum(), 1 - left.sum())  # The upwind density cancels with its inverse.
        return (density - old + 0.01 * np.outer(flux, [1, -1])).ravel()

    new = fsolve(residual, old.ravel(), xtol=1e-13).reshape(2, 2)
    assert [energy(old), energy(new)] == pytest.approx(ENERGIES[:2], abs=1e-10)
