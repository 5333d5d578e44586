"""New commands and keys of release 0.2.0, through `parsat`, which the test supplies. Never to be edited."""

import numpy as np

from parsat import load

LINES = """
example chemotaxis
example lanes
check new-keys.toml
run new-keys.toml
info keys
export keys
"""
results = {"statuses": [parsat(*line.split()) for line in LINES.splitlines() if line]}  # noqa: F821
results["keys"] = [load("keys").times, np.asarray(load("keys")[-1]), np.asarray(load("keys")[-1]["c"])]
