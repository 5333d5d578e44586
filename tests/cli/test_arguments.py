"""A wrong command line gets one line that names the likely fix."""

from contextlib import suppress

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import launch

from parsat import InputError, __version__
from parsat.cli.arguments import parse, parsers
from parsat.timeloop.flags import flags_of

COMMANDS = parsers()[1]
FLAGS = sorted({flag for command in COMMANDS.values() for flag in flags_of(command)} - {"--help"})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plto a", "Did you mean plot"),
        ("a.toml", "Did you mean run"),
        ("run", "required: CASE.toml"),
        ("run a.toml --resum", "Did you mean --resume"),
        ("run a.toml -resume", "two dashes"),
        ("run a.toml eps=1", "Did you mean --set"),
        ("run a.toml --eps 64", "--set NAME=VALUE"),
        *((f"run a.toml {cores}", "mpiexec -n 4 parsat run") for cores in ("-n 2", "-np 2", "-j4", "--cores=2")),
        ("run -np 2 a.toml", "mpiexec"),
        ("check a.toml -n 2", "Did you mean --ranks"),
        ("run a.toml --every 1,2", "or a list"),
        ("run -log_view a.toml", "options last"),
        ("run a.toml --resume --overwrite", "not allowed with"),
        ("run a.toml --output=", "the path is empty"),
        ("run a.toml --dry-run 0", "from 1 to"),
        ("plot a -log_view", "does not take '-log_view'"),
        ("plot a --time 0,5", "not a finite number"),
        ("plot a --time 1/0", "not a finite number"),
        ("movie a --fps nan", "not a finite number"),
    ],
)
def test_mistakes_are_named(line, message):
    with pytest.raises(InputError, match=message):
        parse(line.split())


def test_values_are_read_as_people_write_them():
    options = parse(["plot", "a", "--time", "1/4", "--through", "-1", "−0.5", "1e-1"])
    assert (options.time, options.through) == (0.25, [-1, -0.5, 0.1])
    options = parse(["run", "--dry-run", "a.toml", "-pc_type", "hypre", "--set", "a=-pi", "-log_view", "--set=b=2"])
    assert (options.path.name, options.dry_run, options.overrides) == ("a.toml", 1, ["a=-pi", "b=2"])
    assert parse(["run", "a.toml", "--dry-run", "64"]).dry_run == 64


@settings(max_examples=150)
@given(st.sampled_from(list(COMMANDS)), st.lists(st.sampled_from([*FLAGS, "a", "2", "--"]) | st.text(), max_size=5))
@example("run", ["a", "--output=--"])
@example("plot", ["a", "--time=--"])
def test_any_line_is_either_read_or_refused(name, words):
    with suppress(InputError):
        options = parse([name, *words])
        assert options.command == name
        assert all(value != [] for key, value in vars(options).items() if key != "overrides")


def test_the_manual_names_every_command_and_flag():
    manual = (launch.ROOT / "docs" / "command-line.md").read_text()
    assert [word for word in (*COMMANDS, *FLAGS) if f"`{word}" not in manual] == []


def test_the_module_is_the_command():
    assert launch.run([*launch.python("")[:1], "-m", "parsat", "--version"]).stdout == f"parsat {__version__}\n"
    assert "parsat example adhesion" in launch.run(launch.parsat()).stdout
