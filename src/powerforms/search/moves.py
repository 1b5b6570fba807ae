"""Ways out of a local optimum."""

import numpy as np

from powerforms.arrays import Array
from powerforms.network import graph
from powerforms.search.ac_model import Bench
from powerforms.search.switching import Switching
from powerforms.solvers.program import Result

_MUCH = 0.005  # of the cost, for one round of a dive


def kick(switching: Switching, closed: Array, promise: Array, random: np.random.Generator) -> tuple[Array, list[int]]:
    """A random change in one place. Returns the topology and the units flipped."""
    if not len(switching.free_units):
        return closed, []
    choose = _at_a_bus if random.random() < 0.6 else _in_a_neighbourhood
    flipped = []
    for unit in sorted(choose(switching, closed, promise, random), key=lambda unit: closed[unit]):
        if switching.allows(other := switching.flipped(closed, [unit])):
            closed = other
            flipped.append(int(unit))
    return closed, flipped


def _at_a_bus(switching: Switching, closed: Array, promise: Array, random: np.random.Generator) -> list[int]:
    """Feed a bus another way: flip its links to a few neighbours at once, parallel circuits together.

    Such flips often pay jointly where each of them, and each pair, is dear.
    """
    units, branches, buses = switching.free_units, switching.network.branches, len(switching.network.buses)
    ends = np.array([branches.from_bus[units], branches.to_bus[units]])
    degree = np.bincount(ends.ravel(), minlength=buses)
    weight = np.bincount(ends.ravel(), np.tile(_sway(closed, promise)[units], 2), buses) * (degree - 0.9)
    bus = random.choice(buses, p=weight / weight.sum())
    here = (ends == bus).any(axis=0)
    units, neighbour = units[here], ends.sum(axis=0)[here] - bus
    chosen = random.permutation(np.unique(neighbour))[: random.integers(2, 5)]
    return units[np.isin(neighbour, chosen)].tolist()


def _in_a_neighbourhood(switching: Switching, closed: Array, promise: Array, random: np.random.Generator) -> list[int]:
    """Close, open or swap a few branches near each other.

    Some are centred on a flip that promises much. At a local optimum, such a flip has failed on its own.
    """
    units = switching.free_units
    opened, weight = units[~closed[units]], np.maximum(promise[units], 0)
    if not weight.any() or random.random() > 0.3:
        weight = _sway(closed, promise)[units]
    centre = random.choice(units, p=weight / weight.sum())
    near = around(switching, np.arange(len(closed)) == centre, random.integers(1, 4))
    others = random.permutation(units[near[units] & (units != centre)])
    if closed[centre] and (~closed).sum() >= switching.max_open:
        others, closings = random.permutation(opened), 1
    else:
        closings = random.choice([0, 0, 1, 2, 4])
    return [*others[~closed[others]][:closings], centre, *others[closed[others]][: random.choice([0, 0, 1, 1, 2])]]


def region(switching: Switching, closed: Array, promise: Array, random: np.random.Generator) -> Array:
    """A few dozen branches around one to which the cost is sensitive."""
    units, size = switching.free_units, random.integers(15, 45)
    weight = _sway(closed, promise)[units]
    near = np.arange(len(closed)) == random.choice(units, p=weight / weight.sum())
    while (room := size - near[units].sum()) > 0 and (ring := around(switching, near, 1) & ~near).any():
        near[random.permutation(np.flatnonzero(ring))[:room]] = True
    if (~closed).sum() >= switching.max_open:  # then an opening here takes a closing anywhere
        near |= ~closed
    return near[switching.unit]


def _sway(closed: Array, promise: Array) -> Array:
    """Per unit, a positive weight for drawing the centre of a change."""
    return (abs(promise) + 1e-12) ** 0.75 * np.where(closed, 1, 3)


def opened_in_order(switching: Switching, status: Array, below: float) -> Array:
    """Open the units whose status lies below a level, the lowest first, as far as that is allowed."""
    closed, units = ~switching.opened, switching.free_units
    for unit in units[np.argsort(status[units])][: (status[units] < below).sum()]:
        if switching.allows(other := switching.flipped(closed, [unit])):
            closed = other
    return closed


def dive(bench: Bench, switching: Switching, warm: Result, random: np.random.Generator) -> Array:
    """Let the status of the free branches vary between 0 and 1, and fix the fractional ones round by round.

    A round that costs much is tried with its first decision alone, and then the other way. Returns the last status.
    """
    bounds = np.maximum(bench.lower, switching.closed), np.minimum(bench.upper, ~switching.opened)
    result, status = bench.screen(*bounds, warm), bounds[1]
    pace, level = random.uniform(0.15, 0.4), random.uniform(0.25, 0.6)
    while result.x is not None and not bench.clock.expired:
        status = result.x[bench.integers][switching.unit]
        units = np.unique(switching.unit[bounds[0] < bounds[1]])
        bounds = _fixed(switching, bounds, units[status[units] < 0.02], 0 * status)
        units = units[(status[units] >= 0.02) & (status[units] < 0.97)]
        if not len(units):
            break
        doubt = np.where(status < level, status / level, (1 - status) / (1 - level))[units]
        units = units[np.argsort(doubt * random.lognormal(0, 0.3, len(units)))][: max(1, int(pace * len(units)))]
        rounded, tried = status >= level, []
        for chosen, values in [(units, rounded), (units[:1], rounded), (units[:1], ~rounded)][len(units) == 1 :]:
            narrower = _fixed(switching, bounds, chosen, values)
            tried.append((bench.screen(*narrower, result, result.value + 0.05 * abs(result.value)), narrower))
            if tried[-1][0].value < result.value + _MUCH * abs(result.value):
                break
        result, bounds = min(tried, key=lambda attempt: attempt[0].value)
    return status


def _fixed(switching: Switching, bounds: tuple[Array, Array], units: Array, values: Array) -> tuple[Array, Array]:
    """The bounds with these units fixed. One that may not open is closed instead."""
    lower, upper = bounds[0].copy(), bounds[1].copy()
    for unit in units:
        members = switching.unit == unit
        lower[members] = upper[members] = values[unit] or not switching.allows((upper > 0.5) & ~members)
    return lower, upper


def differences(switching: Switching, first: Array, second: Array, random: np.random.Generator) -> list[Array]:
    """The units in which two topologies differ, grouped by neighbourhood. Distant groups act nearly independently."""
    branches, buses = switching.network.branches, len(switching.network.buses)
    units = np.unique(switching.unit[first != second])
    near = around(switching, first != second, random.integers(0, 2))
    _, part = graph.islands(buses, branches.from_bus[near], branches.to_bus[near])
    group = part[branches.from_bus[units]]
    return [units[group == label] for label in random.permutation(np.unique(group))]


def around(switching: Switching, near: Array, steps: int | np.integer) -> Array:
    """The marked branches and those within some steps of them."""
    branches = switching.network.branches
    for _ in range(steps):
        buses = np.r_[branches.from_bus[near], branches.to_bus[near]]
        near = np.isin(branches.from_bus, buses) | np.isin(branches.to_bus, buses)
    return near
