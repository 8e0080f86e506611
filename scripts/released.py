"""Run the notebooks and the manual's examples of a released commit on the package as it is now: ``make released``.

nbval also compares the text of each paper's outputs with that stored in the commit, so a corrected result shows as a
difference. The index reads today's results and the analysis words its own findings, so those two need only run.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
CONFTEST = """
def pytest_collectstart(collector):
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("text/html",)  # the layout may change, and the same content is there as text
        collector.compare_outputs = collector.path.stem not in ("index", "analyze")
"""


def main(commit: str) -> int:
    """The exit status of pytest."""
    parts = ["README.md", "docs", "notebooks", "tests/test_docs.py", "tests/sandbox.py"]
    archive = subprocess.run(["git", "archive", commit, *parts], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        for current in ("popmodels", "data"):  # the manual's test of adding a paper copies these
            Path(folder, current).symlink_to(ROOT / current, target_is_directory=True)
        Path(folder, "conftest.py").write_text(CONFTEST, encoding="utf-8")
        options = ["--nbval", "--nbval-current-env", "--numprocesses", "2", "--dist", "loadscope", "--quiet"]
        tests = ["notebooks", "tests/test_docs.py", "-k", "not links_lead"]
        return subprocess.call([sys.executable, "-m", "pytest", *options, *tests], cwd=folder)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
