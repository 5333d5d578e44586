"""Import MPI, PETSc and HDF5 in the right order, and in the builds that work together."""

import os
import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

from parsat.runtime import launcher

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# HDF5's locks fail on many cluster file systems.
_DEFAULTS = {"H5PY_ALWAYS_USE_MPI": "1", "HDF5_USE_FILE_LOCKING": "FALSE"}
# A lone process talks only to itself, and Open MPI's search for networks would take longer than the rest of start-up.
_ALONE = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
_DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"


def start_mpi() -> None:
    """Set the variables that libraries read when they load, then start MPI."""
    _use_one_thread()
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    shortcuts = _ALONE if launcher.alone() else {}
    before = {name: os.environ[name] for name in shortcuts if name in os.environ}
    os.environ.update(shortcuts)
    try:
        import_module("mpi4py.MPI")
    finally:  # The jobs that this process launches do need a network.
        for name in shortcuts:
            del os.environ[name]
        os.environ.update(before)


def _use_one_thread() -> None:
    """The ranks already fill the cores, so give each one thread, unless the user has chosen a number."""
    if any(os.environ.get(name) for name in _THREADS):
        return
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    if "numpy" in sys.modules:  # Its BLAS has read the variables already.
        import_module("threadpoolctl").threadpool_limits(1)


def start_petsc() -> None:
    """Start PETSc with its options from the command line. After this, slepc4py can be imported if it is installed."""
    for name in ("petsc", "slepc"):
        if _DEBIAN_PACKAGES in sys.path and find_spec(f"{name}4py") is None:  # Debian keeps them off the path.
            builds = Path(f"/usr/lib/{name}dir").glob("*/*-real/lib/python3/dist-packages")
            sys.path.extend(sorted(map(str, builds), reverse=True)[:1])
    # PETSc's signal handler would turn a closed pipe or a polite SIGTERM into an abort.
    import_module("petsc4py").init(["parsat", "-no_signal_handler", *launcher.petsc_options()])


def select_h5py() -> None:
    """Prefer Debian's MPI build of h5py to a serial wheel, which pip installs because it cannot see Debian's."""
    debian = Path(_DEBIAN_PACKAGES, "h5py")
    if "h5py" in sys.modules or _DEBIAN_PACKAGES not in sys.path or not (debian / "_debian_h5py_mpi").is_dir():
        return
    first, spec = find_spec("h5py"), PathFinder.find_spec("h5py", [_DEBIAN_PACKAGES])
    is_wheel = first and first.origin and Path(first.origin).parent.with_name("h5py.libs").is_dir()
    if is_wheel and spec and spec.loader:
        sys.modules["h5py"] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules["h5py"])
