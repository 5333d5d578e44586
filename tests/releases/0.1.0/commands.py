"""Every command and flag of release 0.1.0, through `parsat`, which the test supplies. Never to be edited."""

from pathlib import Path

import numpy as np

from parsat import load

EXAMPLES = "adhesion crowd freeze-in-place keller-segel porous-medium sorting-3d spinodal tissue-growth"
LINES = f"""
example
{"".join(f"example {name}{chr(10)}" for name in EXAMPLES.split())}
example adhesion --output mine.toml --overwrite
check every-key.toml --set k=1/4 --ranks 2
run every-key.toml --dry-run 4
run --dry-run every-key.toml
run every-key.toml
run every-key.toml --set run.until=1.15 --resume --wall-time 600 -ksp_max_it 1000
run every-key.toml --set a=none --set from=keys --set frame=1 --set cells=[12,4] --output finer --overwrite
run steady.toml
info keys
plot keys --output figures --time 21/20 --format svg --zoom
movie steady --output figures/steady.gif --fps 5 --frames 2 --rescale --zoom --through 0.1 0.2 0.3
"""
results = {"statuses": [parsat(*line.split()) for line in LINES.splitlines() if line]}  # noqa: F821
results["files"] = sorted(path.as_posix() for path in (*Path().glob("*.toml"), *Path("figures").iterdir()))
for name in ("keys", "finer"):
    results[name] = [load(name).times, np.asarray(load(name)[-1])]
results["~steady"] = [load("steady").status, np.asarray(load("steady")[-1])]
