"""The reader of XPPAUT's .ode files, with the program itself as the reference."""

import contextlib
import math
import os
import random
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import popmodels as pm
from popmodels.formats.ode import read_ode
from popmodels.model.syntax import Reader, read

ROOT = Path(__file__).parents[2]
FIXTURES = Path(__file__).with_name("fixtures")
SAMPLES = sorted([*FIXTURES.glob("*.ode"), *(ROOT / "data" / "models").glob("*.ode")])

SINGLE = 2e-7  # XPPAUT stores single precision, and prints eight digits of it


@pytest.fixture
def xppaut(tmp_path):
    """Runs a file with some settings. Returns rows of the time, the variables and the aux quantities."""
    if not (program := shutil.which("xppaut")):
        (pytest.fail if "CI" in os.environ else pytest.skip)("xppaut, the reference for .ode files, is not on PATH")

    def run(text, settings):
        statements = re.split(r"(?m)^(?:d|done)$", text)[0]  # the last setting counts, so ours go just before the end
        statements = re.sub(r"(?m)^set .*", "", statements)  # it would run each set instead, into a file of its own
        file = f"{statements}\n@ {settings}, bound=1e30\ndone\n"
        (tmp_path / "model.ode").write_text(file, encoding="ascii", errors="ignore")
        done = subprocess.run(
            [program, "model.ode", "-silent"],
            cwd=tmp_path,
            env={**os.environ, "HOME": str(tmp_path)},  # away from the user's .xpprc
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
        )
        assert (tmp_path / "output.dat").exists(), done.stdout[-2000:]  # its exit status does not tell
        return np.loadtxt(tmp_path / "output.dat", ndmin=2)

    return run


def value(formula, definitions=""):
    """The value of a formula at a = 2, b = 3."""
    model = read_ode(f"x'={formula}\npar a=2, b=3\n{definitions}")
    return float(model.rhs[0].subs({model.symbols["a"]: 2, model.symbols["b"]: 3}))


def test_every_kind_of_declaration():
    model = pm.load(FIXTURES / "predator_prey.ode")
    assert model == pm.Model(
        {
            "Prey": "r*Prey*(1 - Prey/K) - a*Prey/(h + Prey)*pred",
            "pred": "eff*lambda*(a*Prey/(h + Prey)*pred) - dx*pred",
        },
        {"r": 1.2, "K": 4, "a": 1, "h": 0.8, "dx": 0.9, "lambda": 2, "eff": 1},
        initial={"Prey": 1, "pred": 0.5},
    )


@pytest.mark.parametrize(
    "text",
    [
        *(f"x'=r*x\n{word} r=2\ninit x=1" for word in ["p", "par", "param", "params", "PARAMETER", "number", "num"]),
        *(f"{left}=R*X\npar r=2\nx(0)=1" for left in ["x' ", "dx/dt", "Dx / DT ", "dx/dtau", "  x '", "x’"]),
        *(f"x'=r*x\npar r = 2,\n{start}" for start in ["i x=1", "INIT X = 1.", "x (0) = +1e0", "init x=3\ninit x=1"]),
        "x'=r\\\n  *\\  \n x\npar\tr=2  # growth, per day\ninit x=1\nDONE\nx'=3",
        "% a title\n\" {r=3} a tutorial\n# \\alpha\nx'=r*x\npar r=2\ninit x=1\nd\nanything",
        "x'=r*x\npar r=2\ninit x=1\naux e=sin(t)\nunused=ran(t)\nb x-x'\nonly t,x\nset s {r=1}\n@meth=cvode, xp=t",
    ],
)
def test_spellings_of_one_model(text):
    assert read_ode(text) == pm.Model({"x": "r*x"}, {"r": 2}, initial={"x": 1})


