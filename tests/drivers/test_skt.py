"""The SKT experiment: the paper's sources, the errors of an independent implementation, and first order."""

import numpy as np
import pytest
from support.experiments import assert_bounds, drive, drive_in_parallel, names

import parsat
from parsat.formula.evaluation import evaluate

# L1, L2 and max errors for k = 2 and 3.
REFERENCE = {
    "unsaturated": [(1.99426e-1, 2.47231e-2, 4.72339e-3), (6.22457e-2, 9.06892e-3, 3.07256e-3)],
    "saturated": [(1.27086e-1, 1.77059e-2, 3.72401e-3), (5.79785e-2, 8.47736e-3, 2.17016e-3)],
}


def test_the_sources_are_those_that_the_paper_prints():
    x, y, t = np.random.default_rng(0).uniform(-3, 3, (3, 50))
    s, c, S, C = np.sin(t + x), np.cos(t + x), np.sin(t + y), np.cos(t + y)
    printed = {
        False: [
            (4 * c + 3 * s + C - 2 * c**2 + 2 * s**2 + 2 * s * C) / 16,
            (s + 3 * C - 4 * S + 2 * C**2 - 2 * S**2 + 2 * s * C) / 16,
        ],
        True: [
            (16 * c + 6 * s + 2 * C - c**2 + s**2 - 2 * s**3 - C**2 + S**2) / 64
            + (4 * c**2 * s - 2 * C**2 * s + S**2 * s + 3 * c**2 * C - 4 * s**2 * C) / 64,
            (2 * s + 6 * C - 16 * S + c**2 - s**2 + C**2 - 2 * C**3 - S**2) / 64
            + (-4 * C**2 * s + 3 * S**2 * s + c**2 * C - 2 * s**2 * C + 4 * S**2 * C) / 64,
        ],
    }
    for saturated, sources in printed.items():
        model, _, _ = names("skt")["setup"](4, saturated)
        derived = [evaluate(source, {}, x=x, y=y, t=t) for source in model.source]
        np.testing.assert_allclose(derived, sources, atol=1e-14)


def test_the_driver_gives_the_reference_errors_and_first_order(tmp_path, capsys):
    studies = drive("skt", "--cells", 32, "--coarsest", 8, "--output", tmp_path)["studies"]
    for name, reference in REFERENCE.items():
        errors = np.transpose(list(studies[name].errors.values()))
        np.testing.assert_allclose(errors[:2], reference, rtol=5e-6)
        assert min(orders[-1] for orders in studies[name].orders.values()) > 0.9
        assert_bounds(parsat.load(tmp_path / f"{name}-32"))
    assert "6.22457e-02   1.68" in capsys.readouterr().out
    assert (tmp_path / "errors.png").exists()


def test_a_dry_run_reports_no_errors_and_writes_nothing(tmp_path, capsys):
    drive("skt", "--cells", 8, "--no-saturation", "--dry-run", "--output", tmp_path / "skt")
    assert "Errors" not in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("coarsest", [0, 16])
def test_the_coarsest_grid_must_exist(coarsest):
    with pytest.raises(parsat.InputError, match="from 1 to --cells"):
        drive("skt", "--cells", 8, "--coarsest", coarsest)


@pytest.mark.slow
def test_the_papers_grids_give_first_order(tmp_path):
    rows = [line.split() for line in drive_in_parallel("skt", "--output", tmp_path).splitlines()]
    finest = [row[3:] for row in rows if row[:3] == ["512", "x", "512"]]
    assert len(finest) == 2
    assert np.array(finest, dtype=float)[:, 1::2].min() >= 0.99
    for name in REFERENCE:
        assert_bounds(parsat.load(tmp_path / f"{name}-512"))
