"""Small grids, and answers for them that do not come from the code under test."""

import copy
import functools
import itertools
import pickle
from pathlib import Path

import networkx as nx
import numpy as np
from pypower.api import ppoption, runopf

import powerforms as pf

DATA = Path(__file__).parent / "data"
RING = DATA / "ring.m"
RELAXATIONS = [pf.SOC(), pf.SDP(), pf.QCRecursiveMcCormick(), pf.QCExtremePoint(), pf.QCCycles()]


def name_of(formulation):
    return type(formulation).__name__


def pglib(name):
    return pf.load(f"pglib_opf_{name}")


def case(loads, generators, branches):
    """A PYPOWER dict from loads in MW, rows of (bus, Pmax, price), and rows of (from, to, x, rating, angle limit)."""
    kinds = {at: 2 for at, _, _ in generators} | {1: 3}
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(
            [[at, kinds.get(at, 1), p, p / 5, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for at, p in enumerate(loads, 1)],
            float,
        ),
        "gen": np.array([[at, 0, 0, 200, -200, 1, 100, 1, most, 0, *[0] * 11] for at, most, _ in generators], float),
        "branch": np.array(
            [[i, j, x / 10, x, 0.02, rating, 0, 0, 0, 0, 1, -angle, angle] for i, j, x, rating, angle in branches],
            float,
        ),
        "gencost": np.array([[2, 0, 0, 3, 0.0, price, 0] for _, _, price in generators], float),
    }


def triangle():
    """Cheap power at bus 1, dear power at bus 3, and no limit that binds."""
    lines = [(1, 2, 0.08, 400, 360), (2, 3, 0.12, 400, 360), (1, 3, 0.1, 400, 360)]
    return case([0, 70, 30], [(1, 250, 12), (3, 250, 35)], lines)


def as_file(folder, grid, head="", tail=""):
    """The dict as a MATPOWER file, with further statements before and after its tables."""
    tables = [
        f"mpc.{name} = [{'; '.join(' '.join(map(repr, row)) for row in table.tolist())}];"
        for name, table in grid.items()
        if isinstance(table, np.ndarray)
    ]
    path = folder / "grid.m"
    path.write_text("\n".join(["function mpc = grid", head, "mpc.version = '2';", "mpc.baseMVA = 100;", *tables, tail]))
    return path


def certified(problem, *grid, **options):
    """Certify in this process, within a work limit unless the test gives a time limit."""
    limit = {} if "time_limit" in options else {"work_limit": 10}
    return pf.certify(problem, *grid, **{"workers": 1} | limit | options)


def random_case(seed):
    """Four buses and six branches, with taps, shifts, asymmetric angle limits and a parallel circuit in reverse."""
    random = np.random.default_rng(seed)
    ends = [(1, 2), (2, 3), (3, 4), (4, 1), (1, 3), (2, 1)]
    branches = [(i, j, random.uniform(0.05, 0.3), random.uniform(35, 130), 0) for i, j in ends]
    grid = case(random.uniform(20, 70, 4), [(1, 300, 10), (3, 200, 40), (4, 100, 60)], branches)
    grid["gencost"][:, 4] = random.uniform(0, 0.05, 3)
    grid["branch"][:, 11:13] = random.uniform(6, 25, (6, 2)) * [-1, 1]
    grid["branch"][5, 11:13] = -grid["branch"][0, 12], -grid["branch"][0, 11]
    grid["branch"][2, 8:10] = random.uniform(0.96, 1.04), random.uniform(-4, 4)
    return grid


def topologies(grid):
    """(opened rows, case) for every way to open branches that keeps the grid connected."""
    rows = range(len(grid["branch"]))
    for opened in itertools.chain.from_iterable(itertools.combinations(rows, count) for count in rows):
        other = copy.deepcopy(grid)
        other["branch"][list(opened), 10] = 0
        graph = nx.Graph(other["branch"][other["branch"][:, 10] > 0, :2].tolist())
        if len(graph) == len(grid["bus"]) and nx.is_connected(graph):
            yield [row + 1 for row in opened], other


def remembered(function):
    """Compute a reference result once for equal arguments, which may hold arrays. No test may change the result."""
    known = {}

    @functools.wraps(function)
    def looked_up(*arguments, **options):
        key = pickle.dumps((arguments, options))
        if key not in known:
            known[key] = function(*arguments, **options)
        return known[key]

    return looked_up


@remembered
def enumerated(grid, formulation, most=np.inf):
    """The OPF solution of each connected topology that has one, by its opened branches, which are at most `most`."""
    solutions = {
        tuple(opened): pf.OPF(other, formulation).solve() for opened, other in topologies(grid) if len(opened) <= most
    }
    return {opened: solution for opened, solution in solutions.items() if solution.objective is not None}


def cheapest(solutions):
    return min(solution.objective for solution in solutions.values())


@remembered
def pypower_cost(grid):
    result = runopf(copy.deepcopy(grid), ppoption(VERBOSE=0, OUT_ALL=0))
    assert result["success"]
    return result["f"]


def ring_with(tmp_path, old="", new="", tail=""):
    """The ring's file, edited."""
    text = RING.read_text(encoding="utf-8")
    assert old in text
    path = tmp_path / "ring.m"
    path.write_text(text.replace(old, new, 1) + tail, encoding="utf-8")
    return path
