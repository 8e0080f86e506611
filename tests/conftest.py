"""Settings and fixtures for every test."""

import os
import threading

import pytest
from sandbox import add_toy_papers, copy_project

from popmodels.compile import notice

# Tests run side by side, and a notebook under test must write no files.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("POPMODELS_OUTPUT", None)
notice.PATIENCE = threading.TIMEOUT_MAX  # or whichever test compiles first would find the notice in its output


@pytest.fixture(scope="session")
def toy_project(tmp_path_factory):
    """A copy of the project whose only papers are toy1990 and toy1991."""
    return add_toy_papers(copy_project(tmp_path_factory.mktemp("project")))
