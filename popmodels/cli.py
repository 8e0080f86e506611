"""The ``popmodels`` command. Each command imports what it needs, so that ``--help`` answers at once."""

import contextlib
import gc
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

from popmodels import __version__
from popmodels.compendium import GC_THRESHOLDS, interrupts
from popmodels.model.errors import ModelError

if TYPE_CHECKING:
    from popmodels.compendium.run import Job

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Changes = Annotated[
    list[str] | None,
    typer.Option("-p", "--parameter", metavar="NAME VALUE", help="Set a parameter, as in -p K 1/3. May be repeated."),
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]


class _Pairs(TyperCommand):
    """A command whose ``-p`` takes two words each time, which typer has no annotation for."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        rest, words = [], iter(args)
        for word in words:
            if word in ("-p", "--parameter"):
                pair = [next(words, None), next(words, None)]
                if None in pair:
                    ctx.fail(f"{word} needs a name and a value, as in -p K 12, but has only {pair[0]!r}.")
                rest += [f"--parameter={part}" for part in pair]
            elif word.startswith(("-p", "--parameter=")):
                ctx.fail(f"Write the name and the value as words of their own, as in -p K 12, not {word!r}.")
            else:
                rest.append(word)
        return super().parse_args(ctx, rest)


def _version(asked: bool) -> None:
    if asked:
        print(f"popmodels {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Reproduce papers on competition and predation, or analyse a model of your own."""
    # Where JupyterLab is installed, nbformat would load this optional checker of web addresses, which takes 2 s.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    gc.set_threshold(*GC_THRESHOLDS)


@app.command(cls=_Pairs)
def reproduce(
    papers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PAPER", help="All papers, if none is named. Our own notebooks are called coexistence and tutorial."
        ),
    ] = None,
    changes: Changes = None,
    file: Annotated[
        Path | None, typer.Option("-f", "--file", metavar="PARAMS.yaml", help="Read parameters from a YAML file.")
    ] = None,
    out: Out = Path("results"),
) -> None:
    """Re-run the papers' notebooks and judge every claim.

    Writes each paper's executed notebook, figures and results.json, and a reading edition that opens at DIR/index.html.
    """
    with _plain_errors():
        from popmodels.compendium import run

        given = (run.read_parameters(file) if file else {}) | _pairs(changes)
        jobs = run.paper_jobs(papers or [], given, out)
        failures = _run(jobs)
        if done := [job.target for job, failure in zip(jobs, failures, strict=True) if not failure]:
            _print_verdicts(done)
            print(f"Read it at {out / 'index.html'}")
        if any(failures):
            _stop("\n".join(filter(None, failures)), 1)


@app.command(cls=_Pairs)
def analyze(
    file: Annotated[Path, typer.Argument(metavar="MODEL_FILE", help="A .toml model, or an XPPAUT .ode file.")],
    vary: Annotated[
        tuple[str, str, str] | None,
        typer.Option(metavar="NAME LO HI", help="Add the bifurcation diagram over this range of a parameter."),
    ] = None,
    changes: Changes = None,
    out: Out = Path("results"),
) -> None:
    """Analyse a model file, and write a notebook and a page."""
    with _plain_errors():
        from popmodels.compendium import run

        job = run.analysis_job(file, vary, _pairs(changes), out)
        if failure := _run([job])[0]:
            _stop(failure, 1)
        print(f"Read it at {job.target / 'analyze.html'}")


@app.command()
def notebooks(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put them.")]) -> None:
    """Copy the notebooks and example models to a folder.

    A file that is already there is left as it is.
    """
    with _plain_errors():
        from popmodels.compendium import run

        copies = run.copy_notebooks(folder)
        for path in (path for path, action in copies.items() if action == "kept"):
            print(f"Kept {path}, which differs from ours. Remove it to get a new copy.")
        print(f"Copied {Counter(copies.values())['copied']} files. Open them with: jupyter lab {folder}")


def _pairs(words: list[str] | None) -> dict[str, Any]:
    return dict(zip(words[::2], words[1::2], strict=True)) if words else {}


def _stop(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    raise typer.Exit(status)


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    """End on bad input or on a signal with a message and no traceback, whatever the console can show."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with interrupts.handled():
            yield
    except ModelError as error:
        _stop(f"Error: {error}", 2)
    except BrokenPipeError:
        raise  # typer ends quietly
    except OSError as error:
        _stop(f"Error: Cannot use {error.filename}: {error.strerror}." if error.filename else f"Error: {error}", 1)
    except KeyboardInterrupt as stop:
        _stop("Interrupted. Every folder of results is whole: finished, or as it was before.", 128 + stop.args[0])


def _run(jobs: "list[Job]") -> list[str | None]:
    """Run the jobs with a bar for each on a terminal, and elsewhere with a line for each start and end."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from popmodels.compendium.run import run

    began: dict[Path, float] = {}
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=4) as bars:
        tasks = {job.target: bars.add_task(job.target.name, total=1, start=False) for job in jobs}

        def report(job: "Job", fraction: float) -> None:
            name, first = job.target.name, job.target not in began
            seconds = time.monotonic() - began.setdefault(job.target, time.monotonic())
            bars.start_task(tasks[job.target])
            bars.update(tasks[job.target], completed=fraction)
            if bars.disable and (first or fraction == 1):
                sys.stderr.write(f"{name}: running\n" if first else f"{name}: done in {seconds:.0f} s\n")

        return run(jobs, report)


def _print_verdicts(folders: list[Path]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    from popmodels.compendium.results import read, tally

    table = Table(
        *(Column(word, overflow="fold") for word in ("paper", "claim", "verdict", "basis")), box=box.HORIZONTALS
    )
    claims = []
    for folder in folders:
        for claim in (own := read(folder / "results.json")["claims"]):
            verdict = Text(claim["verdict"], "" if claim["verdict"] == "confirmed" else "bold")
            table.add_row(folder.name, Text(claim["id"]), verdict, claim.get("basis") or "")
        table.add_section()
        claims += own
    if not claims:
        return
    Console().print(table)
    counts = tally({"claims": claims})
    parts = [f"{count} {verdict}" for verdict, count in counts["verdicts"].items()]
    repeats = sum(bool(claim.get("counted_with")) for claim in claims)
    apart = {"misprint(s)": counts["misprints"], "counted with another": repeats}
    print(f"{len(claims)} claims: {', '.join(parts + [f'{count} {what}' for what, count in apart.items() if count])}.")
