import pytest

from parsat.cli import execute


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the `parsat` command in this process, in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        assert execute([str(argument) for argument in arguments]) == 0
        return capsys.readouterr().out

    return run
