"""Seeded models such as ecologists and epidemiologists write, in real units and with time scales far apart."""

import re
from dataclasses import dataclass

import numpy as np

import popmodels as pm


@dataclass(frozen=True)
class Case:
    """A model with its start, a parameter worth varying, and about how long the model takes to show what it does."""

    family: str
    model: pm.Model
    parameter: str
    span: tuple[float, float]
    duration: float
    closed: tuple[str, ...] = ()  # the variables whose sum stays as it starts


class Draft:
    """A model being written. Values have three digits, as if read from a paper's table."""

    def __init__(self, random):
        self.random, self.equations, self.parameters, self.initial = random, {}, {}, {}

    def between(self, low, high):
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def choose(self, *options):
        return options[self.random.integers(len(options))]

    def chance(self, probability):
        return self.random.random() < probability

    def set(self, name, typical, low=1, high=1):
        self.parameters[name] = self.between(typical * low, typical * high)
        return self.parameters[name]

    def add(self, name, rate, start=None):
        self.equations[name] = f"{self.equations.get(name, '')} {rate}".strip()
        if start is not None:
            self.initial[name] = start

    def response(self, prey, consumer, size, crowd):
        """The share of its greatest intake that a consumer gets. ``size`` and ``crowd`` are their usual densities."""
        h, c = f"h{prey}{consumer}", f"c{prey}{consumer}"
        kind = self.choose("I", "II", "II", "II", "III", "Ivlev", "Beddington", "ratio")
        self.set(h, size / crowd if kind == "ratio" else size, 0.1, 1)
        if kind == "Beddington":
            self.set(c, size / crowd, 0.05, 1)
        return {
            "I": f"{prey}/{h}",
            "II": f"{prey}/({h} + {prey})",
            "III": f"{prey}^2/({h}^2 + {prey}^2)",
            "Ivlev": f"(1 - exp(-{prey}/{h}))",
            "Beddington": f"{prey}/({h} + {prey} + {c}*{consumer})",
            "ratio": f"{prey}/({h}*{consumer} + {prey})",
        }[kind]

    def consumer(self, name, foods, pace):
        """Add one that eats each of ``foods``, given with its usual density and pace. Returns its own of both."""
        size, food_pace = next(iter(foods.values()))
        crowd, gains = size * self.between(1e-3, 0.3), []
        self.set(f"e{name}", crowd / size * pace / food_pace)
        for food, (usual, _) in foods.items():
            self.set(f"a{food}{name}", food_pace * usual / crowd, 0.5, 2)
            gains.append(f"a{food}{name}*{self.response(food, name, usual, crowd)}")
            self.add(food, f"- {gains[-1]}*{name}")
        self.set(f"m{name}", pace, 0.1, 0.8)
        self.add(name, f"e{name}*({' + '.join(gains)})*{name} - m{name}*{name}", self.between(crowd / 100, crowd))
        if self.chance(0.25):
            self.set(f"q{name}", pace / crowd, 0.02, 0.5)
            self.add(name, f"- q{name}*{name}^2")
        return crowd, pace

    def case(self, family, parameter, duration, closed=()):
        model = pm.Model(self.equations, self.parameters, initial=self.initial)
        value = self.parameters[parameter]
        span = self.between(value / 10, value / 2), self.between(1.5 * value, 4 * value)
        return Case(family, model, parameter, span, duration, closed)


def food_web(d):
    size, pace = d.between(1, 1e6), d.between(1e-3, 10)
    d.set("K", size), d.set("r", pace)
    growth = d.choose("r*N*(1 - N/K)", "r*N*(1 - N/K)", "r*N*(1 - N/K)*(N/A - 1)")
    if "A" in growth:
        d.set("A", size, 0.05, 0.3)
    d.add("N", growth, d.between(size / 5, size))
    prey, slower = {"N": (size, pace)}, pace * d.between(0.03, 1)
    shape = d.choose("pair", "pair", "chain", "rivals", "omnivory", "two prey")
    if shape == "two prey":
        d.set("s", pace, 0.5, 2), d.set("L", size, 0.5, 2), d.set("u", pace / size, 0.1, 1.5)
        d.add("M", "s*M*(1 - M/L) - u*N*M", d.between(size / 5, size))
        prey["M"] = prey["N"]
    first = d.consumer("P", prey, slower)
    if shape in ("chain", "rivals", "omnivory"):
        foods = {"chain": {"P": first}, "rivals": prey, "omnivory": {"P": first, **prey}}[shape]
        d.consumer("Q", foods, slower := slower * d.between(0.1, 1))
    return d.case("food web", d.choose("K", "mP"), 30 / slower)


