"""Many species on few resources, where most faces are passed over or share their work."""

import itertools

import numpy as np
import pytest

import popmodels as pm
from popmodels.analysis.equilibria import faces
from popmodels.analysis.equilibria.exact_roots import Elimination
from popmodels.papers.garvey2024 import foragers


def chemostat(levels, resource_first=True):
    """Monod consumers that break even at ``levels`` of a resource supplied at 10."""
    uptake = [f"2*R/(a{i} + R)" for i in range(len(levels))]
    species = {f"N{i}": f"N{i}*({u} - 1)" for i, u in enumerate(uptake)}
    resource = {"R": "10 - R" + "".join(f" - {u}*N{i}" for i, u in enumerate(uptake))}
    rates = resource | species if resource_first else species | resource
    return pm.Model(rates, {f"a{i}": level for i, level in enumerate(levels)})


@pytest.mark.parametrize("resource_first", [True, False])
def test_eleven_consumers_exclude_each_other(resource_first, monkeypatch):
    solved, solve = [], Elimination._solve_face
    monkeypatch.setattr(Elimination, "_solve_face", lambda *args: solved.append(args[1]) or solve(*args))
    found = pm.equilibria(chemostat(np.arange(11) + 0.5, resource_first))
    assert found.complete and not found.continua and len(solved) == 12
    expected = [{"R": 10}, *({"R": i + 0.5, f"N{i}": 9.5 - i} for i in range(10))]  # the last needs more than 10
    assert [{name: e.state[name] for name in e.present} for e in found] == expected
    assert [e.state["R"] for e in found if e.stability == "stable"] == [0.5]


@pytest.mark.parametrize("species", [4, 11])
@pytest.mark.parametrize("level", [2.0, 2 + 4e-15], ids=["equal", "equal to rounding"])
def test_equal_break_even_levels_make_a_line(species, level):
    found = pm.equilibria(chemostat([1, 2, 3, level, *np.linspace(4, 9, species - 4)]))
    (line,) = found.continua
    assert found.complete and len(found) == species + 1
    assert (line.present, line.dimension, len(line.ends)) == (("R", "N1", "N3"), 1, 2)
    np.testing.assert_allclose(line.points[:, 2] + line.points[:, 4], 8)
    assert [e.present for e in found if e.stability == "non-hyperbolic"] == [("R", "N1"), ("R", "N3")]


def test_nearly_equal_break_even_levels_make_none():
    found = pm.equilibria(chemostat([2, 2 + 1e-9, *range(3, 12)]))
    assert found.complete and not found.continua
    assert [e.present for e in found if e.stability == "stable"] == [("R", "N0")]


def test_three_equal_levels_make_a_surface():
    found = pm.equilibria(chemostat([1, 2, 2, 2, *np.linspace(4, 9, 7)]))
    assert found.complete and [(c.present, c.dimension) for c in found.continua] == [(("R", "N1", "N2", "N3"), 2)]


def test_rates_that_share_one_of_two_zeros_are_not_passed_over():
    rates = {"x": "x*(R - 1)*(R - 2)", "y": "y*(R - 2)*(R - 3)", "z": "z*(R - 4)", "R": "10 - R - x - y - z"}
    found = pm.equilibria(pm.Model(rates))
    assert found.complete and [c.present for c in found.continua] == [("x", "y", "R")]


def test_every_set_of_foragers_has_its_equilibrium():
    beta, gamma = np.arange(1, 7) / 4, np.arange(6, 0, -1) / 5
    found = pm.equilibria(foragers(np.ones(6), [2.0], beta[None], gamma[:, None]))
    expected = {}
    for present in itertools.product([0, 1], repeat=6):
        stock = 2 / (1 + np.sqrt(1 + 2 * (beta * gamma) @ present))  # from 2 (1 - R) = R^2 sum(beta gamma)
        expected[present] = [*(gamma * present * stock), stock]
    assert found.complete and len(found) == 64
    for e in found:
        x = list(e.state.values())
        np.testing.assert_allclose(x, expected[tuple(np.sign(x[:6]))], rtol=1e-14)
        assert (e.stability == "stable") == all(x)


@pytest.mark.parametrize("seed", range(25))
def test_the_short_cuts_change_no_root(seed, monkeypatch):
    random = np.random.default_rng(seed)
    terms = ["R", "R", "Q", "R/(1 + R)", "Q/(2 + Q)", "(R - {x})", "(1 - {x}/R)"]
    rates = {"R": "R*(4 - R - x - y - z)", "Q": "3 - Q - Q*(x + 2*z)"}
    for x in "xyz":
        rates[x] = f"{x}*({random.integers(1, 4)}*{random.choice(terms).format(x=x)} - {random.integers(1, 3)}/2)"
    model = pm.Model({name: rates[name] for name in random.permutation(list(rates)).tolist()})
    quick, plain = Elimination(model), Elimination(model)
    roots = quick.roots()
    monkeypatch.setattr(faces, "_extended", lambda echelon, f: echelon)
    monkeypatch.setattr(faces.Rate, "level", None)
    assert sorted(roots.tolist()) == sorted(plain.roots().tolist())
    assert quick.families == plain.families
