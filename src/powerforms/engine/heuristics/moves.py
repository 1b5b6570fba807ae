"""Moves that lead out of a local optimum. Throughout, `estimates` holds the estimated saving of each group's flip."""

from collections.abc import Iterator

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trials
from powerforms.network import graph
from powerforms.solvers.program import Result


class DeadEnds:
    """A record of the branches whose opening is usually infeasible. On a congested grid, most draws include one."""

    def __init__(self, switching: Switching) -> None:
        self._tried, self._feasible = np.zeros((2, len(switching.group)))

    def note(self, opened: Array, is_feasible: bool) -> None:
        """Record whether a perturbation that opened these branches was feasible."""
        self._tried += opened
        if is_feasible:
            self._feasible += opened

    def chance(self, opened: Array) -> float:
        """Return the probability, which is never zero, of trying a perturbation that opens these branches."""
        rate = ((self._feasible + 0.5) / (self._tried + 1))[opened].min(initial=1)
        return min(1.0, rate / SEARCH.feasible_share) ** SEARCH.dead_end_power


def perturbed(
    switching: Switching, closed: Array, estimates: Array, random: np.random.Generator
) -> tuple[Array, list[int]]:
    """Make a random change in one place of the grid. Return the new topology and the groups that were flipped."""
    if not len(switching.free_groups):
        return closed, []
    choose = _at_a_bus if random.random() < SEARCH.at_a_bus_chance else _in_a_neighbourhood
    flipped: list[int] = []
    chosen = choose(switching, closed, estimates, random)
    # Actions are undone first, so that a limit on their number leaves space for the new ones.
    for group in sorted(chosen, key=lambda group: closed[group] == switching.start[group]):
        for groups in _ways_to_flip(switching, closed, group, flipped, random):
            if switching.allows(other := switching.flipped(closed, groups)):
                closed, flipped = other, flipped + groups
                break
    return closed, flipped


def _ways_to_flip(
    switching: Switching, closed: Array, group: int, kept: list[int], random: np.random.Generator
) -> Iterator[list[int]]:
    """Yield a flip alone, and then in exchange for each nearby action, since only one line of a series can be open."""
    if group in kept:
        return
    yield [int(group)]
    actions = np.setdiff1d(switching.actions_in(closed), [*kept, group])
    near = around(switching, np.arange(len(closed)) == group, SEARCH.series_radius)
    yield from ([int(group), int(other)] for other in random.permutation(actions[near[actions]]))


def _at_a_bus(switching: Switching, closed: Array, estimates: Array, random: np.random.Generator) -> list[int]:
    """Draw flips that feed a bus in another way: its links to a few neighbours, with parallel circuits together.

    Such flips often save money jointly even though each of them, and each pair, is expensive.
    """
    groups, branches, buses = switching.free_groups, switching.branches, switching.buses
    ends = np.array([branches.from_bus[groups], branches.to_bus[groups]])
    degree = np.bincount(ends.ravel(), minlength=buses)
    weight = np.bincount(ends.ravel(), np.tile(_weights(closed, estimates)[groups], 2), buses)
    weight = weight * (degree - SEARCH.leaf_discount)
    bus = random.choice(buses, p=weight / weight.sum())
    here = (ends == bus).any(axis=0)
    groups, neighbour = groups[here], ends.sum(axis=0)[here] - bus
    chosen = random.permutation(np.unique(neighbour))[: random.integers(*SEARCH.bus_neighbours)]
    return groups[np.isin(neighbour, chosen)].tolist()


def _in_a_neighbourhood(
    switching: Switching, closed: Array, estimates: Array, random: np.random.Generator
) -> list[int]:
    """Draw flips that close, open or swap a few branches near each other.

    Some draws are centred on a flip with a high estimated saving. At a local optimum, such a flip has failed on its
    own.
    """
    groups = switching.free_groups
    changed = closed != switching.start
    weight = np.maximum(estimates[groups], 0)
    if not weight.any() or random.random() > SEARCH.failed_flip_chance:
        weight = _weights(closed, estimates)[groups]
    centre = random.choice(groups, p=weight / weight.sum())
    near = around(switching, np.arange(len(closed)) == centre, random.integers(*SEARCH.radius))
    others = random.permutation(groups[near[groups] & (groups != centre)])
    if not changed[centre] and switching.is_full(closed):
        return [*random.permutation(groups[changed[groups]])[:1], centre]
    closings, openings = random.choice(SEARCH.closings), random.choice(SEARCH.openings)
    return [*others[~closed[others]][:closings], centre, *others[closed[others]][:openings]]


def area(switching: Switching, closed: Array, estimates: Array, random: np.random.Generator) -> Array:
    """Draw an area of a few dozen branches around one to which the cost is sensitive, and return its mask."""
    groups = switching.free_groups
    size = random.integers(*SEARCH.area_size)
    weight = _weights(closed, estimates)[groups]
    near = np.arange(len(closed)) == random.choice(groups, p=weight / weight.sum())
    while (missing := size - near[groups].sum()) > 0 and (ring := around(switching, near, 1) & ~near).any():
        near[random.permutation(np.flatnonzero(ring))[:missing]] = True
    if switching.is_full(closed):  # A new action in the area must then replace one anywhere in the grid.
        near |= closed != switching.start
    return near[switching.group]


