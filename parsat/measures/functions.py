"""The functions that turn a field into a number. Each takes this rank's cells, and is collective.

Where there is no answer, as for the front of a flat field, the number is NaN.
"""

import math
from collections.abc import Callable
from functools import reduce
from importlib import import_module

import numpy as np

from parsat.measures.domain import Array, Domain, fetch

_ROUND_OFF = 1e-10  # Relative differences below this may depend on the number of ranks, and so decide nothing.


def integral(domain: Domain, f: Array) -> float:
    return domain.integral(f)


def mean(domain: Domain, f: Array) -> float:
    return domain.integral(f) / domain.integral(1.0)


def maximum(domain: Domain, f: Array) -> float:
    return domain.largest(f)


def minimum(domain: Domain, f: Array) -> float:
    return 0.0 - domain.largest(-f)


def at(domain: Domain, f: Array, *point: float) -> float:
    """Interpolate between the centres that are inside the domain. So f is level from the last centre to a wall."""
    wanted, weights = [], []
    for line, position in zip(domain.lines, reversed(point), strict=True):
        if not (line.periodic or line.low <= position <= line.high):
            return math.nan
        cell, share = divmod(
            ((position - line.low) / line.spacing + 0.5) % (line.cells if line.periodic else np.inf), 1
        )
        wanted.append(int(cell) + np.array([-1, 0]))
        weights.append(np.array([1 - share, share]))
    weight = reduce(np.multiply.outer, weights) * domain.fetch(np.ones(f.shape), wanted, 0)
    values, used = domain.fetch(f, wanted), weight > _ROUND_OFF
    return float(np.average(values[used], weights=weight[used])) if used.any() else math.nan


def front(domain: Domain, f: Array, level: float) -> float:
    (line,) = domain.lines
    after = domain.shifted(f, 0, 1)
    falls = domain.inside & (f >= level) & (after < level)
    places = line.centres[domain.box][falls] + line.spacing * (f[falls] - level) / (f - after)[falls]
    places[places > line.high] -= line.high - line.low  # Across the seam.
    last = max(domain.comm.allgather(float(places.max(initial=-np.inf))))
    return last if math.isfinite(last) and _is_defined(domain, f) else math.nan


def clusters(domain: Domain, f: Array, level: float) -> float:
    """Label each rank's cells by themselves, and then join the labels that meet across a face."""
    ndimage, sparse = import_module("scipy.ndimage"), import_module("scipy.sparse")  # Slow, and seldom needed.
    own, found = ndimage.label(domain.inside & (f > level))
    counts, pairs = domain.comm.allgather(found), []
    labels = np.where(own > 0, own + sum(counts[: domain.comm.rank]), 0)
    for axis in range(labels.ndim):
        beyond = [index[-1:] + 1 if a == axis else index for a, index in enumerate(domain.indices)]
        pair = np.stack([labels.take(-1, axis).ravel(), domain.fetch(labels, beyond, 0).ravel()])
        pairs.append(np.unique(pair[:, pair.all(axis=0)], axis=1))
    links = np.hstack(domain.comm.allgather(np.hstack(pairs)))
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(sum(counts) + 1,) * 2)
    parts = import_module("scipy.sparse.csgraph").connected_components(graph, directed=False)[0]
    return float(parts - 1) if _is_defined(domain, f) else math.nan  # The label 0 is no cluster.


def wavelength(domain: Domain, f: Array) -> float:
    """Return that of the strongest Fourier mode about the mean. Between walls, half a wave fits too."""
    ripple = np.where(domain.inside, f - mean(domain, f), 0)
    if not domain.largest(np.abs(ripple)) > _ROUND_OFF * domain.largest(np.abs(f)):
        return math.nan
    amplitudes, frequencies = _spectrum(domain, ripple)
    peak = max(domain.comm.allgather(amplitudes.max(initial=0)))
    squares = reduce(np.add.outer, [frequency**2 for frequency in frequencies])
    lowest = squares.min(initial=np.inf, where=(amplitudes >= (1 - _ROUND_OFF) * peak) & (squares > 0))
    return 1 / math.sqrt(min(domain.comm.allgather(float(lowest))))


def _spectrum(domain: Domain, block: Array) -> tuple[Array, list[Array]]:
    """Return this rank's part of the amplitudes, and their frequencies along each axis.

    For each axis in turn, the ranks share out whole lines along it. A walled axis is padded to twice its length.
    """
    comm, box, shape = domain.comm, domain.box, [line.cells for line in domain.lines]
    for axis, line in enumerate(domain.lines):
        parts = [slice(0, count) for count in shape]
        if others := [a for a in range(len(shape)) if a != axis]:
            cut = max(others, key=shape.__getitem__)
            parts[cut] = slice(shape[cut] * comm.rank // comm.size, shape[cut] * (comm.rank + 1) // comm.size)
        block = fetch(comm, block, box, [np.arange(part.start, part.stop) for part in parts])
        shape[axis] *= 1 if line.periodic else 2
        block, parts[axis] = np.fft.fft(block, shape[axis], axis), slice(0, shape[axis])
        box = tuple(parts)
    axes = zip(shape, domain.lines, box, strict=True)
    return np.abs(block), [np.fft.fftfreq(count, line.spacing)[part] for count, line, part in axes]


def _is_defined(domain: Domain, f: Array) -> bool:
    return not math.isnan(domain.largest(f))


# Each function, with the names of the numbers that follow its field. `at` takes the coordinates.
FUNCTIONS: dict[str, tuple[Callable[..., float], tuple[str, ...]]] = {
    **{function.__name__: (function, ()) for function in (integral, mean, maximum, minimum, at, wavelength)},
    **{function.__name__: (function, ("level",)) for function in (front, clusters)},
}
