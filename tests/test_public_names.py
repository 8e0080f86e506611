"""Editors and type checkers see the public names, although these load only on first use."""

import inspect
import subprocess
import sys

import jedi
import pytest
from sandbox import ROOT

import popmodels as pm


def editing(line):
    return jedi.Script(f"import popmodels as pm\n{line}", project=jedi.Project(ROOT))


def test_the_lists_of_names_agree():
    assert pm.__all__ == sorted(pm._PUBLIC) == dir(pm)
    assert set(pm.__all__) <= {completion.name for completion in editing("pm.").complete()}


@pytest.mark.parametrize("name", sorted(set(pm.__all__) - {"ModelError"}))
def test_an_editor_shows_the_signature(name):
    (signature,) = editing(f"pm.{name}(").get_signatures()
    assert [parameter.name for parameter in signature.params] == list(inspect.signature(getattr(pm, name)).parameters)


def test_mypy_checks_a_users_program():
    program = """import popmodels as pm
m = pm.Model({'x': '-x'})
pm.simulate(m, 1, rtoll=1)
pm.simulat
pm.equilibria(m).complete"""
    done = subprocess.run([sys.executable, "-m", "mypy", "-c", program], cwd=ROOT, capture_output=True, text=True)
    errors = [line for line in done.stdout.splitlines() if line.startswith("<string>") and "error" in line]
    assert len(errors) == 2 and '"rtoll"' in errors[0] and '"simulat"' in errors[1], done.stdout
