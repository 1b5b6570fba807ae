"""Ways out of a local optimum. `estimates` are the estimated savings of each group's flip."""

from collections.abc import Iterator

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trials
from powerforms.network import graph
from powerforms.solvers.program import Result


class DeadEnds:
    """Learns which branches a perturbation can hardly open. On a congested grid, most draws would include one."""

    def __init__(self, switching: Switching) -> None:
        self._tried, self._feasible = np.zeros((2, len(switching.group)))

    def note(self, opened: Array, is_feasible: bool) -> None:
        self._tried += opened
        self._feasible += opened * is_feasible

    def chance(self, opened: Array) -> float:
        """With which a perturbation that opens these is to be tried. It is never zero."""
        rate = ((self._feasible + 0.5) / (self._tried + 1))[opened].min(initial=1)
        return min(1.0, rate / SEARCH.bearable_share) ** SEARCH.dead_end_power


def perturbed(
    switching: Switching, closed: Array, estimates: Array, random: np.random.Generator
) -> tuple[Array, list[int]]:
    """A random change in one place. Returns the topology and the groups flipped."""
    if not len(switching.free_groups):
        return closed, []
    choose = _at_a_bus if random.random() < SEARCH.at_a_bus_chance else _in_a_neighbourhood
    flipped: list[int] = []
    for group in sorted(
        choose(switching, closed, estimates, random), key=lambda group: closed[group] == switching.start[group]
    ):
        for groups in _ways_to_flip(switching, closed, group, flipped, random):
            if switching.allows(other := switching.flipped(closed, groups)):
                closed, flipped = other, flipped + groups
                break
    return closed, flipped


def _ways_to_flip(
    switching: Switching, closed: Array, group: int, kept: list[int], random: np.random.Generator
) -> Iterator[list[int]]:
    """Alone, or else in place of an action nearby: of the lines in a series, only one can be open."""
    if group in kept:
        return
    yield [int(group)]
    actions = np.setdiff1d(switching.actions_in(closed), [*kept, group])
    near = around(switching, np.arange(len(closed)) == group, SEARCH.series_radius)
    yield from ([int(group), int(other)] for other in random.permutation(actions[near[actions]]))


def _at_a_bus(switching: Switching, closed: Array, estimates: Array, random: np.random.Generator) -> list[int]:
    """Feed a bus another way: flip its links to a few neighbours at once, parallel circuits together.

    Such flips often pay jointly where each of them, and each pair, is dear.
    """
    groups, branches, buses = switching.free_groups, switching.branches, switching.buses
    ends = np.array([branches.from_bus[groups], branches.to_bus[groups]])
    degree = np.bincount(ends.ravel(), minlength=buses)
    weight = np.bincount(ends.ravel(), np.tile(_weights(closed, estimates)[groups], 2), buses) * (
        degree - SEARCH.leaf_discount
    )
    bus = random.choice(buses, p=weight / weight.sum())
    here = (ends == bus).any(axis=0)
    groups, neighbour = groups[here], ends.sum(axis=0)[here] - bus
    chosen = random.permutation(np.unique(neighbour))[: random.integers(*SEARCH.bus_neighbours)]
    return groups[np.isin(neighbour, chosen)].tolist()


def _in_a_neighbourhood(
    switching: Switching, closed: Array, estimates: Array, random: np.random.Generator
) -> list[int]:
    """Close, open or swap a few branches near each other.

    Some are centred on a flip with a high estimate. At a local optimum, such a flip has failed on its own.
    """
    groups = switching.free_groups
    changed, weight = closed != switching.start, np.maximum(estimates[groups], 0)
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
    """A few dozen branches around one to which the cost is sensitive."""
    groups, size = switching.free_groups, random.integers(*SEARCH.area_size)
    weight = _weights(closed, estimates)[groups]
    near = np.arange(len(closed)) == random.choice(groups, p=weight / weight.sum())
    while (room := size - near[groups].sum()) > 0 and (ring := around(switching, near, 1) & ~near).any():
        near[random.permutation(np.flatnonzero(ring))[:room]] = True
    if switching.is_full(closed):  # then an action here takes the undoing of one anywhere
        near |= closed != switching.start
    return near[switching.group]


