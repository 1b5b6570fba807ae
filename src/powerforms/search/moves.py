"""Ways out of a local optimum."""

import numpy as np

from powerforms.arrays import Array
from powerforms.network import graph
from powerforms.search.switching import Switching


def kick(switching: Switching, closed: Array, random: np.random.Generator) -> tuple[Array, list[int]]:
    """A random change in one neighbourhood: close, open, or swap. Returns the topology and the units flipped."""
    units = switching.free_units
    if not len(units):
        return closed, []
    opened = units[~closed[units]]
    centre = random.choice(opened if len(opened) and random.random() < 0.7 else units)
    near = around(switching, np.arange(len(closed)) == centre, random.integers(1, 4))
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


def differences(switching: Switching, first: Array, second: Array, random: np.random.Generator) -> list[Array]:
    """The units in which two topologies differ, grouped by neighbourhood. Distant groups act nearly independently."""
    branches, buses = switching.network.branches, len(switching.network.buses)
    units = np.unique(switching.unit[first != second])
    near = around(switching, first != second, random.integers(0, 2))
    _, part = graph.islands(buses, branches.from_bus[near], branches.to_bus[near])
    group = part[branches.from_bus[units]]
    return [units[group == label] for label in random.permutation(np.unique(group))]


def around(switching: Switching, near: Array, steps: int) -> Array:
    """The marked branches and those within some steps of them."""
    branches = switching.network.branches
    for _ in range(steps):
        buses = np.r_[branches.from_bus[near], branches.to_bus[near]]
        near = np.isin(branches.from_bus, buses) | np.isin(branches.to_bus, buses)
    return near
