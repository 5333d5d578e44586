"""`parsat example`: the case files and the job templates that ship in the package."""

import difflib
import shlex
from importlib.resources import files
from pathlib import Path

from parsat.errors import InputError, ParsatError


def example(name: str | None, output: str | None, overwrite: bool) -> None:
    """List the examples, or write the one called `name`."""
    texts = {
        entry.name.removesuffix(".toml"): entry.read_text(encoding="utf-8")
        for entry in sorted(files("parsat").joinpath("examples").iterdir(), key=lambda entry: entry.name)
        if entry.name.endswith(".toml")
    }
    if name is None:
        if output is not None:
            raise InputError(f"--output needs the name of an example: one of {', '.join(texts)}.")
        for known, text in texts.items():
            print(f"{known:{max(map(len, texts))}}  {text.splitlines()[0].lstrip('# ')}")
        print("\nWrite one with `parsat example NAME`. `parsat example slurm` writes the job templates.")
        return
    if name.lower().rstrip("/") == "slurm":
        _write_templates(output or "slurm", overwrite)
        return

    key = name.lower().removesuffix(".toml").replace("_", "-").replace(" ", "-")
    if key not in texts:
        close = [known for known in texts if key and key in known] or difflib.get_close_matches(key, texts)
        guess = f"Did you mean {close[0]}? " if close else ""
        raise InputError(f"There is no example {name!r}. {guess}The examples are {', '.join(texts)}.")
    if output == "-":
        print(texts[key], end="")
        return
    path = Path(output or ".")
    path = path / f"{key}.toml" if path.is_dir() or (output or "").endswith("/") else path
    _write({path: texts[key].encode()}, overwrite)
    print(f"Wrote {path}. Next: parsat run {shlex.quote(str(path))}")


def _write_templates(folder: str, overwrite: bool) -> None:
    if folder == "-":
        raise InputError("The job templates are several files, so they cannot be printed. Give --output a folder.")
    entries = files("parsat").joinpath("examples", "slurm").iterdir()
    _write({Path(folder, entry.name): entry.read_bytes() for entry in entries if entry.is_file()}, overwrite)
    print(f"Wrote the job templates into {folder}. Edit their site settings, then submit one with sbatch.")


def _write(contents: dict[Path, bytes], overwrite: bool) -> None:
    """Write all the files, or none if one has been edited."""
    try:
        for path, content in contents.items():
            if path.is_file() and not overwrite and path.read_bytes() != content:
                raise InputError(
                    f'"{path}" exists and differs from the example. Give another --output, or --overwrite.'
                )
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise ParsatError(f'Cannot write "{path}": {error.strerror}. Choose another with --output.') from error
