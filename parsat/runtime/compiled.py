"""Compiles with Numba, through a cache on disk that many ranks and jobs can share."""

import fcntl
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numba.extending
from numba.core import cgutils

from parsat.errors import ParsatError

# Python's error model would raise on a division by zero, perhaps on one rank alone.
inlined = numba.njit(error_model="numpy", forceinline=True)


@numba.extending.intrinsic
def scratch(_: Any, items: Any) -> Any:
    """In a kernel, return room on the stack for as many numbers as the tuple `items` has, squared.

    Unlike an array, it cannot overlap the arguments, so the compiler keeps it in registers.
    """

    def build(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(numba.float64), size=len(items) ** 2)

    return numba.types.CPointer(numba.float64)(items), build


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call. One process does the work while the others wait, and then load it."""
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder())
    try:
        dispatcher = numba.njit(cache=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    finally:
        numba.config.CACHE_DIR = before
    build, source = dispatcher.compile, Path(function.__code__.co_filename)

    def build_once(signature: Any) -> Any:
        identity = (source, source.stat().st_mtime_ns, function.__name__, signature)
        done = folder() / f"{_digest(str(identity))}.done"
        if done.exists():  # Loading needs no lock, so a thousand ranks do not queue.
            return build(signature)
        with _locked(folder() / f"{_digest(str(identity[:3]))}.lock"):
            result = build(signature)
            done.touch()
        return result

    dispatcher.compile = build_once
    return dispatcher


@cache
def from_source(text: str, name: str) -> Any:
    """Return the kernel `name` of generated source. Numba caches only what it finds in a file."""
    path = folder() / f"parsat_{_digest(text)}.py"
    if not path.exists():
        with _locked(path.with_suffix(".lock")):
            if not path.exists():  # A new time stamp would make Numba compile again.
                path.with_suffix(".part").write_text(text, encoding="utf-8")
                path.with_suffix(".part").replace(path)
    spec = spec_from_file_location(path.stem, path)
    assert spec is not None
    module = sys.modules[path.stem] = module_from_spec(spec)
    exec(
        compile(text, str(path), "exec"), module.__dict__
    )  # Printed from a checked expression; no user's text is in it.
    return kernel(getattr(module, name))


@cache
def folder() -> Path:
    """Return the first place for the cache that can be written and locked, which is never the install."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (Path.home can raise)
    chosen = os.environ.get("PARSAT_CACHE")
    machine = (sys.version, numba.__version__, llvmlite.binding.get_host_cpu_name())
    for root in (chosen, Path(home, "parsat"), Path(tempfile.gettempdir(), f"parsat-{os.getuid()}")):
        if root is None or not (root is chosen or Path(root).is_absolute()):
            continue
        place = Path(root).absolute() / _digest(str(machine))
        with suppress(OSError):
            Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
            if Path(root).stat().st_uid == os.getuid():  # Whoever can write the cache can run code as this user.
                place.mkdir(exist_ok=True)
                with _locked(place / "probe.lock", fcntl.LOCK_SH), tempfile.TemporaryFile(dir=place):
                    return place
    raise ParsatError("No folder can hold the compiled code. Set PARSAT_CACHE to one of your own that can be written.")


@contextmanager
def _locked(path: Path, kind: int = fcntl.LOCK_EX) -> Iterator[None]:
    with path.open("a+") as file:
        fcntl.flock(file, kind)
        yield


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:20]