def test_keywords_are_free_as_names():
    model = read_ode("p'=d-i\ni'=n\nd = 3\nn =par\npar=done\ndone = species\np species=1 where=2 bare\ni p=1")
    assert dict(model.equations) == {"p": "3 - i", "i": "species"}
    assert dict(model.parameters) == {"species": 1, "where": 2, "bare": 0}
    assert dict(model.initial) == {"p": 1, "i": 0}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-a^2", -4),
        ("a^b^a", 64),
        ("a**b**a", 64),
        ("a^-b*4", 0.5),
        ("a*-b^2", -18),
        ("a/b/a - a - b", 1 / 3 - 5),
        ("log(10) + LN(10)", 2 * math.log(10)),
        ("log10(100)*PI", 2 * math.pi),
        ("heav(0) + 10*sign(0) + 100*heav(-a)", 1),
        ("erfc(a)*2", 2 * math.erfc(2)),
        ("if(a<b & b<a)then(1)else(2)", 2),
        ("IF(a<b | b<a) THEN(1) ELSE(2)", 1),
        ("2*if(a-2)then(3)else(4)^2", 32),
        ("(a==2) + 10*(a!=2) + 100*(a<=2) + 1000*(a>2)", 101),
        ("not(a) + 10*not(a>b)", 10),
        ("1 + 1&0", 1),
        ("if(a>-1)then(1)else(0)", 1),
    ],
)
def test_formulas(formula, expected):
    assert value(formula) == pytest.approx(expected)


@pytest.mark.parametrize(("formula", "expected"), [("a+b<4", 3), ("b>a*4", 4), ("-a<0", 0), ("b>a^2", 1)])
def test_comparisons_bind_tightly_as_in_xppaut_and_say_so(formula, expected):
    with pytest.warns(UserWarning, match="line 1: XPPAUT compares before"):
        assert value(formula) == expected


def test_a_comment_that_swallows_the_next_line_says_so():
    with pytest.warns(UserWarning, match="line 2: this comment"):
        assert read_ode("x'=1\n#y'=x\\\n+2").variables == ("x",)


@pytest.mark.parametrize(
    ("formula", "definitions", "expected"),
    [
        ("f(10)", "f(a)=a*b", 30),  # an argument hides a parameter
        ("f(10)", "f(a)=a+g(1)+q\ng(b)=a*b\nq=a", 14),  # but only in its own formula
        ("f(b,a)", "f(a,b)=a-b", 1),
        ("f(a+b)^2", "f(T)=-t^2", 625),
        ("1/q - q^2", "q=later\nlater=a-b", -2),
        ("1/u", "!u=v*b\n!v=a+2", 1 / 12),
    ],
)
def test_definitions_are_written_out_with_their_own_scope(formula, definitions, expected):
    assert value(formula, definitions) == pytest.approx(expected)


