"""With the default tolerance, each of the paper's experiments stays within 1% of a run with far shorter steps."""

import numpy as np
import pytest
from support.experiments import names

from parsat import Simulation


def follow(driver, until, *setup):
    """Compare after every chosen step with a run that cuts it in ten, and so has a tenth of its error."""
    chosen, fine = (Simulation(*names(driver)["setup"](*setup)) for _ in range(2))
    errors = []

    def compare(_):
        dt = (chosen.time - fine.time) / 10
        for _ in range(10):
            fine.step(dt)
        errors.append(max(np.abs(a - b).sum() / b.sum() for a, b in zip(chosen.gather(), fine.gather(), strict=True)))

    chosen.run(until, callback=compare, quiet=True)
    print(f"{driver} {setup}: {len(errors)} steps, within {max(errors):.2%}")
    assert max(errors) < 0.009


def test_a_small_saturation_run():
    follow("saturation", 15, 32)


@pytest.mark.slow
@pytest.mark.parametrize(
    "experiment",
    [
        *(("skt", 0.1, 32, saturated) for saturated in (True, False)),
        ("saturation", 15, 512, True, 1),
        ("saturation", 15, 48, True, 2),
        *(("freeze", 30, 512, saturated, 1) for saturated in (True, False)),
        *(("freeze", 30, 48, saturated, 2) for saturated in (True, False)),
        *(("adhesion", 45, 64, saturated, case) for case in ("partial", "complete") for saturated in (True, False)),
    ],
    ids=lambda experiment: "-".join(map(str, experiment)),
)
def test_every_experiment(experiment):
    follow(*experiment)
