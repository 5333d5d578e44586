"""The failures that parsat reports, each with the exit status that it stands for."""


class _Brief:
    def _render_traceback_(self) -> list[str]:
        """IPython and notebooks show these lines in place of a traceback."""
        return [f"{type(self).__name__}: {self}"]


class ParsatError(_Brief, Exception):
    """A failure with a message for the user. In a parallel run it is raised on every rank."""

    status = 1


class InputError(ParsatError, ValueError):
    """Input that breaks a rule. The message gives the value, the rule and the cure."""

    status = 2


class SolverError(ParsatError, RuntimeError):
    """A step that could not be taken. The simulation still holds the state before it."""


class Stopped(SystemExit):
    """A run that was asked to stop early, and can be resumed."""

    status = 75

    def __init__(self) -> None:
        super().__init__(self.status)

    def __str__(self) -> str:
        return "The run was stopped before its end."


class Interrupted(_Brief, KeyboardInterrupt):
    """Ctrl-C at a prompt or in a notebook, once the state is stored. An exit would take the session with it."""


class Collapse(SolverError):
    """The mass has concentrated below the grid's scale. The simulation holds that state."""
