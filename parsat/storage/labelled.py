"""A run as an xarray Dataset that reads its frames on demand."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing


class _Series(BackendArray):
    """One species over all frames. Each of the `fields` is read by slicing it."""

    def __init__(self, fields: Sequence[Any], shape: tuple[int, ...]) -> None:
        self._fields = fields
        self.shape, self.dtype = (len(fields), *shape), np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        frames, where = range(len(self._fields))[key[0]], key[1:]
        if isinstance(frames, int):
            return np.asarray(self._fields[frames][where])
        values = np.empty(np.broadcast_to(0.0, self.shape)[key].shape)
        for place, index in enumerate(frames):
            values[place] = self._fields[index][where]
        return values


def dataset(
    series: Mapping[str, Sequence[Any]],
    times: np.ndarray,
    coordinates: Mapping[str, np.ndarray],
    mask: Any,
    attributes: Mapping[str, Any],
) -> xarray.Dataset:
    """Return a variable for each name in `series`, which has a field for each of the times."""
    axes = tuple(reversed(list(coordinates)))
    shape = tuple(len(coordinates[axis]) for axis in axes)
    variables: dict[str, Any] = {
        name: xarray.Variable(("time", *axes), indexing.LazilyIndexedArray(_Series(fields, shape)))
        for name, fields in series.items()
    }
    if mask is not None:
        variables["mask"] = (axes, mask[...])
    return xarray.Dataset(variables, {"time": times, **coordinates}, attributes)
