"""Loading and saving model files, and the limits on model text."""

import codecs
import os
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popmodels as pm
from popmodels.model.functions import FUNCTIONS

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted(path for path in (ROOT / "data" / "models").iterdir() if path.suffix in (".toml", ".ode"))
LOGISTIC = 'format = 1\n[equations]\nx = "r*x*(1 - x)"\n[parameters]\nr = 2\n[initial]\nx = 0.5\n'
MODEL = pm.Model({"x": "r*x*(1 - x)"}, {"r": 2}, initial={"x": 0.5})


def load(folder, content, name="model.toml"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode("utf-8"))
    return pm.load(path)


def assert_round_trip(model, folder):
    model.save(folder / "saved.toml")
    again = pm.load(folder / "saved.toml")
    assert again == model
    assert (again.variables, list(again.parameters)) == (model.variables, list(model.parameters))


def test_the_written_format(tmp_path):
    pm.Model({"x": "-A@x"}, {"A": [[1, 2], [3, 4]], "α": 1e-7}, initial={"x1": -1}, signed="x").save(
        tmp_path / "m.toml"
    )
    assert (tmp_path / "m.toml").read_bytes().decode("utf-8") == (
        'format = 1\nsigned = ["x"]\n\n[equations]\nx = "-A@x"\n\n'
        '[parameters]\nA = [\n    [1.0, 2.0],\n    [3.0, 4.0],\n]\n"α" = 1e-07\n\n[initial]\nx1 = -1.0\n'
    )


def test_round_trip_keeps_names_order_and_text(tmp_path):
    model = pm.Model(
        {"z": "λ*z\n\t− β·z*𝑁", "𝑁": "signed -\xa0format*𝑁", "domain": "inf*true"},
        {"λ": 1 / 3, "β": 5e-324, "signed": -0.0, "format": 1e300, "true": 1, "inf": 2},
        initial={"𝑁": -0.1, "z": 0.1 + 0.2},
        domain=["z < 100", "-5 ≤ 𝑁"],
        signed=["𝑁"],
    )
    assert_round_trip(model, tmp_path)


def test_round_trip_of_a_large_community(tmp_path):
    rng = np.random.default_rng(0)
    model = pm.Model(
        {"N": "rho*N*(1 - N/(gamma@R))", "R": "lam*(1 - R) - R*(beta@N)"},
        {"rho": rng.random(200), "gamma": rng.random((200, 200)), "lam": 1, "beta": rng.random((200, 200))},
        initial={"N": rng.random(200), "R": 1},
    )
    assert_round_trip(model, tmp_path)


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.from_regex(r"q\w{0,5}", fullmatch=True), st.floats(allow_nan=False, allow_infinity=False))
def test_round_trip_of_any_name_and_number(tmp_path_factory, name, number):
    assert_round_trip(pm.Model({"x": f"{name}*x"}, {name: number}), tmp_path_factory.getbasetemp())


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_examples_have_a_source_and_a_start_and_survive_saving(path, tmp_path):
    model = pm.load(path)
    assert path.read_text(encoding="utf-8").startswith("# ")
    assert tuple(model.initial) == model.variables and not model.signed
    assert_round_trip(model, tmp_path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    MODEL.save(tmp_path / "m.toml")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(pm.ModelError, match="Cannot save .*m.toml: No space left"):
        MODEL.with_parameters(r=3).save(tmp_path / "m.toml")
    assert pm.load(tmp_path / "m.toml") == MODEL
    assert os.listdir(tmp_path) == ["m.toml"]


@pytest.mark.parametrize("name", ["m.ode", "m", "missing/m.toml", "folder.toml"])
def test_saving_where_it_could_not_be_loaded_is_refused(name, tmp_path):
    (tmp_path / "folder.toml").mkdir()
    with pytest.raises(pm.ModelError, match="Cannot save"):
        MODEL.save(tmp_path / name)
    assert os.listdir(tmp_path) == ["folder.toml"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (b"", "cp1252"),
    ],
)
@pytest.mark.parametrize(("name", "text"), [("m.TOML", LOGISTIC), ("m.ode", "x'=r*x*\\\n(1-x)\npar r=2\ninit x=.5\n")])
def test_encodings_give_the_same_model(name, text, mark, encoding, newline, tmp_path):
    text = f"# Räuber – 20 °C … µ\n{text}".replace("\n", newline)
    assert load(tmp_path, mark + text.encode(encoding), name) == MODEL


def test_no_break_spaces_are_spaces(tmp_path):
    assert load(tmp_path, LOGISTIC.replace(" ", "\xa0")) == MODEL


