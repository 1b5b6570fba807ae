"""Kirchhoff's voltage law around short loops, in a form that stays tight when their pairs are switchable."""

import networkx as nx
import numpy as np
import scipy.sparse as sp

from powerforms.formulations.pairs import Pairs
from powerforms.model.model import Model

Loop = dict[int, int]  # pair → 1 if it runs with the loop, -1 if against
_LONGEST = 14  # pairs


def add_loop_limits(model: Model) -> None:
    """Add Σ (y u - angle) ≥ (Σ u)(1 - Σ (1 - y)) around each loop in both directions.

    Here u is a pair's angle limit in that direction.

    With all closed, the angles sum to zero and this holds with equality. Otherwise the right side is at most zero
    and no term on the left is negative. It removes no integer point. Where big-M must allow for the longest detour
    in the grid, this allows for one around the loop.
    """
    pairs = model.pairs
    loops = (
        [loop for loop in _short_loops(pairs) if pairs.switchable[list(loop)].any()] if pairs.switchable.any() else []
    )
    if not loops:
        return
    entries = np.array([(row, pair, sign) for row, loop in enumerate(loops) for pair, sign in loop.items()])
    for way in (1, -1):
        row, pair, sign = entries[:, 0], entries[:, 1], way * entries[:, 2]
        limit = np.where(sign > 0, pairs.angle_max[pair], -pairs.angle_min[pair])
        total = np.bincount(row, limit)
        along, release = (
            sp.csr_array((values, (row, pair)), (len(loops), len(pairs)))
            for values in (sign, np.maximum(total, 0)[row] - limit)
        )
        model.add("loop limits", along @ model.angle <= release @ (1 - pairs.status))


def _short_loops(pairs: Pairs) -> list[Loop]:
    """Return the shortest loop through each pair, without duplicates or loops that are too long."""
    grid = nx.Graph()
    for pair, (i, j) in enumerate(zip(pairs.from_bus.tolist(), pairs.to_bus.tolist(), strict=True)):
        grid.add_edge(i, j, pair=pair)
    found: dict[frozenset[int], Loop] = {}
    for i, j, data in list(grid.edges(data=True)):
        grid.remove_edge(i, j)
        try:
            path = nx.bidirectional_shortest_path(grid, j, i)
        except nx.NetworkXNoPath:
            continue  # a bridge is on no other loop either
        grid.add_edge(i, j, **data)
        if 2 < len(path) <= _LONGEST:
            steps = [(grid[a][b]["pair"], a) for a, b in zip([i, *path], path, strict=False)]
            loop = {pair: 1 if pairs.from_bus[pair] == start else -1 for pair, start in steps}
            found[frozenset(loop)] = loop
    return list(found.values())
