"""What the readers of both formats share: the limit on a model's size, and errors that name a line."""

from popmodels.model.errors import ModelError

# SymPy works on each equation in turn, so these bound the time that loading takes. Matrix form has no need of more.
MAX_EQUATIONS = 500
MAX_TEXT = 100_000  # characters in all the equations


class LineError(ModelError):
    """An error whose message begins with the line of the file that it is about."""


def refusal(line: int, reason: str) -> LineError:
    """The error for a line of the file."""
    return LineError(f"line {line}: {reason}")


def unsupported(line: int, what: str) -> LineError:
    """The error for something that a file may hold and a model cannot express."""
    return refusal(line, f"popmodels does not support {what}.")
