"""The parts of a domain that a mask cuts off from one another. Each keeps its own mass."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from parsat.mesh.blocks import Blocks

Array = np.ndarray
RUN = 512  # Sums are taken in runs of this length. One long sum would lose more than the mass may drift.


def compartments(
    comm: Any, blocks: Blocks, inside: Array | None, spread: Callable[[Array], Array]
) -> tuple[Array, int]:
    """Return short runs of ghosted cells as rows (start, stop, compartment), and the count of all. Collective."""
    starts, labels, count = np.arange(0, blocks.ghosted_count, RUN), np.zeros(blocks.ghosted_count, dtype=int), 1
    if inside is not None:
        own, count = _label(comm, blocks, inside, spread)
        labels = spread(own[:, None] + 1.0)[0, : len(labels)].astype(int) - 1
        starts = np.union1d(starts, np.flatnonzero(np.diff(labels)) + 1)
    runs = np.column_stack([starts, np.append(starts[1:], len(labels)), labels[starts]])
    return runs[runs[:, 2] >= 0], max(count, 1)


def _label(comm: Any, blocks: Blocks, inside: Array, spread: Callable[[Array], Array]) -> tuple[Array, int]:
    """Label each block by itself, then join the labels that meet across its faces. Cells outside get -1."""
    ndimage, sparse = import_module("scipy.ndimage"), import_module("scipy.sparse")  # Slow, and seldom needed.
    own, found = ndimage.label(inside)
    counts = comm.allgather(found)
    own = np.where(own > 0, own + sum(counts[: comm.rank]), 0).ravel()
    ghosted, pairs = spread(own[:, None].astype(float))[0].astype(np.int64), []
    for stride in blocks.strides:
        beyond = ghosted[blocks.cells + stride]
        pairs.append(np.stack([own, beyond])[:, (own > 0) & (beyond > 0) & (own != beyond)])
    links = np.hstack(comm.allgather(np.unique(np.hstack(pairs), axis=1)))
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(sum(counts) + 1,) * 2)
    count, joined = import_module("scipy.sparse.csgraph").connected_components(graph, directed=False)
    return joined[own] - 1, count - 1
