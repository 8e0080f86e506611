"""The command line, on two quick papers. test_edition.py runs it on the real ones."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import psutil
import pytest
from sandbox import ROOT, WAIT, finish, popmodels, snapshot, start
from typer.testing import CliRunner

from popmodels import ModelError, __version__, papers
from popmodels.cli import app
from popmodels.compendium import folders, run

MODEL = ROOT / "data/models/rosenzweig-macarthur.toml"


def results(folder):
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def first(toy_project, tmp_path_factory):
    """A run in awkward surroundings: an odd folder name, an ASCII console, and a broken kernel and start-up file."""
    home = tmp_path_factory.mktemp("home")
    (spec := home / "kernels/python3").mkdir(parents=True)
    kernel = {"argv": ["no-such-python", "{connection_file}"], "display_name": "Stale", "language": "python"}
    (spec / "kernel.json").write_text(json.dumps(kernel), encoding="utf-8")
    (startup := home / "profile_default/startup").mkdir(parents=True)
    (startup / "quit.py").write_text("import os; os._exit(1)", encoding="utf-8")
    (home / "values.yaml").write_text("K: 7\nrates: [1e-3, 1/4, 010]\n", encoding="utf-16")
    out = home / "my {results} é"
    words = ["-f", "values.yaml", "-p", "K", "1e-3", "--out", out, "-p", "shift1990", "-1/3"]
    surroundings = {"JUPYTER_PATH": str(home), "IPYTHONDIR": str(home), "PYTHONIOENCODING": "ascii"}
    done = popmodels("reproduce", *words, cwd=home, project=toy_project, TOY_PREFIX=sys.prefix, **surroundings)
    assert done.returncode == 0, done.stderr
    return out, done


@pytest.fixture
def earlier(first, tmp_path):
    return Path(shutil.copytree(first[0], tmp_path / "results"))


@pytest.fixture
def refused(tmp_path, monkeypatch):
    """Give the message of a command that must stop before any kernel starts or any file changes."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run.Kernels, "execute", lambda *_: pytest.fail("a kernel was started"))

    def message(*words):
        before = snapshot(tmp_path)
        done = CliRunner().invoke(app, list(map(str, words)))
        assert isinstance(done.exception, SystemExit) and done.exit_code != 0, done.output
        assert snapshot(tmp_path) == before
        return done.stderr

    return message


def test_parameters_reach_each_paper_that_has_them(first):
    shared = {"K": 0.001, "mode": 0, "rates": [0.001, 0.25, 10]}
    assert results(first[0] / "toy1990")["parameters"] == {**shared, "shift1990": -1 / 3}
    assert results(first[0] / "toy1991")["parameters"] == {**shared, "shift1991": 0}


def test_the_kernel_is_this_interpreter(first):
    assert results(first[0] / "toy1990")["values"]["prefix"] is True


def test_files_written(first):
    figures = {f"figures/fig1.{kind}" for kind in ("png", "pdf", "csv")}
    expected = {"toy1990.ipynb", "toy1990.html", "results.json", ".popmodels.json", "figures", *figures}
    assert set(snapshot(first[0] / "toy1990")) == expected
    edition = {"index.html", "verdicts.html", "popmodels-mathjax.js"}
    assert {path.name for path in first[0].iterdir()} == {"toy1990", "toy1991", *edition}


def test_progress_and_verdicts_suit_an_ascii_pipe(first):
    done = first[1]
    assert done.stdout.isascii() and "\x1b" not in done.stdout + done.stderr
    assert ["toy1990", "is-small", "confirmed", "computed"] in [
        line.replace("|", " ").split() for line in done.stdout.splitlines()
    ]
    assert "4 claims: 4 confirmed." in done.stdout
    assert sorted(line.split()[1] for line in done.stderr.splitlines()) == ["done", "done", "running", "running"]


