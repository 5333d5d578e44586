"""The user's data on a grid, as a simulation would start from them."""

import numpy as np

from parsat import Grid, Model
from parsat.sampling.values import sample

BOX = {"x": (0, 3), "y": (-1, 1), "z": (0, 1)}


def grid_of(*cells, **options):
    """Return a grid with these counts, x first."""
    return Grid(**dict(list(BOX.items())[: len(cells)]), cells=cells, **options)


def start(initial, grid, species=("rho",), box=None, inside=None, **terms):
    model = Model(species, **terms)
    entries = model.per_species(initial, "initial", arrays=True)
    fields = [sample(entry, grid, box or grid.whole, model.values, what="initial", inside=inside) for entry in entries]
    return fields[0] if len(species) == 1 else np.array(fields)