def _weights(closed: Array, estimates: Array) -> Array:
    """Return a positive weight for each group, for drawing the centre of a change."""
    return (abs(estimates) + 1e-12) ** SEARCH.weight_power * np.where(closed, 1, SEARCH.open_weight)


def towards(switching: Switching, status: Array, level: float) -> Array:
    """Round a relaxed status: flip the groups that are far from their start, the furthest first, where allowed."""
    closed, groups = switching.start, switching.free_groups
    stay = np.where(closed, status, 1 - status)[groups]
    for group in groups[np.argsort(stay)][: (stay < level).sum()]:
        if switching.allows(other := switching.flipped(closed, [group])):
            closed = other
    return closed


def any_allowed(switching: Switching, random: np.random.Generator) -> Array:
    """Return an allowed topology near a start that is not, keeping groups unchanged in random order where possible."""
    bounds = switching.start & switching.fixed, switching.start | ~switching.fixed
    return _fixed(switching, bounds, random.permutation(switching.free_groups), switching.start)[0]


def nearest_allowed(switching: Switching, status: Array) -> Array:
    """Return an allowed topology, closing the groups in the order of their relaxed status where possible."""
    bounds = switching.start & switching.fixed, switching.start | ~switching.fixed
    groups = switching.free_groups
    return _fixed(switching, bounds, groups[np.argsort(-status[groups])], np.ones(len(status), bool))[0]


def dive(trials: Trials, switching: Switching, warm: Result) -> Array:
    """Relax the status of the free branches, fix the fractional ones round by round, and return the last status.

    If a round raises the cost much, it is tried with its first decision alone, and then with the opposite decision.
    """
    bounds = switching.start & switching.fixed, switching.start | ~switching.fixed
    result = trials.relaxed(*bounds, warm)
    status = switching.start.astype(float)
    random = trials.random
    low, high = SEARCH.settled_status
    pace, level = random.uniform(*SEARCH.dive_pace), random.uniform(*SEARCH.dive_level)
    while result.x is not None and not trials.ac.clock.expired:
        status = trials.status(result)
        groups = switching.free_groups[(bounds[0] < bounds[1])[switching.free_groups]]
        bounds = _fixed(switching, bounds, groups[status[groups] < low], np.zeros(len(status), bool))
        groups = groups[(status[groups] >= low) & (status[groups] < high)]
        if not len(groups):
            break
        doubt = np.where(status < level, status / level, (1 - status) / (1 - level))[groups]
        doubt *= random.lognormal(0, SEARCH.dive_noise, len(groups))
        groups = groups[np.argsort(doubt)][: max(1, int(pace * len(groups)))]
        rounded = status >= level
        cutoff = result.value + SEARCH.dive_cutoff * abs(result.value)
        attempts = [(groups[:1], rounded), (groups[:1], ~rounded)]
        if len(groups) > 1:
            attempts.insert(0, (groups, rounded))
        tried = []
        for chosen, values in attempts:
            narrower = _fixed(switching, bounds, chosen, values)
            tried.append((trials.relaxed(*narrower, result, cutoff), narrower))
            if tried[-1][0].value < result.value + SEARCH.dive_rise * abs(result.value):
                break
        result, bounds = min(tried, key=lambda attempt: attempt[0].value)
    return status


def _fixed(switching: Switching, bounds: tuple[Array, Array], groups: Array, values: Array) -> tuple[Array, Array]:
    """Return the status bounds with these groups fixed. A group that cannot take its value takes the other one."""
    closed, usable = bounds
    for group in groups:
        members = switching.group == group
        wanted = switching.start ^ (values[group] != switching.start[group])
        if not switching.is_possible(np.where(members, wanted, closed), np.where(members, wanted, usable)):
            wanted = ~wanted
        closed, usable = np.where(members, wanted, closed), np.where(members, wanted, usable)
    return closed, usable


def differences(switching: Switching, first: Array, second: Array, random: np.random.Generator) -> list[Array]:
    """Return the groups in which two topologies differ, clustered by neighbourhood, in random order.

    Distant clusters affect the cost nearly independently.
    """
    branches, buses = switching.branches, switching.buses
    groups = np.unique(switching.group[first != second])
    near = around(switching, first != second, random.integers(0, 2))
    _, part = graph.islands(buses, branches.from_bus[near], branches.to_bus[near])
    neighbourhood = part[branches.from_bus[groups]]
    return [groups[neighbourhood == label] for label in random.permutation(np.unique(neighbourhood))]


def around(switching: Switching, near: Array, steps: int | np.integer) -> Array:
    """Return a mask of the marked branches and of those within this many steps of them."""
    branches = switching.branches
    for _ in range(steps):
        reached = np.zeros(switching.buses, bool)
        reached[branches.from_bus[near]] = reached[branches.to_bus[near]] = True
        near = reached[branches.from_bus] | reached[branches.to_bus]
    return near
