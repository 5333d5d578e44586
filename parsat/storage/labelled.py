"""A run as an xarray Dataset that reads its frames on demand."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

if TYPE_CHECKING:
    from parsat.storage.reader import Run


class _Series(BackendArray):
    """One species over all frames."""

    def __init__(self, run: "Run", name: str) -> None:
        self._run, self._name = run, name
        self.shape, self.dtype = (len(run), *run.shape), np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        frames, where = range(len(self._run))[key[0]], key[1:]
        if isinstance(frames, int):
            return np.asarray(self._run[frames][self._name][where])
        values = np.empty(np.broadcast_to(0.0, self.shape)[key].shape)
        for place, index in enumerate(frames):
            values[place] = self._run[index][self._name][where]
        return values


def dataset(run: "Run") -> xarray.Dataset:
    axes = tuple(reversed(run.coordinates))
    variables: dict[str, Any] = {
        name: xarray.Variable(("time", *axes), indexing.LazilyIndexedArray(_Series(run, name))) for name in run.names
    }
    if run.mask is not None:
        variables["mask"] = (axes, run.mask[...])
    return xarray.Dataset(variables, {"time": run.times, **run.coordinates}, run._attributes())
