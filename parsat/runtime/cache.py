"""The folder of compiled code, which ranks and jobs on many nodes may share.

An entry is named after all that it depends on, so whoever writes it writes the same. Locks therefore only save work,
and nothing goes wrong where they stop at the edge of a node, as on GPFS, or do not exist.
"""

import fcntl
import hashlib
import os
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from parsat.runtime import launcher


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:20]


def through_cache(source: str, name: str, entry: str, compile_it: Callable[[], bytes]) -> bytes:
    """Return the code that is kept as `entry`, beside a file with that name and `source`. Compile it if it is not."""
    roots, compile_it = _roots(), cache(compile_it)
    while roots:
        try:
            return _once(_store(roots[0], source, name).with_name(entry), compile_it)
        except (OSError, EOFError) as error:
            root, reason = roots.pop(0), (error.strerror or error) if isinstance(error, OSError) else "it is damaged"
            instead = f'Trying "{roots[0]}".' if roots else "Each run will compile anew."
            if launcher.tasks()[1] == 0:
                print(
                    f'parsat: cannot keep compiled code in "{root}": {reason}. {instead} PARSAT_CACHE sets the folder.',
                    file=sys.stderr,
                )
    return compile_it()


@cache
def _roots() -> list[Path]:
    """Return the folders that have not failed this process, the best first. None is in the install."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (Path.home can raise)
    roots = [Path(chosen).absolute()] if (chosen := os.environ.get("PARSAT_CACHE")) else []
    roots.append(Path(home, "parsat"))
    with suppress(OSError):
        roots.append(Path(tempfile.gettempdir(), f"parsat-{os.getuid()}"))
    return [root for root in roots if root.is_absolute()]


def _store(root: Path, source: str, name: str) -> Path:
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    if root.stat().st_uid != os.getuid():  # Whoever can write the cache can run code as this user.
        raise OSError("it is another user's")
    path = root / digest(source) / name
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        _write(path, source.encode(errors="replace"))
    return path


def _once(path: Path, compile_it: Callable[[], bytes]) -> bytes:
    """Let one process compile while the others wait. They then load side by side, so a thousand do not queue."""
    if not path.exists():
        with path.with_suffix(".lock").open("a") as lock:
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                _write(path, hashlib.sha256(code := compile_it()).digest() + code)
                return code
    content = path.read_bytes()
    checksum, code = content[:32], content[32:]
    if checksum != hashlib.sha256(code).digest():  # LLVM would crash on it.
        raise EOFError
    return code


def _write(path: Path, content: bytes) -> None:
    partial = path.with_name(secrets.token_hex(8))
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