def test_arrays():
    model = read_ode("x[1..3]'=[j]*x[j-1] - k[j*2]*x[3]\nx0=1\npar k[2..6]=2\ninit x[2..3]=5")
    assert list(model.equations.values()) == ["1*1 - k2*x3", "2*x1 - k4*x3", "3*x2 - k6*x3"]
    assert dict(model.initial) == {"x1": 0, "x2": 5, "x3": 5}


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("y(t+1)=a*y", "maps"),
        ("Y( T + 1 ) = a*y", "maps"),
        ("@ total=9, meth=discrete", "maps"),
        ("@METHOD = D", "maps"),
        ("@ meth=0", "maps"),
        ("y'=-delay(y,1)", "delays"),
        ("y'=-y(t-1)", "delays"),
        ("wiener w", "noise"),
        ("y'=normal(0,1)", "noise"),
        ("y'=ran(1)", "noise"),
        ("markov z 2", "markov"),
        ("!season=sin(t)\ny'=season", "cannot depend on the time"),
        ("table f f.tab", "tables"),
        ("global 1 x-1 {x=0}", "global flags"),
        ("u(t)=1+int{exp(-t)#u}", "Volterra"),
        ("y'=int[.5]{1#y}", "Volterra"),
        ("volt u=1", "Volterra"),
        ("0=x-y", "algebraic"),
        ("solv y=1", "algebraic"),
        ("special k=conv(even,9,2,w,x)", "networks"),
        ("export {x} {y}", "external"),
        ("#include other.ode", "include"),
        ("@ fold=x", "circle"),
        ("y'=lgamma(x)", "function lgamma"),
        ("y'=sum(1,2)of(i')", "sum"),
        ("y''=-y", "cannot read"),
        ("data from the survey", "cannot read"),
        ("par b=1/3", "plain finite number"),
        ("par b=1e999", "plain finite number"),
        ("par b=0,5", "name=number"),
        ("par b=1;c=2", "plain finite number"),
        ("x(0)=a", "plain finite number"),
        ("par A=2", "already defined on line 2"),
        ("dX/dt=1", "already defined on line 3"),
        ("T'=1", "kept for time"),
        ("status'=1", "kept for results"),
        ("init z=1", "Unknown variable 'z'"),
        ("y'=aa", "Unknown name 'aa'"),
        ("y'=2 x", "an operator"),
        ("y'=a(1-x)", "an operator"),
        ("y'=(x", r"or '\)'"),
        ("y'=", "end of the line"),
        ("y'=if(x>1)then(1)", "'else'"),
        ("y'=f(1,2)\nf(u)=u", "takes 1"),
        ("f(u,U)=u", "same name"),
        ("!c=2*x\ny'=c", "derived parameter"),
        ("y'=1/0", "divides by zero"),
        ("y'=x[j]", "needs a range"),
        ("y[0..2]'=y[j-1]", "negative"),
        ("%[1..2]\ny[j]'=1", "to end it"),
        ("y'=__import__('os')", "Unknown name"),
        # Limits
        ("y'=9^(9^(9^9))", "limit"),
        ("y'=9^9^9^9", "range"),
        pytest.param("y'=" + "(" * 10_000 + "y" + ")" * 10_000, "nested too deeply", id="brackets"),
        pytest.param("y'=" + "-" * 10_000 + "y", "nested too deeply", id="signs"),
        pytest.param("y'=" + "y+" * 10_000 + "y", "limit of 20,000", id="length"),
        pytest.param("y'=y" + "^y" * 5_000, "nested too deeply", id="powers"),
        pytest.param("f(u)=u*u\ny'=" + "f(" * 40 + "y" + ")" * 40, "limit of 20,000", id="doubling"),
        ("q[1..60]=q[j-1]\nq0=x\ny'=q60", "nested too deeply"),
        ("f(u)=g(u)\ng(u)=f(u)\ny'=f(y)", "f -> g -> f"),
        ("q=q+1\ny'=q", "in terms of itself"),
        ("q[1..40]=q[j-1]*q[j-1]\nq0=x\ny'=q40", "limit"),
        ("f[0..20](u)=f[j+1](f[j+1](u))\nf21(u)=u\ny'=f0(y)", "characters read"),  # short text, endless work
        pytest.param("par " + " ".join(f"k{i}" for i in range(10_001)), "10,000 names", id="names"),
        ("y[1..999999999]'=1", "limit"),
        ("y[1..600]'=1", "limit of 500 equations"),
    ],
)
def test_refusals_give_the_line_and_the_reason(statement, reason):
    with pytest.raises(pm.ModelError, match=rf"^line 5: .*{reason}"):
        read_ode(f"# title\npar a=1\nx'=-a*\\\nx\n{statement}\ndone")


