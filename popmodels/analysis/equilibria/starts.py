"""The numerical search for equilibria: the faces and the starts from which Newton's method is tried."""

import itertools
from typing import Any

import numpy as np

from popmodels.analysis.equilibria.search import DIGITS, HUGE, ROUNDING, RootFinder
from popmodels.solve.trajectory import integrate

# The search on every face. Its counts were found by trial, and balance missed roots against time.
MAX_FACES = 1024  # ten variables; each further one doubles the work
FEW = 64  # faces, as of six variables, are few enough to be searched thoroughly
PROBES = 30  # states of every size, at all of which a variable must rise from zero for a face to be ruled out
STARTS, HASTY_STARTS = 24, 3  # on a face, for each variable present: with FEW faces, and with more
DECADES = (-9, 12)  # of the starts, round the typical size: from nanomoles to cells in a litre
ROUNDS = 12  # at most; each starts round the roots of those before
PATIENCE = 3  # rounds in a row that may find nothing, where more roots are to be expected
STARTS_PER_ROOT = 3  # with fewer, most starts give a new root: there is a continuum, and more rounds add nothing
SPREADS = (0.01, 0.2, 0.5, 1.5)  # in decades round a known root: from its twin at a fold to a distant relative

# The search in a large community. These counts, too, were found by trial, to keep it within seconds.
SUBSET_SPECIES = 8  # with no more populations than this, every subset of them is tried
MODERATE = 40  # with no more variables, each population is tried alone,
MOST_FACES = 400  # and this many faces in all;
FACE_BUDGET, LEAST_FACES = 4000, 4  # with more, the first over the number of variables, plus the second
LARGE = 100  # with more variables than this, a face gets no random starts
CROWDED = 0.1  # of its typical size, shared out among all: a start that leaves room for every species
RANDOM_SPREADS = (1, 3)  # in decades, of the random starts
COMMUNITY_STEPS = 40  # fewer than STEPS, as most of these starts fail, and failure shows early
DRIVEN_OUT = 1e-15  # of its start; ten falls by MOST_FALL show that Newton's method wants a species negative

# Short runs, which lead to attractors or round them however steep the rates are.
RUNS = 3  # from the typical state, and from others about a decade away
RUN_STEPS, RUN_RTOL = 150, 1e-3  # a few laps of a cycle, roughly
RUN_LENGTH = 100  # times the slowest time scale at the start
BOX_STARTS = 100  # in a round, between known roots and again between the states of runs
LEVEL_STARTS = 300  # in a round; the basin of a steep focus may be a hundredth of the box below the levels
RUN_STATES = 12  # of each run become starts: enough to surround what a cycle encloses


def searches_every_face(n: int) -> bool:
    """Whether `search` does so for a model of ``n`` variables."""
    return 2**n <= MAX_FACES


def search(finder: RootFinder) -> np.ndarray:
    """Roots from seeded starts of every size, on every face if there are few enough. The same root may recur."""
    random = np.random.default_rng(0)
    return _on_every_face(finder, random) if searches_every_face(finder.n) else _by_assembly(finder, random)


def possible_faces(finder: RootFinder) -> np.ndarray:
    """A mask for each set of variables that may be the ones present. Those left out are no sets of populations."""
    faces = np.array(list(itertools.product([False, True], repeat=finder.n)))
    probes = _blind_sizes(finder.typical, PROBES, random := np.random.default_rng(0))
    probes *= np.where(finder.density, 1, random.choice([-1, 1], probes.shape))
    rises = (finder.system.field(faces[:, None] * probes, finder.p) > 0).all(axis=1)
    return faces[~(rises & ~faces & finder.density).any(axis=1)]