def test_the_tutorial_runs_when_named_and_prints_no_table_of_verdicts(tmp_path):
    done = popmodels("reproduce", "tutorial", "-p", "last_day", 12, "-p", "amplitude", 0, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.startswith("Read it at"), done.stdout + done.stderr
    _, low, high = results(tmp_path / "results/tutorial")["values"]["q"]
    assert low < 1 < high  # all 25 days put it above 1


def test_the_executed_notebook_holds_no_paths_timings_or_widgets(first):
    text = (first[0] / "toy1990/toy1990.ipynb").read_text(encoding="utf-8")
    notebook = nbformat.reads(text, as_version=4)
    nbformat.validate(notebook)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert all(set(cell.metadata) <= {"tags"} for cell in notebook.cells)
    for trace in (first[0].parent.name, "_path", "duration", "_time", "jupyter.widget"):
        assert trace not in text


def test_a_second_run_replaces_only_what_the_first_wrote(earlier, toy_project):
    folder = earlier / "toy1990"
    (folder / "figures/mine.txt").write_text("my notes", encoding="utf-8")
    other = results(earlier / "toy1991")
    done = popmodels("reproduce", "toy1990", "toy1990", cwd=earlier.parent, project=toy_project)
    assert done.returncode == 0 and "2 claims: 1 confirmed, 1 refuted." in done.stdout
    assert results(folder)["parameters"]["K"] == 10 and results(earlier / "toy1991") == other
    assert (folder / "figures/mine.txt").read_text(encoding="utf-8") == "my notes"
    assert "toy1991/toy1991.html" in (earlier / "index.html").read_text(encoding="utf-8")


def test_a_failing_cell_spoils_neither_earlier_results_nor_other_papers(earlier, toy_project):
    before = snapshot(earlier / "toy1990")
    done = popmodels("reproduce", "-p", "mode", 1, cwd=earlier.parent, project=toy_project)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "toy1990 failed: cell [3] raised ZeroDivisionError: no prey left" in done.stderr
    assert snapshot(earlier / "toy1990") == before
    assert results(earlier / "toy1991")["parameters"]["mode"] == 1 and "toy1991" in done.stdout
    kept = nbformat.read(earlier.parent / done.stderr.split()[-1], as_version=4)
    assert [o.ename for cell in kept.cells for o in cell.get("outputs", ())] == ["ZeroDivisionError"]


def test_a_crashed_kernel_is_reported(earlier, toy_project):
    before = snapshot(earlier / "toy1990")
    done = popmodels("reproduce", "toy1990", "-p", "mode", 3, cwd=earlier.parent, project=toy_project)
    assert done.returncode == 1 and "toy1990 failed: Kernel died" in done.stderr and "Traceback" not in done.stderr
    assert snapshot(earlier / "toy1990") == before


def alive(process):
    """An orphan that has ended stays listed until the system collects it."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send these signals to a process")
@pytest.mark.parametrize(("sign", "moment"), [("SIGINT", "cell"), ("SIGTERM", "cell"), ("SIGTERM", "start")])
def test_an_interrupted_run_leaves_results_whole_and_no_kernel(earlier, toy_project, tmp_path, sign, moment):
    (signals := tmp_path / "signals").mkdir()
    before = snapshot(earlier)
    process = start("popmodels", "reproduce", "-p", "mode", 2, cwd=tmp_path, project=toy_project, TOY_SIGNALS=signals)
    parent, deadline = psutil.Process(process.pid), time.monotonic() + WAIT
    while not (any(signals.iterdir()) if moment == "cell" else any(earlier.glob(".popmodels-*"))):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)
    kernels = parent.children(recursive=True)
    process.send_signal(getattr(signal, sign))
    done = finish(process)
    assert done.returncode == 128 + getattr(signal, sign)
    assert done.stderr.splitlines()[-1].startswith("Interrupted.") and "Traceback" not in done.stderr
    assert (kernels or moment == "start") and not any(map(alive, kernels))
    assert snapshot(earlier) == before


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("-p alpha_21 2", "Unknown parameter 'alpha_21'. Did you mean 'alpha21'?"),
        ("hsu1981 -p eta1 2", "Unknown parameter 'eta1'"),
        ("hsu1981 -p K ten", "hsu1981: Parameter K must be a number"),
        ("hsu1981 -p K false", "Parameter K must be a number"),
        ("hsu1981 -p K [1,2]", "Parameter K must be a number"),
        ("hsu1981 -p K 1/0", "Parameter K must be a number"),
        ("hsu1981 -p K nan", "Parameter K must be a finite number"),
        ("hsu1981 -p K -inf", "Parameter K must be a finite number"),
        ("hsu1981 -p K 1e999", "Parameter K must be a finite number"),
        ("hsu1981 -p K -1e-3", "must be above 0, not -0.001"),
        ("hsu1918", "Did you mean 'hsu1981'?"),
        ("hsu1981 -p K", "needs a name and a value"),
        ("hsu1981 -p K=3", "needs a name and a value"),
        ("hsu1981 -pK 3", "words of their own"),
        ("-f absent.yaml", "absent.yaml"),
    ],
)
def test_bad_parameters_stop_the_run_at_once(refused, words, expected):
    assert expected in refused("reproduce", *words.split())


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"K: [1", "not valid YAML"),
        (b"K: \xff\xfe\x00", "not valid YAML"),
        (b"- 1\n- 2", "one line for each parameter"),
        (b"K: 1\nK: 2", "K more than once"),
        (b"K:", "Parameter K"),
        (b"K: .nan", "Parameter K"),
        (b"K: 1:30", "Parameter K"),
        (b"K: yes", "Parameter K"),
        (b"K: {a: 1}", "Parameter K"),
        (b"1: 2", "Unknown parameter '1'"),
    ],
)
def test_bad_parameter_files(refused, tmp_path, content, expected):
    (tmp_path / "p.yaml").write_bytes(content)
    message = refused("reproduce", "hsu1981", "-f", "p.yaml")
    assert expected in message and message.count("\n") == 1


@pytest.mark.parametrize(
    "path", ["results/hsu1981/thesis.tex", "results/hsu1981", "results/index.html", "results/verdicts.html", "results"]
)
def test_nothing_of_the_users_is_overwritten(refused, tmp_path, path):
    (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / path).write_text("mine", encoding="utf-8")
    assert "results" in refused("reproduce", "hsu1981")


def test_a_swap_removes_our_stale_files_and_keeps_the_users(tmp_path):
    target = tmp_path / "paper"
    for name in ("first", "second", "third"):
        with folders.staged(target) as folder:
            (folder / name).touch()
        (target / f"notes on {name}").touch()
    assert set(snapshot(target)) == {
        ".popmodels.json",
        "third",
        *(f"notes on {n}" for n in ("first", "second", "third")),
    }


def test_a_swap_that_fails_half_way_is_undone(tmp_path, monkeypatch):
    with folders.staged(tmp_path / "paper") as folder:
        (folder / "file").touch()
    before, rename = snapshot(tmp_path), Path.rename
    monkeypatch.setattr(Path, "rename", lambda path, to: rename(path / "absent" if path.name == "new" else path, to))
    with pytest.raises(folders.SetAside), folders.staged(tmp_path / "paper"):
        pass
    assert {name: data for name, data in snapshot(tmp_path).items() if ".new" not in name} == before


def test_a_finished_run_survives_a_folder_that_cannot_be_renamed(earlier, monkeypatch):
    """Windows refuses to rename a folder while a file in it is open."""
    before, rename = snapshot(earlier / "toy1990"), os.rename

    def refuse(source, target):
        if Path(source).name == "toy1990":
            raise PermissionError(13, "Access is denied")
        rename(source, target)

    def execute(self, source, folder, *_):
        (folder / "results.json").write_text("new results", encoding="utf-8")
        return nbformat.v4.new_notebook()

    monkeypatch.setattr(os, "rename", refuse)
    monkeypatch.setattr(run.Kernels, "execute", execute)
    for aside in (earlier / "toy1990.new", earlier / "toy1990.new1"):
        (message,) = run.run([run.Job(earlier / "toy1991/toy1991.ipynb", earlier / "toy1990", {})])
        assert str(aside) in message and "Access is denied" in message
        assert (aside / "results.json").read_text(encoding="utf-8") == "new results"
    assert snapshot(earlier / "toy1990") == before


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--vary k 1 2", "Did you mean 'K'?"),
        ("--vary K 2 2", "from low to high"),
        ("--vary K -1 -2", "from low to high"),
        ("--vary K 1 inf", "range of K must be a finite number"),
        ("-p Q 1", "Unknown parameter 'Q'"),
        ("-p K many", "Parameter K must be a number"),
    ],
)
def test_analyze_checks_its_options_first(refused, words, expected):
    assert expected in refused("analyze", MODEL, *words.split())


def test_analyze_checks_its_file_first(refused, tmp_path):
    assert "no such file" in refused("analyze", "absent.toml")
    (tmp_path / "delay.ode").write_text("par r=1\nx'=r*delay(x,1)\n", encoding="utf-8")
    assert "line 2" in refused("analyze", "delay.ode")


@pytest.mark.parametrize(
    ("stem", "folder"),
    [("mine", "mine"), ("HSU1981", "HSU1981-analysis"), ("..", "..-analysis"), ("index.html", "index.html-analysis")],
)
def test_an_analysis_has_a_folder_of_its_own(tmp_path, stem, folder):
    file = Path(shutil.copy(MODEL, tmp_path / f"{stem}.toml"))
    job = run.analysis_job(file, ("K", "-1/2", "1e1"), {"K": "1/4"}, tmp_path)
    assert job.target == tmp_path / folder
    assert job.parameters == {"model_file": file.name, "vary": ["K", -0.5, 10], "changes": {"K": 0.25}}


def test_analyze_leaves_the_folder_that_holds_the_model(tmp_path):
    (tmp_path / "mine").mkdir()
    job = run.analysis_job(Path(shutil.copy(MODEL, tmp_path / "mine/mine.toml")), None, {}, tmp_path)
    with pytest.raises(ModelError, match="did not write it"):
        run.run([job])


def test_copying_the_notebooks_keeps_edits(tmp_path):
    folder = tmp_path / "new/lab"
    assert CliRunner().invoke(app, ["notebooks", str(folder)]).exit_code == 0
    assert {*papers.names(), "index", "analyze"} <= {path.stem for path in folder.glob("*.ipynb")}
    (folder / "hsu1981.ipynb").write_text("edited", encoding="utf-8")
    (folder / "models" / MODEL.name).unlink()
    output = CliRunner().invoke(app, ["notebooks", str(folder)]).output
    assert output.count("Kept") == 1 and "hsu1981.ipynb" in output
    assert (folder / "hsu1981.ipynb").read_text(encoding="utf-8") == "edited"
    assert (folder / "models" / MODEL.name).read_bytes() == MODEL.read_bytes()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "popmodels", "--help"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "reproduce" in done.stdout and "typer" in imported
    assert not imported & {"numpy", "sympy", "numba", "matplotlib", "papermill", "nbformat", "nbconvert"}


def test_version():
    assert CliRunner().invoke(app, ["--version"]).output == f"popmodels {__version__}\n"
