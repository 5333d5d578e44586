"""The folder of compiled code, which ranks and jobs on many nodes may share.

An entry is named after all that it depends on, so whoever writes it writes the same. Locks therefore only save work,
and nothing goes wrong where they stop at the edge of a node, as on GPFS, or do not exist.
"""

import fcntl
import hashlib
import os
import pickle
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from parsat.runtime import launcher

Result = TypeVar("Result")
_STAMP = 2 * 10**9  # Every source has this time, since older Numbas compile again when a file's time changes.


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:20]


def through_cache(source: str, entry: str, build: Callable[[Path | None], Result], suffix: str = ".py") -> Result:
    """Call `build` with a cached copy of `source`, beside which it keeps `entry`, or with None if there is no room."""
    roots = _roots()
    while roots:
        try:
            return _once(_store(roots[0], source, suffix), entry, build)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            root, reason = roots.pop(0), (error.strerror or error) if isinstance(error, OSError) else "it is damaged"
            instead = f'Trying "{roots[0]}".' if roots else "Each run will compile anew."
            if launcher.tasks()[1] == 0:
                print(
                    f'parsat: cannot keep compiled code in "{root}": {reason}. {instead} PARSAT_CACHE sets the folder.',
                    file=sys.stderr,
                )
    return build(None)


@cache
def _roots() -> list[Path]:
    """Return the folders that have not failed this process, the best first. None is in the install."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (Path.home can raise)
    roots = [Path(chosen).absolute()] if (chosen := os.environ.get("PARSAT_CACHE")) else []
    roots.append(Path(home, "parsat"))
    with suppress(OSError):
        roots.append(Path(tempfile.gettempdir(), f"parsat-{os.getuid()}"))
    return [root for root in roots if root.is_absolute()]


def _store(root: Path, source: str, suffix: str) -> Path:
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    if root.stat().st_uid != os.getuid():  # Whoever can write the cache can run code as this user.
        raise OSError("it is another user's")
    path = root / digest(source) / f"source{suffix}"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        partial = path.with_name(secrets.token_hex(8))
        try:
            partial.write_text(source, encoding="utf-8")
            os.utime(partial, (_STAMP, _STAMP))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    return path


def _once(path: Path, entry: str, build: Callable[[Path], Result]) -> Result:
    """Let one process compile while the others wait. They then load side by side, so a thousand do not queue."""
    done = path.with_name(f"{entry}.done")
    if not done.exists():
        with done.with_suffix(".lock").open("a") as lock:
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not done.exists():
                result = build(path)
                done.touch()
                return result
    return build(path)
