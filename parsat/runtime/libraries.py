"""Import MPI, PETSc and HDF5 in the right order, and in the builds that work together."""

import ctypes
import gc
import os
import sys
from contextlib import suppress
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from itertools import takewhile
from pathlib import Path
from types import ModuleType

from parsat.errors import ParsatError
from parsat.runtime import launcher

CURES = {
    "PETSc": "Install petsc4py for PETSc 3.18 or later, real and in double precision, with mpi4py's MPI. On Debian: "
    "python3-petsc4py. On a cluster, load its module.",
    "FFTW": "Install mpi4py-fft. On Debian: python3-mpi4py-fft. Elsewhere, load FFTW and `pip install mpi4py-fft`.",
}
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_DEFAULTS = {
    "H5PY_ALWAYS_USE_MPI": "1",
    "HDF5_USE_FILE_LOCKING": "FALSE",  # HDF5's locks fail on many cluster file systems.
    "OMPI_MCA_sharedfp": "sm",  # Open MPI's other shared file pointers make a file for each rank at each open.
}
# A lone process talks only to itself, and Open MPI's search for networks would take longer than the rest of start-up.
_ALONE = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
_OPEN_MPI_PREFIXES = ("OMPI_", "ORTE_", "PRTE_", "PMIX_")
_DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"


def import_quickly(name: str) -> ModuleType:
    """Import a module. SymPy and Numba create so many objects that collections would take a fifth of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return import_module(name)
    finally:
        if collecting:
            gc.enable()


def start_mpi() -> None:
    """Set the variables that libraries read when they load, then start MPI."""
    _use_one_thread()
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    settings = import_module("mpi4py").rc
    if "thread_level" not in vars(settings):  # With mpi4py's "multiple", Open MPI may give up UCX and so InfiniBand.
        settings.thread_level = "funneled"
    if not launcher.alone():
        import_module("mpi4py.MPI")
        return
    before = {name: os.environ[name] for name in _ALONE if name in os.environ}
    if "SLURM_STEP_ID" in os.environ:  # In the shell of `srun --pty`, Open MPI would look for a launcher, and abort.
        before["SLURM_STEP_ID"] = os.environ.pop("SLURM_STEP_ID")
    os.environ.update(_ALONE)
    try:
        import_module("mpi4py.MPI")
    finally:  # The jobs that this process launches do need a network.
        for name in _ALONE:
            del os.environ[name]
        os.environ.update(before)
    _unset_open_mpis_variables()


def _unset_open_mpis_variables() -> None:
    """Open MPI sets these unseen by `os.environ`. A child `mpiexec` would inherit them, and fail without a word."""
    with suppress(ValueError):  # A C library that does not show its environment.
        entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
        for name in [os.fsdecode(entry).partition("=")[0] for entry in takewhile(bool, iter(entries))]:
            if name.startswith(_OPEN_MPI_PREFIXES) and name not in os.environ:
                os.unsetenv(name)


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


def describe_petsc() -> str:
    """Return the release and the build of the PETSc that has started, or refuse one that parsat cannot use."""
    petsc, numpy = import_module("petsc4py.PETSc"), import_module("numpy")
    version, scalar = petsc.Sys.getVersion(), numpy.dtype(petsc.ScalarType)
    text = f"{'.'.join(map(str, version))}, {scalar}, {numpy.iinfo(petsc.IntType).bits}-bit indices"
    if version < (3, 18) or scalar != numpy.float64:
        raise ParsatError(f"This PETSc is {text}. {CURES['PETSc']}")
    return text


def fftw() -> ModuleType:
    """Return FFTW's plans, which only a model with a kernel needs."""
    try:
        return import_module("mpi4py_fft.fftw")
    except (ImportError, ValueError) as error:  # The last: built for another NumPy.
        raise ParsatError(f"A kernel needs FFTW, which did not load: {error}. {CURES['FFTW']}") from error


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
