"""Stops a notebook's cell that would show results of the old parameters beside the new values.

A kernel does not know a cell's tags. So the parameters cell is told by what it does: it sets most of the parameters,
or sets some to plain values and does nothing else. Any other cell may use their names as it likes.
"""

import ast
from collections.abc import Collection
from typing import Any

from IPython.core.error import InputRejected
from IPython.core.getipython import get_ipython

from popmodels.compendium.tables import plain
from popmodels.model.errors import ModelError

_MODEL = "model"  # what every notebook calls the model that it makes from its parameters
_PARTS = ("report.part", "report.applies")  # a cell of the analysis that calls one makes results of that report


class OutOfDate(InputRejected, ModelError):
    """A cell was not run, since an earlier one must be run again first."""

    def _render_traceback_(self) -> list[str]:
        return [f"{type(self).__name__}: {self}"]


def watch(opener: str, parameters: Collection[str]) -> None:
    """Note the values of ``parameters``, which the class ``opener`` has read. Outside a notebook, do nothing."""
    shell = get_ipython()
    if shell is None or not all(name in shell.user_ns for name in parameters):
        return
    guard = next((each for each in shell.ast_transformers if isinstance(each, _Guard)), None) or _Guard(shell)
    guard.open(opener, parameters)


class _Guard:
    """Sees each cell of one kernel before it runs."""

    def __init__(self, shell: Any) -> None:
        self.namespace = shell.user_ns
        self.independent = set(self.namespace)  # names from before the first opening owe nothing to it
        self.values: dict[str, Any] = {}
        self.edited: set[str] = set()  # parameters that no longer have those values
        self.old_model = False
        self.model_cell = ""  # the statement that first made the model, if a cell after the opening did
        self.results: set[str] = set()  # names that the parts of an analysis have bound
        self.old_results: set[str] = set()  # those that were not bound again since the last opening
        self.source: str | None = None  # of the running cell; None for the silent requests of a front end
        self.set_here: set[str] = set()
        self.bound_here: set[str] = set()
        shell.ast_transformers.append(self)
        shell.events.register("pre_run_cell", self.begin)
        shell.events.register("post_run_cell", self.end)

    def open(self, opener: str, parameters: Collection[str]) -> None:
        values = {name: plain(self.namespace[name]) for name in parameters}
        self.old_model |= bool(self.model_cell) and values != self.values and _MODEL in self.namespace
        self.old_results = self.results & self.namespace.keys()
        self.opener, self.values, self.edited = opener, values, set()

    def begin(self, info: Any) -> None:
        self.source, self.set_here, self.bound_here = info.raw_cell, set(), set()

    def visit(self, cell: ast.Module) -> ast.Module:
        """Refuse the cell, or hand it on unchanged."""
        if self.source is None:
            return cell
        names = [node for node in ast.walk(cell) if isinstance(node, ast.Name)]
        read = {node.id for node in names if isinstance(node.ctx, ast.Load)}
        bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        assigned = [_assigned(statement) for statement in cell.body]
        parameters = self.values.keys() & set(assigned)
        if 2 * len(parameters) > len(self.values) or (not read and parameters == set(assigned)):
            self.set_here |= parameters
        elif self.opener not in read:
            self.check(read, bound | {node.arg for node in ast.walk(cell) if isinstance(node, ast.arg)})
        if _MODEL in assigned and not self.model_cell:
            self.model_cell = ast.unparse(cell.body[assigned.index(_MODEL)])
        if any(ast.unparse(node) in _PARTS for node in ast.walk(cell) if isinstance(node, ast.Attribute)):
            self.results |= bound
        self.bound_here |= bound
        return cell

    def check(self, read: set[str], bound: set[str]) -> None:
        below = "again, and the cells below it (in JupyterLab: Run > Run Selected Cell and All Below)."
        if self.edited and (read & self.namespace.keys()) - self.independent:
            raise OutOfDate(
                f"You changed {', '.join(sorted(self.edited))}, but the model still has the old values. "
                f"Run the cell that calls {self.opener}(...), under the parameters, {below}"
            )
        if self.old_model and _MODEL in read - bound:
            raise OutOfDate(f"The model still has the old parameters. Run the cell with `{self.model_cell}` {below}")
        if old := self.old_results & (read - bound):
            raise OutOfDate(
                f"`{min(old)}` belongs to the analysis before this one. "
                f"Run the cell that calls {self.opener}(...) {below}"
            )

    def end(self, result: Any) -> None:
        same = {name for name in self.set_here if (plain(self.namespace.get(name)) == self.values.get(name)) is True}
        self.edited = (self.edited | self.set_here) - same
        self.old_model &= _MODEL not in self.bound_here
        self.old_results -= self.bound_here
        self.source = None


def _assigned(statement: ast.stmt) -> str:
    """The name in ``name = ...``, or nothing for any other statement."""
    target = statement.targets[0] if isinstance(statement, ast.Assign) else None
    return target.id if isinstance(target, ast.Name) else ""