@pytest.mark.parametrize(
    ("text", "signed"),
    [
        ("x'=x*(1-x)\ninit x=-1", "x"),
        ("x'=y\ny'=-x\ninit x=1", "x y"),
        ("z'=y-z\ny'=x-y\nx'=-1\nw'=w*x", "z y x"),  # passed down a chain, but not to w
        ("x'=10*(y-x)\ny'=x*(28-z)-y\nz'=x*y-8*z/3", "x y z"),
        ("x'=h-x\npar h=1", ""),
        ("x'=h-x\npar h=-1", "x"),
        ("x'=x*(1-x)-h\npar h=.1", "x"),
        ("x'=a*y-b*y-x\ny'=-y\npar a=2,b=1", ""),
        ("x'=a*y-b*y-x\ny'=-y\npar a=1,b=2", "x"),
        ("x'=-x^n\npar n=.5", ""),
        ("x'=-x^n\npar n=0", "x"),
        ("x'=x*ln(k/x)+m\npar k=2,m=.1", ""),
        ("x'=-x*(1+y/x)\ny'=0", "x"),
        ("x'=-x/(1-exp(-x))", "x"),
        ("x'=x-x*y/(x+y)\ny'=y*(1-y/x)", ""),
        ("x'=1-exp(-y)-x\ny'=tanh(x)-y", ""),
        ("x'=a*(1-y^n/(k^n+y^n))-x\ny'=x-y\npar a=2,n=2.5,k=3", ""),
        ("x'=1-a*y/(1+y)\ny'=0\npar a=.5", ""),
        ("x'=1-a*y/(1+y)\ny'=0\npar a=2", "x"),
        ("x'=-heav(x)", "x"),
        ("x'=-heav(x-p)-max(x-p,0)\npar p=1", ""),
        ("x'=-max(x-p,0)\npar p=-1", "x"),
        ("x'=if(y>1)then(-1)else(1)\ny'=0", "x"),
        ("v'=-1\nx'=v^2+abs(v)+1+sin(v)+1/(1+exp(v))-x", "v"),
        ("v'=-1\nx'=1/v\ny'=v^3\nz'=min(v,1)", "v x y z"),
        ("x'=cos(a)\npar a=1", ""),
        ("x'=cos(a)\npar a=2", "x"),
        ("s'=m*(s+i+r)-b*s*i/(s+i+r)-m*s+w*r\ni'=b*s*i/(s+i+r)-i\nr'=(1-f)*i-w*r\np m=.1,b=3,w=1,f=.2", ""),
        ("x'=exp(exp(exp(exp(a))))-x\npar a=9", "x"),  # too large to tell
    ],
)
def test_variables_are_signed_unless_they_provably_stay_non_negative(text, signed):
    assert read_ode(text).signed == tuple(signed.split())


def test_a_signed_variable_is_not_clipped():
    run = pm.simulate(read_ode("x'=y\ny'=-x\ninit x=1"), np.array([0, math.pi]))
    assert float(run["x"][-1]) == pytest.approx(-1, abs=1e-7)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_trajectories_agree_with_xppaut(path, xppaut):
    expected = xppaut(path.read_text(encoding="utf-8"), "total=20, dt=0.5, meth=83dp, tol=1e-11, atol=1e-11")
    model = pm.load(path)
    run = pm.simulate(model, np.linspace(0, 20, 41))
    for column, name in enumerate(["t", *model.variables]):
        np.testing.assert_allclose(run[name], expected[:, column], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "theirs", "ours"),
    [
        ("x'=q\nq=later\nlater=a\npar a=2", 0, 2),
        ("x'=f(1,5)\nf(u, a)=a\npar a=2", 2, 5),
        ("x'=a\npar a= 2", 0, 2),
        ("x'=a*not(0)\npar a=2", 1, 2),
    ],
)
def test_the_documented_differences_from_xppaut(text, theirs, ours, xppaut):
    assert xppaut(text, "total=1, dt=1, meth=euler")[1, 1] == theirs
    model = read_ode(text)
    assert model.rhs[0].subs(model.symbols["a"], model.parameters["a"]) == pytest.approx(ours)


def random_formula(rng, depth, atoms=("a", "b", "c", "2", "0.5", "1.5e0")):
    """A formula that XPPAUT accepts, with as few brackets as possible."""

    def operand():
        if not depth or rng.random() < 0.6:
            return rng.choice(atoms)
        shape = rng.choice(["({})", "({})", "abs({})", "heav({})", "sign({})", "sin({})", "max({},{})", "f({},{})"])
        shape = rng.choice([shape, shape, shape, "if({})then({})else({})", "(not({}))"])
        return shape.format(*(random_formula(rng, depth - 1, atoms) for _ in range(shape.count("{}"))))

    operators = ["+", "-", "*", "/", "^", "**", "+", "-", "*", "/", "<", ">", "<=", ">=", "==", "&", "|"]
    rest = "".join(rng.choice(operators) + operand() for _ in range(rng.randrange(4)))
    return rng.choice(["", "", "-"]) + operand() + rest


