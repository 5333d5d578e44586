"""Case files: a model, a grid, initial data and the settings of a run, in TOML."""

from parsat.case.reader import Case, read_case

__all__ = ["Case", "read_case"]