def chemostat(d):
    supply, dilution = d.between(1e-6, 1e3), d.between(0.01, 1)
    d.set("S0", supply), d.set("D", dilution)
    d.add("S", "D*(S0 - S)", d.between(supply / 10, supply))
    cells = supply * d.between(0.1, 1e9)
    for x in ("X", "Z")[: d.choose(1, 2)]:
        d.set(f"m{x}", dilution, 0.8, 6), d.set(f"k{x}", supply, 1e-3, 1), d.set(f"Y{x}", cells / supply, 0.5, 2)
        uptake = d.choose(f"m{x}*S/(k{x} + S)", f"m{x}*S/(k{x} + S + S^2/i{x})")
        if f"i{x}" in uptake:
            d.set(f"i{x}", supply, 0.1, 2)
        d.add("S", f"- {uptake}*{x}/Y{x}")
        d.add(x, f"{x}*({uptake} - D)", d.between(cells / 1e4, cells))
    if d.chance(0.4):
        d.set("g", dilution, 1, 5), d.set("h", cells, 0.05, 1), d.set("e", 1, 1e-4, 0.5)
        d.add("X", "- g*X*P/(h + X)/e")
        d.add("P", "P*(g*X/(h + X) - D)", d.between(1e-3, 0.1) * cells * d.parameters["e"])
    return d.case("chemostat", d.choose("D", "S0"), 50 / dilution)


def _compartments(d, births):
    """SIS, SIR or SEIR, perhaps with waning immunity or limited treatment. Time is in days."""
    people = d.choose(1, d.between(1e3, 1e8))
    recovery, first = d.set("g", 1, 0.02, 0.5), people * d.between(1e-6, 1e-2)
    d.set("N", people), d.set("b", recovery, 0.6, 12)
    latent, immune = d.chance(0.5), d.chance(0.8)
    infection = d.choose("b*S*I/N", "b*S*I/N", "b*S*I/(N + w*I)")
    if "w" in infection:
        d.set("w", 1, 1, 100)
    d.add("S", f"- {infection}", people - first)
    if latent:
        d.set("s", 1, 0.05, 1)
        d.add("E", f"{infection} - s*E", 0)
    removal = d.choose("g*I", "g*I", "g*I", "(g*I + u*I/(1 + I/c))")
    if "u" in removal:
        d.set("u", recovery, 0.2, 2), d.set("c", people, 1e-4, 1e-2)
    d.add("I", f"{'s*E' if latent else infection} - {removal}", first)
    d.add("R" if immune else "S", f"+ {removal}", 0 if immune else None)
    slowest = recovery / 10
    if immune and d.chance(0.4 if births else 0.8):
        slowest = d.set("v", 1, 1e-4, 1e-2)
        d.add("R", "- v*R"), d.add("S", "+ v*R")
    if births:
        slowest = max(d.set("mu", 1, 3e-5, 3e-3), d.parameters.get("v", 0))
        for name in list(d.equations):
            d.add(name, f"- mu*{name}")
        d.add("S", "+ mu*N")
    return 3 / slowest


def epidemic(d):
    return d.case("epidemic", "b", _compartments(d, births=True))


def closed_epidemic(d):
    duration = _compartments(d, births=False)
    return d.case("closed epidemic", "b", duration, tuple(d.equations))


def vector_borne(d):
    hosts, recovery = d.between(1e2, 1e6), d.set("g", 1, 0.005, 0.2)
    vectors, death = hosts * d.between(1, 20), d.set("nu", 1, 0.05, 0.3)
    d.set("H", hosts), d.set("M", vectors), d.set("mu", 1, 4e-5, 1e-3)
    d.set("b", np.sqrt(recovery * death * hosts / vectors), 0.7, 3)
    d.add("S", "mu*(H - S) - b*S*V/H", 0.99 * hosts)
    d.add("I", "b*S*V/H - (g + mu)*I", d.between(1e-4, 1e-2) * hosts)
    d.add("V", "b*(M - V)*I/H - nu*V", 0)
    return d.case("host and vector", "b", 2 / d.parameters["mu"])


def stages(d):
    size, pace = d.between(1, 1e6), d.between(1e-3, 10)
    (
        d.set("K", size),
        d.set("f", pace, 1, 30),
        d.set("g", pace, 0.1, 2),
        d.set("dJ", pace, 0.1, 2),
        d.set("dA", pace, 0.1, 1),
    )
    births = d.choose("f*A/(1 + A/K)", "f*A*exp(-A/K)", "f*A/(1 + (J + A)/K)")
    d.add("J", f"{births} - (g + dJ)*J", d.choose(0, d.between(size / 100, size)))
    d.add("A", "g*J - dA*A", d.between(size / 100, size))
    if d.chance(0.7):
        d.consumer("P", {d.choose("J", "A"): (size, pace)}, pace := pace * d.between(0.05, 1))
    return d.case("stages", "f", 50 / pace)


