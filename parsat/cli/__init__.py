"""The `parsat` command. Each subcommand imports what it needs, so that those that read results need no PETSc or MPI."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from parsat.cli.arguments import SOLVING, parse
from parsat.errors import ParsatError
from parsat.runtime import ending, launcher
from parsat.runtime.libraries import import_quickly

__all__ = ["main"]


def main() -> int:
    """Carry out this process's command line. A failure ends the process with one message and its exit status."""
    ending.report_plainly()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A batch log may be ASCII, and a name need not be.
    arguments = sys.argv[1:]
    if launcher.tasks()[0] > 1 and arguments and arguments[0] in SOLVING:
        import_module("parsat.runtime.parallel")  # First, so that a wrong flag gets one message, not one per rank.
    try:
        status = execute(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has left. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ParsatError.status
    except KeyboardInterrupt:
        raise ParsatError("Interrupted.") from None
    except (OSError, MemoryError) as error:
        raise ParsatError(f"{type(error).__name__}: {error}") from error
    ending.quickly()
    return status


def execute(arguments: Sequence[str]) -> int:
    """Carry out one subcommand, and return its exit status or raise a ParsatError."""
    options = vars(parse(arguments))
    name = options.pop("command")
    return getattr(import_quickly(f"parsat.cli.{options.pop('module')}"), name)(**options) or 0
