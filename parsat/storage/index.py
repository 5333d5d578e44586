"""series.h5 and series.xdmf, through which other programs see a run. Both are built from the rest of the folder."""

import itertools
import math
from contextlib import closing, suppress
from pathlib import Path

import h5py
import numpy as np

from parsat.storage import layout, steps
from parsat.storage.files import new_hdf5, replacing
from parsat.storage.reader import RESUMABLE, Run
from parsat.storage.xdmf import EDGES, cell_edges, write_xdmf

# HDF5 keeps open every file behind a virtual dataset that it has read from, and a process may often open only 1024.
MANY_FRAMES = 900
_MOST_COPIED = 2**28  # Bytes.
GROUP = 200  # Frames.
_NAN = np.array(np.nan, "<f8")

Source = tuple[str, tuple[int, ...]]  # A file, and the shape of the dataset in it.


def write_index(folder: Path) -> None:
    """Replace both files by ones that list every frame in the folder."""
    run = Run(folder)
    with replacing(folder / layout.SERIES) as partial, new_hdf5(partial) as file:
        file.attrs.update(run._attributes())
        _write_fields(file, run)
        _write_diagnostics(file.create_group("diagnostics"), run)
        for name, edges in cell_edges(run).items():
            _scale(file.require_group(EDGES), name, edges)
    with replacing(folder / layout.XDMF) as partial, partial.open("w", encoding="utf-8") as text:
        write_xdmf(text, run)


def _write_fields(file: h5py.File, run: Run) -> None:
    time = _scale(file, "time", run.times)
    axes = [_scale(file, name, centres) for name, centres in reversed(run.coordinates.items())]
    size = 8 * len(run) * len(run.names) * math.prod(run.shape)
    if run.status not in RESUMABLE and len(run) > MANY_FRAMES and size <= _MOST_COPIED:
        _copy_frames(file, run)
    else:
        sources = _sources(run)
        for name in run.names:
            _link(file, name, sources, (len(run), *run.shape), _NAN)
    for name in run.names:
        _attach(file[name], [time, *axes])
    if run.mask is not None:
        _link(file, "mask", [(layout.SETUP, run.shape)], run.shape, np.array(0, "i1"))
        _attach(file["mask"], axes)


def _copy_frames(file: h5py.File, run: Run) -> None:
    """Put the values themselves in the series, through h5py's low level, which opens files much faster."""
    series = [file.create_dataset(name, (len(run), *run.shape), "<f8") for name in run.names]
    space, batch = h5py.h5s.create_simple(run.shape), 1 + 2**18 // math.prod(run.shape)
    for start in range(0, len(run), batch):
        numbers = run._numbers[start : start + batch]
        values = np.full((len(series), len(numbers), *run.shape), np.nan)
        for index, number in enumerate(numbers):
            path = bytes(run._home / layout.frame_name(number))
            # A damaged frame stays NaN, as a missing one does behind a link.
            with suppress(OSError, KeyError), closing(h5py.h5f.open(path, h5py.h5f.ACC_RDONLY)) as frame:
                for name, place in zip(run.names, values[:, index], strict=True):
                    h5py.h5d.open(frame, layout.dataset_name(name).encode()).read(space, h5py.h5s.ALL, place)
        for dataset, part in zip(series, values, strict=True):
            dataset[start : start + batch] = part


def _sources(run: Run) -> list[Source]:
    """Return the files behind the series: a group for each full set of frames, and the other frames singly.

    HDF5 needs 11 kB of memory for each link, and a group is written only once, so the index stays cheap.
    """
    sources: list[Source] = []
    for _, members in itertools.groupby(run._numbers, lambda number: number // GROUP):
        numbers = list(members)
        frames = [(layout.frame_name(number), run.shape) for number in numbers]
        if len(frames) < GROUP:
            sources += frames
            continue
        group, shape = layout.group_name(numbers[0], numbers[-1]), (GROUP, *run.shape)
        if not (run._home / group).exists():
            with replacing(run._home / group) as partial, new_hdf5(partial) as file:
                for name in run.names:
                    neighbours = [(Path(path).name, part) for path, part in frames]
                    _link(file, layout.dataset_name(name), neighbours, shape, _NAN)
        sources.append((group, shape))
    return sources


def _link(file: h5py.File, name: str, sources: list[Source], shape: tuple[int, ...], missing: np.ndarray) -> None:
    """Make a virtual dataset that joins the datasets of the same name in other files along its first axis."""
    whole, properties = h5py.h5s.create_simple(shape), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_fill_value(missing)
    start = 0
    for path, part in sources:
        block = (1,) * (len(shape) - len(part)) + part
        whole.select_hyperslab((start, *[0] * len(shape[1:])), (1,) * len(shape), block=block)
        properties.set_virtual(whole, path.encode(), layout.dataset_name(name).encode(), h5py.h5s.create_simple(part))
        start += block[0]
    whole.select_all()
    h5py.h5d.create(file.id, name.encode(), h5py.h5t.py_create(missing.dtype), whole, dcpl=properties).close()


def _write_diagnostics(group: h5py.Group, run: Run) -> None:
    step = group.create_dataset("step", (run._rows,), "<i8")
    step.make_scale("step")
    species = _scale(group, "species", np.array(run.species, dtype=h5py.string_dtype()))
    datasets = {"step": step}
    for name, empty in steps.columns(np.empty(0, steps.row_type(len(run.species)))).items():
        datasets[name] = group.create_dataset(name, (run._rows, *empty.shape[1:]), empty.dtype)
        _attach(datasets[name], [step, species][: empty.ndim])
    for start, block in run._blocks():
        for name, values in {"step": np.arange(start, start + len(block)), **steps.columns(block)}.items():
            if len(values):  # Through h5py's low level, which is several times faster for a short run.
                rows = datasets[name].id.get_space()
                rows.select_hyperslab((start, 0)[: values.ndim], values.shape)
                datasets[name].id.write(h5py.h5s.create_simple(values.shape), rows, np.ascontiguousarray(values))


def _scale(group: h5py.Group, name: str, values: np.ndarray) -> h5py.Dataset:
    scale = group.create_dataset(name, data=values)
    scale.make_scale(name)
    return scale


def _attach(dataset: h5py.Dataset, scales: list[h5py.Dataset]) -> None:
    for dimension, scale in enumerate(scales):
        h5py.h5ds.attach_scale(dataset.id, scale.id, dimension)