@pytest.mark.filterwarnings("ignore:line")
def test_random_formulas_agree_with_xppaut(xppaut):
    rng, header = random.Random(5), "# formulas\npar a=1.37,b=2.71,c=0.43\nf(b,a)=a-b/c\n"
    formulas = [random_formula(rng, 1) for _ in range(150)]
    quantities = "".join(f"aux q{i}={formula}\n" for i, formula in enumerate(formulas))
    expected = xppaut(f"{header}x'=0\n{quantities}", "total=1, dt=1")[0, 2:]
    compared = 0
    for formula, wanted in zip(formulas, expected, strict=True):
        with contextlib.suppress(pm.ModelError, TypeError):  # a division by zero, or a number that is not real
            model = read_ode(f"{header}x'={formula}")
            found = float(model.rhs[0].subs({model.symbols[name]: v for name, v in model.parameters.items()}))
            if math.isfinite(found) and abs(wanted) < 1e9:  # XPPAUT has 1/0 = 4e14
                assert found == pytest.approx(wanted, rel=SINGLE, abs=1e-12), formula
                compared += 1
    assert compared > 120


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ("-a*b/x", "-a*b/x"),
        ("-(a+b)*x", "(-(a + b))*x"),
        ("-a*(b+x)*a", "(-a*(b + x))*a"),
        ("(a-b)+(a-b)-(-x)", "a - b + (a - b) - (-x)"),
        ("(a*b)*(a/b)", "a*b*(a/b)"),
        ("+A**-b^2.50", "(a^(-b))^2.50"),
        ("erfc(x)*PI", "(1 - erf(x))*pi"),
        ("a==b|not x", "where(where(abs(a - b) <= 0, 1, 0) + where(where(abs(x) > 0, 1, 0) < 1, 1, 0) > 0, 1, 0)"),
        ("if(if(a<b)then(1)else(0))then(a)else(b)", "where(abs(where(a < b, 1, 0)) > 0, a, b)"),
    ],
)
def test_the_text_of_an_equation_is_fixed_since_stores_know_a_model_by_it(formula, text):
    assert read_ode(f"x'={formula}\npar a=2,b=3").equations["x"] == text


@pytest.mark.filterwarnings("ignore:line")
def test_a_rate_is_the_tree_that_its_text_would_give(monkeypatch):
    """Otherwise a model would change on being saved, or sent to another process."""
    rng, equations = random.Random(6), []
    monkeypatch.setattr("popmodels.formats.ode.parse_expression", lambda text, *_: equations.append(text) or sp.S.One)
    monkeypatch.setattr("popmodels.formats.ode.Model", lambda *_, **__: None)
    for _ in range(300):
        read_ode(f"x'={random_formula(rng, 2)}\npar a,b,c\nf(b,a)=-a*b/c")
    assert len(equations) == 300 and all(read(text) == read(str(text)) for text in equations)


def test_our_own_grammar_reads_nothing_of_an_ode_file(monkeypatch):
    monkeypatch.delattr(Reader, "expression")
    model = read_ode("only_here'=-f(only_here)\nf(u)=u^2")
    assert model.rhs[0] == -(model.symbols["only_here"] ** 2) and type(model.equations["only_here"]) is str


def test_a_damaged_file_gives_a_model_or_an_error_with_its_line():
    rng, loaded = random.Random(1), 0
    pieces = [*"()[]{}=,'/\\^*-+#%@!<&|.j09 \n", "..", "1e999", "t", "done", "par ", "if", "not", "é", "²", "٣"]
    for _ in range(400):
        text = rng.choice(SAMPLES).read_text(encoding="utf-8")
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(["", rng.choice(pieces)]) + text[at + rng.randrange(3) :]
        try:
            with warnings.catch_warnings(action="ignore"):
                loaded += isinstance(read_ode(text), pm.Model)
        except pm.ModelError as error:
            assert re.match(r"line \d+: |It has no differential", str(error)), text
    assert 50 < loaded < 350
