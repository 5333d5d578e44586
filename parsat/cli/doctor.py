"""`parsat doctor`, which must not start MPI itself, since it is what people run when that fails."""

from parsat.runtime.doctor import report


def doctor() -> int:
    """Print the report, and return its exit status."""
    return report()