def patches(d):
    size, pace = d.between(1, 1e6), d.between(1e-3, 10)
    d.set("D", pace, 1e-3, d.choose(1, 1, 1e9))  # mixing may be far faster than growth
    for here, there in ("12", "21"):
        d.set(f"r{here}", pace, 0.3, 2), d.set(f"K{here}", size, 0.3, 3)
        growth = "- r2*N2" if here == "2" and d.chance(0.4) else f"r{here}*N{here}*(1 - N{here}/K{here})"
        d.add(f"N{here}", f"{growth} + D*(N{there} - N{here})", d.between(size / 100, size))
    if d.chance(0.6):
        d.consumer("P", {"N1": (size, pace)}, pace := pace * d.between(0.05, 1))
    return d.case("patches", "r1", 50 / pace)


def harvest(d):
    size, pace = d.between(1e2, 1e9), d.between(0.05, 2)
    d.set("K", size), d.set("r", pace), d.set("H", size * pace, 0.03, 0.4)
    catch = d.choose("H", "H*N/(c + N)", "H*N^2/(c^2 + N^2)", "H*(1 - exp(-N/c))")
    if "c" in catch:
        d.set("c", size, 0.02, 0.3)
    d.add("N", f"r*N*(1 - N/K) - {catch}", d.between(size / 10, size))
    if d.chance(0.5):
        d.consumer("P", {"N": (size, pace)}, pace := pace * d.between(0.1, 1))
    return d.case("harvest", "H", 50 / pace)


def fast_and_slow(d):
    """A population that is held back by its own waste, which settles up to a billion times sooner."""
    size, pace = d.between(1, 1e9), d.between(1e-5, 1)
    waste = d.between(1e-9, 1e3)
    (
        d.set("K", size),
        d.set("r", pace),
        d.set("k", pace, 1e2, 1e9),
        d.set("w", waste / size),
        d.set("c", waste, 0.05, 0.5),
    )
    d.set("m", pace, 0.1, 1)
    d.add(
        "N", f"r*N*(1 - N/K) - m*N*{d.choose('W/(c + W)', 'c*W/(c^2 + W^2)', 'c/(c + W)')}", d.between(size / 50, size)
    )
    d.add("W", "k*(w*N - W)", d.choose(0, waste))
    if d.chance(0.4):
        d.consumer("P", {"N": (size, pace)}, pace := pace * d.between(0.1, 1))
    return d.case("fast and slow", "m", 50 / pace)


def game(d):
    """Replicator equations with every frequency written out. Payoffs may be negative, and the simplex then repels."""
    names, pace = ("x", "y", "z")[: d.choose(2, 3, 3)], d.between(0.01, 100)
    signs = {(i, j): d.choose(1, 1, -1) for i in names for j in names}
    signs["x", "y"] = 1
    for (i, j), sign in signs.items():
        d.parameters[f"a{i}{j}"] = sign * d.between(pace / 10, pace)
    payoffs = {i: " + ".join(f"a{i}{j}*{j}" for j in names) for i in names}
    mean = " + ".join(f"{i}*({payoff})" for i, payoff in payoffs.items())
    shares = (d.random.multinomial(100 - len(names), d.random.dirichlet([2] * len(names))) + 1) / 100
    for name, share in zip(names, shares.tolist(), strict=True):
        d.add(name, f"{name}*({payoffs[name]} - ({mean}))", share)
    return d.case("game", "axy", 50 / pace, names)


FAMILIES = (
    *[food_web] * 3,
    *(chemostat, epidemic, closed_epidemic, vector_borne, stages, patches, harvest, fast_and_slow, game),
)


def draw(seed, number):
    """Model ``number`` of the series ``seed``."""
    return FAMILIES[number % len(FAMILIES)](Draft(np.random.default_rng([seed, number])))


def rescaled(case, seed):
    """The same case in other units, and the factors by which each variable, the parameter and time are multiplied."""
    random, model = np.random.default_rng(seed), case.model
    measured = () if case.family == "game" else model.variables  # frequencies have no unit
    factors = {name: 10.0 ** int(random.integers(-6, 7)) for name in (*measured, case.parameter, "t")}

    def converted(name, rate):
        inner = re.sub(r"\w+", lambda word: f"({word[0]}/per_{word[0]})" if word[0] in factors else word[0], rate)
        return f"({inner})/per_t" + f"*per_{name}" * (name in measured)

    equations = {name: converted(name, rate) for name, rate in model.equations.items()}
    parameters = {**model.parameters, **{f"per_{name}": factor for name, factor in factors.items()}}
    factors = dict.fromkeys(model.variables, 1.0) | factors
    parameters[case.parameter] *= factors[case.parameter]
    copy = pm.Model(equations, parameters, initial={name: x * factors[name] for name, x in model.initial.items()})
    span = tuple(end * factors[case.parameter] for end in case.span)
    return Case(case.family, copy, case.parameter, span, case.duration * factors["t"], case.closed), factors