def _weights(closed: Array, estimates: Array) -> Array:
    """Per group, a positive weight for drawing the centre of a change."""
    return (abs(estimates) + 1e-12) ** SEARCH.weight_power * np.where(closed, 1, SEARCH.open_weight)


def towards(switching: Switching, status: Array, level: float) -> Array:
    """Flip the groups whose relaxed status is far from their start, the furthest first, as far as that is allowed."""
    closed, groups = switching.start, switching.free_groups
    stay = np.where(closed, status, 1 - status)[groups]
    for group in groups[np.argsort(stay)][: (stay < level).sum()]:
        if switching.allows(other := switching.flipped(closed, [group])):
            closed = other
    return closed


def any_allowed(switching: Switching, random: np.random.Generator) -> Array:
    """Where the start is not allowed: keep the groups as they are, in random order, as far as that leaves a way."""
    bounds = switching.start & switching.fixed, switching.start | ~switching.fixed
    return _fixed(switching, bounds, random.permutation(switching.free_groups), switching.start)[0]


def nearest_allowed(switching: Switching, status: Array) -> Array:
    """Close the groups in the order of their relaxed status, as far as that leaves a way."""
    bounds, groups = (switching.start & switching.fixed, switching.start | ~switching.fixed), switching.free_groups
    return _fixed(switching, bounds, groups[np.argsort(-status[groups])], np.ones(len(status), bool))[0]


def dive(trials: Trials, switching: Switching, warm: Result) -> Array:
    """Let the status of the free branches vary between 0 and 1, and fix the fractional ones round by round.

    A round that costs much is tried with its first decision alone, and then the other way. Returns the last status.
    """
    bounds = switching.start & switching.fixed, switching.start | ~switching.fixed
    result, status = trials.relaxed(*bounds, warm), 1.0 * switching.start
    random, (low, high) = trials.random, SEARCH.settled_status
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
        rounded, cutoff, tried = status >= level, result.value + SEARCH.dive_cutoff * abs(result.value), []
        for chosen, values in [(groups, rounded), (groups[:1], rounded), (groups[:1], ~rounded)][len(groups) == 1 :]:
            narrower = _fixed(switching, bounds, chosen, values)
            tried.append((trials.relaxed(*narrower, result, cutoff), narrower))
            if tried[-1][0].value < result.value + SEARCH.dive_rise * abs(result.value):
                break
        result, bounds = min(tried, key=lambda attempt: attempt[0].value)
    return status


def _fixed(switching: Switching, bounds: tuple[Array, Array], groups: Array, values: Array) -> tuple[Array, Array]:
    """The bounds with these groups fixed. One that may not take its value takes the other."""
    closed, usable = bounds
    for group in groups:
        members = switching.group == group
        wanted = switching.start ^ (values[group] != switching.start[group])
        if not switching.is_possible(np.where(members, wanted, closed), np.where(members, wanted, usable)):
            wanted = ~wanted
        closed, usable = np.where(members, wanted, closed), np.where(members, wanted, usable)
    return closed, usable


def differences(switching: Switching, first: Array, second: Array, random: np.random.Generator) -> list[Array]:
    """The groups in which two topologies differ, by neighbourhood. Distant ones act nearly independently."""
    branches, buses = switching.branches, switching.buses
    groups = np.unique(switching.group[first != second])
    near = around(switching, first != second, random.integers(0, 2))
    _, part = graph.islands(buses, branches.from_bus[near], branches.to_bus[near])
    neighbourhood = part[branches.from_bus[groups]]
    return [groups[neighbourhood == label] for label in random.permutation(np.unique(neighbourhood))]


def around(switching: Switching, near: Array, steps: int | np.integer) -> Array:
    """The marked branches and those within some steps of them."""
    branches = switching.branches
    for _ in range(steps):
        reached = np.zeros(switching.buses, bool)
        reached[branches.from_bus[near]] = reached[branches.to_bus[near]] = True
        near = reached[branches.from_bus] | reached[branches.to_bus]
    return near
