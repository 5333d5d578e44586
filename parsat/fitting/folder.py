"""The folder that `parsat fit` writes: its tables, and a case file of the best values. Nothing here communicates."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parsat.case import Case
from parsat.case.keys import change
from parsat.case.writer import moved, toml
from parsat.errors import InputError
from parsat.fitting.observations import Experiment
from parsat.fitting.result import Fit
from parsat.formula.names import spelling
from parsat.sampling.values import sample
from parsat.storage.paths import names_a_file, replacing
from parsat.storage.spreadsheet import write_csv

_FILES = ("report.txt", "values.csv", "residuals.csv", "profiles.csv", "fit.png", "residuals.png", "profiles.png")
_CASES = re.compile(r"best(-.+)?\.toml|best(-.+)?\.initial\.npz")
_MARK = "# The best values that `parsat fit` found."
_LONGEST_LABEL = 60  # Characters of it in a file's name.


def check_folder(folder: Path, overwrite: bool, inputs: Sequence[str | os.PathLike[str]]) -> None:
    """Refuse a folder that cannot be written, or in which the results would replace what they must not."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if names_a_file(folder) or not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f'--output "{folder}" must name a folder that can be written. Choose another.')
    taken = _taken(folder)
    for path in taken:
        if any(Path(each).resolve() == path.resolve() for each in inputs):
            raise InputError(f'The results would replace "{path}", which the fit reads. Choose another --output.')
        if path.suffix == ".toml" and not path.read_bytes().startswith(_MARK.encode()):
            raise InputError(f'"{path}" was not written by a fit. Move it, or choose another --output.')
    if taken and not overwrite:
        raise InputError(
            f'"{folder}" already holds results, such as {taken[0].name}. Replace them with --overwrite, or choose '
            "another --output."
        )


def store(fit: Fit, case: Case, folder: Path) -> list[Path]:
    """Replace an earlier fit's files, and return the case files."""
    earlier, study = _taken(folder), fit._study
    rows, labelled = fit._rows(), [study.observations.by] if study.observations.by else []
    keys = [[row.unknown.name, *[row.unknown.label] * len(labelled)] for row in rows]
    tables: dict[str, tuple[list[str], Any]] = {
        "values.csv": (
            ["parameter", *labelled, "best", "low", "high"],
            ([*key, row.best, row.low, row.high] for key, row in zip(keys, rows, strict=True)),
        ),
        "profiles.csv": (
            ["parameter", *labelled, "value", "rise"],
            ([*key, *point] for key, row in zip(keys, rows, strict=True) for point in _points(row)),
        ),
        "residuals.csv": (
            [*labelled, "t", *(axis.name for axis in study.setup.grid.axes), "column", "data", "fit", "residual"],
            _residuals(fit),
        ),
    }
    for name, (header, lines) in tables.items():
        with replacing(folder / name) as partial:
            write_csv(partial, header, lines)
    _write(folder / "report.txt", f"{fit}\n")
    written = [folder / name for name in (*tables, "report.txt")]
    for experiment, stem in zip(study.observations.experiments, _stems(fit), strict=True):
        written += _write_case(fit, case, experiment, folder, stem)
    for path in set(earlier) - set(written):
        path.unlink(missing_ok=True)
    return [path for path in written if path.suffix == ".toml"]


def _taken(folder: Path) -> list[Path]:
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return [path for path in paths if path.is_file() and (path.name in _FILES or _CASES.fullmatch(path.name))]


def _points(row: Any) -> Iterator[tuple[float, float]]:
    return zip(row.values.tolist(), row.rises.tolist(), strict=True)


def _residuals(fit: Fit) -> Iterator[list[Any]]:
    observations, trial = fit._study.observations, fit._trial
    results = zip(trial.predicted.tolist(), (-trial.weights * trial.residuals).tolist(), strict=True)
    for each in observations.experiments:
        labels = [each.label] if observations.by else []
        for time, place, column, value in zip(each.times, each.places, each.columns, each.values, strict=True):
            coordinates = [None if np.isnan(x) else x for x in place.tolist()]
            yield [*labels, float(time), *coordinates, observations.names[column], float(value), *next(results)]


def _stems(fit: Fit) -> list[str]:
    """Return the name of each experiment's files: with its label, or with its number too if those would clash."""
    experiments = fit._study.observations.experiments
    if experiments[0].label is None:
        return ["best"]
    labels = [re.sub(r"[^A-Za-z0-9.+-]+", "_", str(each.label))[:_LONGEST_LABEL] for each in experiments]
    clash = len({label.casefold() for label in labels}) < len(labels)
    return [f"best-{f'{number}-' * clash}{label}" for number, label in enumerate(labels, start=1)]


def _write_case(fit: Fit, case: Case, experiment: Experiment, folder: Path, stem: str) -> list[Path]:
    study, tables, paths = fit._study, moved(case, folder), [folder / f"{stem}.toml"]
    values = study.values(experiment, fit._trial.u)
    change(tables, {f"model.parameters.{name}": float(value) for name, value in values.items()})
    if not case.steady and not fit._estimation.steps.dt and (tolerance := fit._estimation.steps.tolerance):
        tables["run"]["tolerance"] = tolerance
    if experiment.start is not None:
        paths.append(folder / f"{stem}.initial.npz")
        grid, average = study.setup.grid, study.setup.settings["sampling"] == "average"
        arrays: dict[str, Any] = {
            f"initial_{name}": sample(joined, grid, grid.whole, {}, what="initial", average=average)
            for name, joined in experiment.initial.items()
        }
        with replacing(paths[1]) as partial:
            np.savez(partial, **arrays)
        given = _by_name(tables["initial"], case)
        tables["initial"] = given | {name: f"{paths[1].name}:initial_{name}" for name in experiment.initial}
        tables.setdefault("simulation", {})["time"] = experiment.start
    _write(paths[0], f"{_MARK}\n\n{toml(tables)}")
    return paths


def _by_name(initial: Any, case: Case) -> dict[str, Any]:
    if isinstance(initial, dict):
        return {spelling(name): value for name, value in initial.items()}
    species = case.model.species
    return dict(zip(species, initial if isinstance(initial, list) else [initial] * len(species), strict=True))


def _write(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
