"""The likely cause of text that cannot be read: habits from paper, from other countries and from other languages.

Each function gives a sentence for a message, or nothing. None changes what is read: ``e``, ``rx`` and ``x²`` are names
like any other once they are declared, and to guess at an undeclared one would hide a forgotten parameter.
"""

import contextlib
import re
from collections.abc import Collection

_LONGEST = 40  # characters of a name or number that are looked into; no typed one is longer
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_SUPERSCRIPTS + "−–—×·", "0123456789----**")
_DECIMAL_COMMA = "Write decimals with a point, as in 0.5, and put no commas in a number."
_POWER = "Write a power with ^, as in x^2."
# Each is matched where reading stopped, and the first that fits is taken.
_SYMBOLS = {
    r"(?<=\d),\d": _DECIMAL_COMMA,
    rf"[{_SUPERSCRIPTS}]": _POWER,
    r"%(?!\*%)": "Write a remainder as mod(a, b).",
    r"\.[*/^]": "Write *, / and ^ without a dot; they go element by element already.",
    r"%\*%": "Write a matrix product as A@x.",
    r"[\[\]{}]": "Only round brackets group, and a variable goes by its name, with no index.",
    r"['’′]?\s*=(?!=)": "Give only the right-hand side of an equation.",
    r"\|": "Write an absolute value as abs(x).",
    r"√": "Write a root as sqrt(x).",
    r"\\": "Write plain text and not LaTeX, as in alpha*x/(1 + x).",
    r"if\b|\?": "Write a choice as where(a < b, c, d).",
    r"[;#]": "A formula holds one rate, with no semicolon or comment.",
    r"['\"‘’“”]": "A formula holds no quotes or primes.",
}
_FUNCTIONS = {
    **dict.fromkeys(["pow", "power"], "a^b"),
    **dict.fromkeys(["maximum", "fmax", "pmax"], "max(a, b)"),
    **dict.fromkeys(["minimum", "fmin", "pmin"], "min(a, b)"),
    **dict.fromkeys(["fabs", "absolute"], "abs(x)"),
    **dict.fromkeys(["heaviside", "step"], "heav(x)"),
    **dict.fromkeys(["if", "ifelse", "piecewise"], "where(a < b, c, d)"),
    **dict.fromkeys(["fmod", "rem", "remainder"], "mod(a, b)"),
    **dict.fromkeys(["dot", "matmul"], "A@x"),
}


def about_symbol(text: str, column: int) -> str:
    """For a formula that cannot be read on from ``column``."""
    module = re.search(r"\b(np|numpy|math|sp|sympy|scipy|jnp|torch|Math)$", text[:column])
    if module and (name := re.match(r"\.(\w+)", text[column:])):
        right = "exp(1)" if name[1] in ("e", "E") else _FUNCTIONS.get(name[1].lower(), name[1])
        return f"Write {right} in place of {module[0]}.{name[1]}."
    return next((advice for form, advice in _SYMBOLS.items() if re.compile(form).match(text, column)), "")


def about_name(name: str, known: Collection[str]) -> str:
    """For a name that was not declared."""
    if name == "e":
        return "For the exponential function write exp(x), not e^x."
    if any(character in _SUPERSCRIPTS for character in name):
        return _POWER
    factors = _factors(name, known)
    return f"If it is a product, write {'*'.join(factors)}." if factors else ""


def about_function(name: str, known: Collection[str]) -> str:
    """For a function that does not exist."""
    if name.lower() in _FUNCTIONS:
        return f"Write {_FUNCTIONS[name.lower()]}."
    factors = _factors(name, known)
    return f"If it is a product, write {'*'.join(factors)}*(...)." if factors else ""


def _factors(name: str, known: Collection[str]) -> list[str]:
    """The fewest known names that spell ``name``, if any do."""
    spelt: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(name), _LONGEST) + 1):
        if ways := [[*head, name[start:end]] for start, head in spelt.items() if name[start:end] in known]:
            spelt[end] = min(ways, key=len)
    return spelt.get(len(name), [])


def about_variable(name: str) -> str:
    """For the left-hand side of an equation, or of a start, in the place of a name."""
    for form in (r"d ?(\w+)(?:\(t\))? ?/ ?dt", r"d ?/ ?dt ?\(?(\w+)\)?", r"(\w+)(?:['’′]|['’′]?\([t0]\))"):
        if found := re.fullmatch(form, name.strip()[:_LONGEST]):
            return f"Write only the variable's name, {found[1]}, in place of {name.strip()}."
    return ""


def about_number(text: str) -> str:
    """For text in the place of a number."""
    text = text.strip()
    if len(text) > _LONGEST:
        return ""
    if re.fullmatch(r"[-+−–]?[\d.]+(,[\d.]+)+([eE][-+]?\d+)?", text):
        return _DECIMAL_COMMA
    plain = re.sub(r"^(?:(.*)\*)?10(?:\^|\*\*)\(?([-+]?\d+)\)?$", _scientific, _as_typed(text))
    above, slash, below = plain.partition("/")
    with contextlib.suppress(ValueError, ZeroDivisionError):
        value = float(above) / float(below if slash else 1)
        if value - value == 0:
            why = "A value cannot be a fraction. " if slash else ""
            return f"{why}Write it as the plain number {repr(value).removesuffix('.0')}, without quotes."
    return "A value is one plain number, such as 0.5 or 1e-3, with no formula, unit or quotes."


def _as_typed(text: str) -> str:
    """Typeset signs and exponents as a keyboard has them."""
    return re.sub(f"([{_SUPERSCRIPTS}]+)", r"^\1", text).translate(_LOWERED).replace(" ", "")


def _scientific(power: re.Match[str]) -> str:
    return f"{power[1] or 1}e{power[2]}"
