"""Ways out of a local optimum."""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network import graph
from powerforms.search.switching import Switching
from powerforms.search.trials import Trials
from powerforms.solvers.program import Result

_MUCH = 0.005  # of the cost, for one round of a dive


def kick(switching: Switching, closed: Array, promise: Array, random: np.random.Generator) -> tuple[Array, list[int]]:
    """A random change in one place. Returns the topology and the units flipped."""
    if not len(switching.free_units):
        return closed, []
    choose = _at_a_bus if random.random() < 0.6 else _in_a_neighbourhood
    flipped = []
    for unit in sorted(
        choose(switching, closed, promise, random), key=lambda unit: closed[unit] == switching.start[unit]
    ):
        if switching.allows(other := switching.flipped(closed, [unit])):
            closed = other
            flipped.append(int(unit))
    return closed, flipped


def _at_a_bus(switching: Switching, closed: Array, promise: Array, random: np.random.Generator) -> list[int]:
    """Feed a bus another way: flip its links to a few neighbours at once, parallel circuits together.

    Such flips often pay jointly where each of them, and each pair, is dear.
    """
    units, branches, buses = switching.free_units, switching.branches, switching.buses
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
    changed, weight = closed != switching.start, np.maximum(promise[units], 0)
    if not weight.any() or random.random() > 0.3:
        weight = _sway(closed, promise)[units]
    centre = random.choice(units, p=weight / weight.sum())
    near = around(switching, np.arange(len(closed)) == centre, random.integers(1, 4))
    others = random.permutation(units[near[units] & (units != centre)])
    if not changed[centre] and switching.is_full(closed):
        return [*random.permutation(units[changed[units]])[:1], centre]
    closings = random.choice([0, 0, 1, 2, 4])
    return [*others[~closed[others]][:closings], centre, *others[closed[others]][: random.choice([0, 0, 1, 1, 2])]]


def region(switching: Switching, closed: Array, promise: Array, random: np.random.Generator) -> Array:
    """A few dozen branches around one to which the cost is sensitive."""
    units, size = switching.free_units, random.integers(15, 45)
    weight = _sway(closed, promise)[units]
    near = np.arange(len(closed)) == random.choice(units, p=weight / weight.sum())
    while (room := size - near[units].sum()) > 0 and (ring := around(switching, near, 1) & ~near).any():
        near[random.permutation(np.flatnonzero(ring))[:room]] = True
    if switching.is_full(closed):  # then an action here takes the undoing of one anywhere
        near |= closed != switching.start
    return near[switching.unit]


def _sway(closed: Array, promise: Array) -> Array:
    """Per unit, a positive weight for drawing the centre of a change."""
    return (abs(promise) + 1e-12) ** 0.75 * np.where(closed, 1, 3)


def towards(switching: Switching, status: Array, level: float) -> Array:
    """Flip the units whose relaxed status is far from their start, the furthest first, as far as that is allowed."""
    closed, units = switching.start, switching.free_units
    stay = np.where(closed, status, 1 - status)[units]
    for unit in units[np.argsort(stay)][: (stay < level).sum()]:
        if switching.allows(other := switching.flipped(closed, [unit])):
            closed = other
    return closed


def any_allowed(switching: Switching, random: np.random.Generator) -> Array:
    """Where the start is not allowed: keep the units as they are, in random order, as far as that leaves a way."""
    bounds = switching.start & switching.fixed, switching.start | ~switching.fixed
    return _fixed(switching, bounds, random.permutation(switching.free_units), switching.start)[0]


def nearest_allowed(switching: Switching, status: Array) -> Array:
    """Close the units in the order of their relaxed status, as far as that leaves a way."""
    bounds, units = (switching.start & switching.fixed, switching.start | ~switching.fixed), switching.free_units
    return _fixed(switching, bounds, units[np.argsort(-status[units])], np.ones(len(status), bool))[0]


def dive(trials: Trials, switching: Switching, warm: Result, random: np.random.Generator) -> Array:
    """Let the status of the free branches vary between 0 and 1, and fix the fractional ones round by round.

    A round that costs much is tried with its first decision alone, and then the other way. Returns the last status.
    """
    bounds = switching.start & switching.fixed, switching.start | ~switching.fixed
    result, status = trials.relaxed(*bounds, warm), 1.0 * switching.start
    pace, level = random.uniform(0.15, 0.4), random.uniform(0.25, 0.6)
    while result.x is not None and not trials.ac.clock.expired:
        status = trials.status(result)
        units = switching.free_units[(bounds[0] < bounds[1])[switching.free_units]]
        bounds = _fixed(switching, bounds, units[status[units] < 0.02], status > 1)
        units = units[(status[units] >= 0.02) & (status[units] < 0.97)]
        if not len(units):
            break
        doubt = np.where(status < level, status / level, (1 - status) / (1 - level))[units]
        units = units[np.argsort(doubt * random.lognormal(0, 0.3, len(units)))][: max(1, int(pace * len(units)))]
        rounded, tried = status >= level, []
        for chosen, values in [(units, rounded), (units[:1], rounded), (units[:1], ~rounded)][len(units) == 1 :]:
            narrower = _fixed(switching, bounds, chosen, values)
            tried.append((trials.relaxed(*narrower, result, result.value + 0.05 * abs(result.value)), narrower))
            if tried[-1][0].value < result.value + _MUCH * abs(result.value):
                break
        result, bounds = min(tried, key=lambda attempt: attempt[0].value)
    return status


def _fixed(switching: Switching, bounds: tuple[Array, Array], units: Array, values: Array) -> tuple[Array, Array]:
    """The bounds with these units fixed. One that may not take its value takes the other."""
    closed, usable = bounds
    for unit in units:
        members = switching.unit == unit
        wanted = switching.start ^ (values[unit] != switching.start[unit])
        if not switching.is_possible(np.where(members, wanted, closed), np.where(members, wanted, usable)):
            wanted = ~wanted
        closed, usable = np.where(members, wanted, closed), np.where(members, wanted, usable)
    return closed, usable


def differences(switching: Switching, first: Array, second: Array, random: np.random.Generator) -> list[Array]:
    """The units in which two topologies differ, grouped by neighbourhood. Distant groups act nearly independently."""
    branches, buses = switching.branches, switching.buses
    units = np.unique(switching.unit[first != second])
    near = around(switching, first != second, random.integers(0, 2))
    _, part = graph.islands(buses, branches.from_bus[near], branches.to_bus[near])
    group = part[branches.from_bus[units]]
    return [units[group == label] for label in random.permutation(np.unique(group))]


def around(switching: Switching, near: Array, steps: int | np.integer) -> Array:
    """The marked branches and those within some steps of them."""
    branches = switching.branches
    for _ in range(steps):
        reached = np.zeros(switching.buses, bool)
        reached[branches.from_bus[near]] = reached[branches.to_bus[near]] = True
        near = reached[branches.from_bus] | reached[branches.to_bus]
    return near
