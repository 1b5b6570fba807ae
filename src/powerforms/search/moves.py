"""Ways out of a local optimum."""

import numpy as np

from powerforms.arrays import Array
from powerforms.search.bench import Bench
from powerforms.search.switching import Switching
from powerforms.solvers.program import Result


def kick(switching: Switching, closed: Array, random: np.random.Generator) -> tuple[Array, list[int]]:
    """A random change in one neighbourhood: close, open, or swap. Returns the topology and the units flipped."""
    branches, units = switching.network.branches, switching.free_units
    if not len(units):
        return closed, []
    opened = units[~closed[units]]
    centre = random.choice(opened if len(opened) and random.random() < 0.7 else units)
    near = np.arange(len(closed)) == centre
    for _ in range(random.integers(1, 4)):
        buses = np.r_[branches.from_bus[near], branches.to_bus[near]]
        near = np.isin(branches.from_bus, buses) | np.isin(branches.to_bus, buses)
    others = random.permutation(units[near[units] & (units != centre)])
    if closed[centre] and (~closed).sum() >= switching.max_open:
        others, closings = random.permutation(opened), 1
    else:
        closings = random.choice([0, 0, 1, 2, 4])
    wanted = [*others[~closed[others]][:closings], centre, *others[closed[others]][: random.choice([0, 0, 1, 1, 2])]]
    flipped = []
    for unit in wanted:
        if switching.allows(other := switching.flipped(closed, [unit])):
            closed = other
            flipped.append(int(unit))
    return closed, flipped


def opened_in_order(switching: Switching, status: Array, below: float) -> Array:
    """Open the units whose status lies below a level, the lowest first, as far as that is allowed."""
    closed, units = ~switching.opened, switching.free_units
    for unit in units[np.argsort(status[units])][: (status[units] < below).sum()]:
        if switching.allows(other := switching.flipped(closed, [unit])):
            closed = other
    return closed


def dive(bench: Bench, switching: Switching, warm: Result, random: np.random.Generator) -> Array:
    """Let the status of the branches vary between 0 and 1, and fix the most decided of them round by round."""
    lower, upper = bench.lower.copy(), bench.upper.copy()
    status = upper
    pace, level = random.uniform(0.2, 0.5), random.uniform(0.3, 0.6)
    while (lower < upper).any() and not bench.clock.expired:
        result = bench.screen(lower, upper, warm)
        if result.x is None:
            break
        warm, status = result, result.x[bench.integers][switching.unit]
        free = np.flatnonzero(lower < upper)
        doubt = np.where(status < level, status / level, (1 - status) / (1 - level))[free]
        decided = free[doubt <= max(0.02, np.quantile(doubt[doubt > 0.02], pace) if (doubt > 0.02).any() else 1)]
        lower[decided[status[decided] >= level]] = 1
        for unit in np.unique(switching.unit[decided[status[decided] < level]]):
            members = switching.unit == unit
            if switching.allows((upper > 0.5) & ~members):
                upper[members] = 0
            else:
                lower[members] = 1
    return opened_in_order(switching, np.where(lower == upper, lower, status), level)
