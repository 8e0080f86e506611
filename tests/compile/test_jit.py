"""The cache's folder and keys, and where numba and LLVM may be used."""

import ast
import os
import stat
from pathlib import Path

import pytest

import popmodels
from popmodels.compile.cache import fingerprint
from popmodels.compile.jit import inner, jit


@pytest.mark.skipif(os.name != "posix", reason="Windows has no permission bits")
def test_a_new_cache_folder_is_private(tmp_path, monkeypatch):
    folder = tmp_path / "caches" / "popmodels"
    monkeypatch.setenv("POPMODELS_CACHE", str(folder))
    before = os.umask(0)
    try:
        assert jit(lambda x: x + 1)(1) == 2
    finally:
        os.umask(before)
    assert len(list(folder.iterdir())) == 1
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_the_options_of_an_inner_function_are_part_of_its_key():
    plain, same, fast = (inner(lambda x: x + 1, fastmath=fastmath) for fastmath in (False, False, True))
    assert fingerprint(plain) == fingerprint(same) != fingerprint(fast)


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_only_the_compile_folder_imports_numba_and_llvmlite():
    package = Path(popmodels.__file__).parent
    users = [path for path in package.rglob("*.py") if {"numba", "llvmlite"} & set(imported_packages(path))]
    assert {path.parent for path in users} == {package / "compile"}