def test_a_guessed_code_page_is_reported_only_where_it_touches_a_name(tmp_path, recwarn):
    assert load(tmp_path, ("# хищник Ѓ\n" + LOGISTIC).encode("cp1251")) == MODEL
    assert not recwarn
    with pytest.warns(UserWarning, match="Windows-1252.*µ"):
        assert load(tmp_path, "x'=-µ*x\npar µ=1".encode("cp1252"), "m.ode").parameters == {"µ": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "format = 1"),
        (LOGISTIC.replace("format = 1", ""), "format = 1"),
        (LOGISTIC.replace("format = 1", "format = true"), "format = 1"),
        ("format = 3\n[future]", "format 3, but this popmodels reads up to format 2"),
        ("format = 1", "no equations"),
        (LOGISTIC.replace("[parameters]", "[parameter]"), "Did you mean 'parameters'"),
        ("format = 1\nequations = 3", r"headed \[equations\]"),
        (LOGISTIC + "[signed]\nx = true", "signed must be a list"),
        (LOGISTIC + 'signed = ["x"]', "above the first table"),
        (LOGISTIC + "x = 1\n", "not valid TOML.*line 8"),
        (LOGISTIC.replace("r = 2", "α = 2"), "line 5.*non-ASCII names stand in quotes"),
        (LOGISTIC.replace("r = 2", 'r = "2"'), "line 5: Parameter r must be a finite number"),
        (LOGISTIC.replace("r = 2", "r = nan"), "line 5: Parameter r"),
        (LOGISTIC.replace("r = 2", "r = 2020-01-01"), "line 5: Parameter r"),
        (LOGISTIC.replace("r = 2", "r = [[1], [1, 2]]"), "line 5: Parameter r"),
        (LOGISTIC.replace("r = 2", 'r = "equation of x"'), "line 5: Parameter r"),
        (LOGISTIC.replace("r*x", "r@x").replace("r = 2", "r = [2]"), "line 3: .*must be a matrix"),
        (LOGISTIC.replace("0.5", "-1"), "line 7: The start of x"),
        (LOGISTIC.replace("r*x", "rr*x"), "line 3: .*Unknown name 'rr'"),
        (LOGISTIC.replace("r*x", "__import__('os').getcwd()"), "line 3: "),
        (LOGISTIC.replace("r*x", "9^9^9^9"), "line 3: .*limit"),
        (LOGISTIC.replace("r*x", "(" * 9000 + "x" + ")" * 9000), "line 3: .*nested too deeply"),
        (LOGISTIC.replace("r = 2", "r = " + "[" * 10_000 + "]" * 10_000), "nested too deeply"),
        (LOGISTIC.replace("r = 2", "r" + ".r" * 100_000 + " = 2"), "nested too deeply"),
        (LOGISTIC.replace("r = 2", "r = " + "9" * 10_000), "not valid TOML"),
        ("format = 1\n[equations]\n" + "".join(f'x{i} = "1"\n' for i in range(501)), "500 equations"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (bytes(1000), "not a text file"),
    ],
    ids=lambda value: ascii(value[-30:]),
)
def test_bad_files_are_refused(content, message, tmp_path):
    with pytest.raises(pm.ModelError, match=f"(?s)Cannot load .*model.toml.*{message}"):
        load(tmp_path, content)


def test_bad_paths_are_refused(tmp_path):
    (tmp_path / "m.txt").write_text(LOGISTIC, encoding="utf-8")
    (tmp_path / "large.ode").write_bytes(b"#" * 1_000_001)
    cases = {"missing.toml": "no such file", ".": "a folder", "m.txt": "end in .toml", "large.ode": "limit .* 1 MB"}
    for name, message in cases.items():
        with pytest.raises(pm.ModelError, match=message):
            pm.load(tmp_path / name)
    with pytest.raises(pm.ModelError, match="Expected the path"):
        pm.load(None)


def test_a_damaged_file_gives_a_model_or_a_model_error(tmp_path):
    rng, loaded = random.Random(2), 0
    for _ in range(300):
        data = bytearray(rng.choice(EXAMPLES).read_bytes())
        for _ in range(rng.randint(1, 2)):
            data[rng.randrange(len(data))] = rng.choice(b"[]{}\"'=,.\n-e0@(\xff\0")
        try:
            loaded += isinstance(load(tmp_path, bytes(data)), pm.Model)
        except pm.ModelError as error:
            assert str(error).startswith("Cannot load")
    assert 20 < loaded < 280


def random_text(rng, depth):
    """Model text that is grammatical but need not make sense."""
    if not depth or rng.random() < 0.2:
        return rng.choice(["x", "x", "y", "a", "0", "1", "2", "9", "-1", "0.123", "999", "1e300", "1e-300", "pi"])
    name = rng.choice(sorted(set(FUNCTIONS) - {"where"}))
    call = f"{name}({', '.join(['{}'] * FUNCTIONS[name][0][0])})"
    shape = rng.choice(["({} + {})", "({} - {})", "{}*{}", "{}/{}", "({})^{}", "where({} < {}, {}, {})", call, call])
    return shape.format(*(random_text(rng, depth - 1) for _ in range(shape.count("{}"))))


@pytest.mark.parametrize(
    "text",
    [
        "where(erf(999) < 2^1e-300, x, 1)",
        "arccsc(log1p(1e-300))",
        *(f"{call}(1 + " * 40 + "x" + ")" * 40 for call in ("sign", "tanh", "sqrt")),
    ],
    ids=lambda text: text[:20],
)
def test_formulas_that_strain_sympy_give_a_model_or_a_model_error(text):
    try:
        assert pm.Model({"x": text}).variables == ("x",)
    except pm.ModelError as error:
        assert "equation of x" in str(error)


def test_any_formula_gives_a_model_or_a_model_error():
    rng, built = random.Random(3), 0
    for _ in range(300):
        text = random_text(rng, 3)
        try:
            built += pm.Model({"x": text, "y": "-y"}, {"a": 1}).equations["x"] == text
        except pm.ModelError as error:
            assert "equation of x" in str(error)
    assert 150 < built < 300


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.text(max_size=20) | st.text("xa019.e+-*/^(),<=@ ", max_size=20))
def test_any_text_gives_a_model_or_a_model_error(text):
    try:
        assert pm.Model({"x": text}, {"a": 1}).rhs.shape == (1, 1)
    except pm.ModelError as error:
        assert "equation of x" in str(error) or "@" in str(error)