def _visited(finder: RootFinder, random: np.random.Generator) -> np.ndarray:
    """States through which short runs pass."""
    states = [np.empty((0, finder.n))]
    for start in finder.typical * 10 ** np.vstack([np.zeros(finder.n), random.normal(0, 1, (RUNS - 1, finder.n))]):
        paces = np.abs(finder.system.jacobian(start, finder.p).diagonal())
        if (paces := paces[(paces > 1 / HUGE) & (paces < HUGE)]).size:
            run = integrate(finder.model, start, RUN_LENGTH / paces.min(), rtol=RUN_RTOL, max_steps=RUN_STEPS).x
            states.append(run[:: -max(1, len(run) // RUN_STATES)])
    visited = np.vstack(states)
    visited[finder.invariant & (visited < 1 / HUGE)] = 0  # a species that has faded below the search's range is gone
    return visited[(np.abs(visited) < HUGE).all(axis=1)]


def _roots_from(finder: RootFinder, starts: np.ndarray) -> np.ndarray:
    """The roots that the starts reach on their own faces by damped steps, which follow steep rates."""
    xs, misfit = finder.solve(starts, starts != 0, damped=True)
    return finder.feasible(xs[misfit <= ROUNDING])


def _on_every_face(finder: RootFinder, random: np.random.Generator) -> np.ndarray:
    """Rounds of starts on all faces: the first of every size, the others round the roots found, until none is new."""
    faces = np.array(list(itertools.product([False, True], repeat=finder.n)))
    faces = faces if len(faces) <= FEW else possible_faces(finder)
    thorough = len(faces) <= FEW
    counts = np.maximum(1, faces.sum(axis=1) * (STARTS if thorough else HASTY_STARTS))
    present = np.repeat(faces, counts, axis=0)  # a row for each start
    sizes, visited = _blind_sizes(finder.typical, len(present), random), _visited(finder, random)
    levels = _levels(finder, sizes[present.all(axis=1)])
    roots, fruitless = _distinct(_roots_from(finder, visited)), 0
    for done in range(ROUNDS):
        signs = np.where(finder.density, 1, random.choice([-1, 1], present.shape))
        xs, misfit = finder.solve(sizes * signs * present, present)
        boxed = np.vstack([_between(roots, random), _between(visited, random), _within(levels, finder.density, random)])
        known = len(roots)
        roots = _distinct(np.vstack([roots, finder.feasible(xs[misfit <= ROUNDING]), _roots_from(finder, boxed)]))
        fruitless = fruitless + 1 if len(roots) == known and done else 0
        # Where there are two interior roots, expect more; with hardly any root, the scale is still unknown.
        expect_more = np.count_nonzero(roots.all(axis=1)) > 1 or len(roots) < 2
        if fruitless > (PATIENCE if thorough and expect_more else 0) or len(roots) > len(present) // STARTS_PER_ROOT:
            break
        sizes = _sizes_like(roots, len(present), random)
    return roots


def _between(states: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """States in the boxes that pairs of these span. A switch has its thresholds there, and a cycle its centre."""
    if len(states) < 2:
        return states
    first, second = states[random.integers(len(states), size=(2, BOX_STARTS))]
    return first + random.random(first.shape) * (second - first)


def _levels(finder: RootFinder, states: np.ndarray) -> np.ndarray:
    """The larger half of the values to which each variable relaxes from these states: where its supply saturates."""
    decay = -finder.system.jacobian(states, finder.p).diagonal(axis1=1, axis2=2)
    levels = np.nan_to_num(np.abs(states + finder.system.field(states, finder.p) / decay), posinf=0)
    return np.sort(levels, axis=0)[len(states) // 2 :]


def _within(levels: np.ndarray, density: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """States spread evenly between zero and some level of each variable."""
    chosen = np.transpose([random.choice(column, LEVEL_STARTS) for column in levels.T])
    return chosen * random.uniform(np.where(density, 0, -1), 1, chosen.shape)


def _blind_sizes(typical: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Rows of three kinds in turn: of typical size; all in some other unit; each variable in a unit of its own."""
    shape = count, len(typical)
    kinds = [np.zeros(shape), random.uniform(*DECADES, (count, 1)), random.uniform(*DECADES, shape)]
    decades = np.choose(np.arange(count)[:, None] % len(kinds), kinds)
    return typical * 10 ** (decades + random.normal(0, 1, shape))


def _sizes_like(roots: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Rows in which each variable is near its size in some root. One that is zero in all may have any size."""
    seen = [column[column > 0] if column.any() else np.logspace(*DECADES) for column in np.abs(roots.T)]
    decades = random.choice(SPREADS, (count, 1)) * random.normal(0, 1, (count, len(seen)))
    return np.transpose([random.choice(sizes, count) for sizes in seen]) * 10**decades


def _by_assembly(finder: RootFinder, random: np.random.Generator) -> np.ndarray:
    """Roots of a large community: drop the variables that Newton's method drives to zero, and let invaders in."""
    n, populations = finder.n, finder.system.populations
    species = np.array([np.isin(np.arange(n), members) for members in populations], bool).reshape(-1, n)
    others = ~species.any(axis=0)
    faces: list[Any] = [np.ones(n, bool), others, np.zeros(n, bool)]
    if n <= MODERATE:
        for size in range(1, len(species) if len(species) <= SUBSET_SPECIES else 2):
            faces += [others | np.any(chosen, axis=0) for chosen in itertools.combinations(species, size)]
    most_faces = MOST_FACES if n <= MODERATE else FACE_BUDGET // n + LEAST_FACES
    attempts = [(1.0, 0), (CROWDED / n, 0), *((1.0, spread) for spread in RANDOM_SPREADS if n <= LARGE)]

    roots, seen = [*_roots_from(finder, _visited(finder, random))] if n <= MODERATE else [], set[bytes]()
    for face in faces:  # grows as we go
        if face.tobytes() in seen or len(seen) > most_faces:
            continue
        seen.add(face.tobytes())
        for level, spread in attempts:
            start = face * finder.typical * level * 10 ** random.normal(0, spread, n)
            (x,), (misfit,) = finder.solve(start, face, COMMUNITY_STEPS)
            if misfit <= ROUNDING:
                roots.append(x)
                neutral = finder.invariant & (finder.growth(x) == 0)  # with these there may be a continuum
                faces += [face | _invaders(finder, x), face | neutral]
                break
            faces.append(face & (np.abs(x) > DRIVEN_OUT * start))
    return finder.feasible(_distinct(np.reshape(roots, (-1, n))))


def _invaders(finder: RootFinder, x: np.ndarray) -> np.ndarray:
    """The variables of the populations that are absent at ``x`` and would grow, and any that these may feed."""
    invaders = finder.invariant & (finder.growth(x) > 0)
    for members in (list(members) for members in finder.system.populations if len(members) > 1):
        if not x[members].any() and finder.block_growth(x, members) > 0:
            invaders[members] = True
    if invaders.any():
        invaders[np.setdiff1d(np.arange(finder.n), np.concatenate(finder.system.populations))] = True
    return invaders


def _distinct(xs: np.ndarray) -> np.ndarray:
    """The rows that differ within their first DIGITS digits."""
    mantissa, exponent = np.frexp(xs * 1.1)  # the factor keeps round numbers away from powers of two
    keys = np.ldexp(mantissa.round(DIGITS), exponent)
    return xs[list({key.tobytes(): k for k, key in enumerate(keys)}.values())]
