"""What holds in every radial topology of a grid: which way a branch can feed, and limits on its flow and voltages."""

import heapq
import itertools

import attrs
import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.formulations.soc_branch_flow import impedance
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.given import among

_CEILING_ROUNDS = 3  # a lower ceiling means less charging, which lowers it again
_PATH_STEPS = 20_000  # for all buses together, in the search for the path that gives each its highest voltage

# Its rank in the search, a tie-break, its buses, the factor and the rise in w ≤ factor · w_last + rise, and its power
_Path = tuple[float, int, tuple[int, ...], float, float, complex]


@attrs.frozen(eq=False)
class Arcs:
    """The two ways in which each branch could feed: all towards their to ends, and then all towards their from ends.

    A bridge has only one, which is `certain`. The bridges join meshes. A mesh is fed at its `entry` buses: the sources,
    or the far end of a bridge.
    """

    tail: Array
    head: Array
    certain: Array
    possible: Array
    source: Array  # per bus, like the next two
    entry: Array
    mesh: Array
    forest: graph.Forest  # from the sources, so that a bridge's subtree is all that it feeds

    @classmethod
    def of(cls, network: Network) -> "Arcs":
        """Return the arcs of a network, whose sources are its anchors."""
        branches, buses, ties = network.branches, len(network.buses), network.ties
        source = among(network.given.anchors, network.buses.id)
        ends = np.r_[branches.from_bus, ties[0]], np.r_[branches.to_bus, ties[1]]
        bridge, forest = graph.bridges(buses, *ends)[: len(branches)], graph.Forest(buses, *ends, source)
        within = np.r_[~bridge, np.ones(len(ties[0]), bool)]
        tail, head = np.r_[branches.from_bus, branches.to_bus], np.r_[branches.to_bus, branches.from_bus]
        certain = np.tile(bridge, 2) & (forest.parent[head] == tail)
        entry = source | np.isin(np.arange(buses), head[certain])
        possible = (certain | (~np.tile(bridge, 2) & ~entry[head])) & ~source[head]
        mesh = graph.islands(buses, ends[0][within], ends[1][within])[1]
        return cls(tail, head, certain, possible, source, entry, mesh, forest)

    def with_laterals(self, values: Array) -> Array:
        """Return each bus's value plus the values of all buses that it feeds over bridges."""
        behind = self.forest.gathered(values)[self.head[self.certain]]
        return values + np.bincount(self.tail[self.certain], behind, len(values))

    def in_mesh(self, values: Array) -> Array:
        """Return, for each bus, the sum of the values over its mesh, without the entry buses."""
        return np.bincount(self.mesh, np.where(self.entry, 0, values))[self.mesh]


@attrs.frozen(eq=False)
class Draw:
    """The least active, or reactive, power that is taken from the series impedances. Losses only add to it."""

    at_bus: Array  # with its laterals
    given_back: Array  # per bus: the most that any buses of its mesh can give together
    behind: Array  # per bus: of all that a bridge to it feeds

    @classmethod
    def both(cls, model: Model, arcs: Arcs, ceiling: Array) -> list["Draw | None"]:
        """Return the least active and the least reactive draw, given that w is at most `ceiling`.

        An entry is None if a loss may be negative or a unit has no limit.
        """
        network, count = model.network, len(arcs.source)
        buses, branches, units = network.buses, network.branches, network.generators
        is_plain = not branches.ideal.any() and _is_reciprocal(network)

        def least(factor: Array, bus: Array) -> Array:
            return factor * np.where(factor > 0, buses.vm_min[bus] ** 2, ceiling[bus])

        found: list[Draw | None] = []
        for part, most, extra in ((np.real, units.p_max, model.p_extra), (np.imag, units.q_max, model.q_extra)):
            own = (
                part(buses.load) - np.bincount(units.bus, most, count) + least(part(buses.shunt.conj()), np.r_[:count])
            )
            for (bus, _), closed, idle in zip(branches.ends(), _end_shunts(network), network.idle, strict=True):
                own += np.bincount(bus, least(np.minimum(part(closed.conj()), part(idle.conj())), bus), count)
            own = np.where(arcs.source, 0, own)
            if not (is_plain and _is_zero(extra) and np.isfinite(own).all() and (part(impedance(model)) >= 0).all()):
                found.append(None)
                continue
            at_bus = arcs.with_laterals(own)
            found.append(cls(at_bus, arcs.in_mesh((-at_bus).clip(min=0)), arcs.forest.gathered(own)))
        return found


def voltage_ceiling(model: Model, arcs: Arcs) -> Array:
    """Return an upper bound on w at each bus that holds in every radial topology.

    Along an arc, w rises by at most -2 (r P + x Q), where P + jQ is the least power that arrives. That is the voltage
    drop of Farivar and Low without its term in the current, which only lowers w.
    """
    buses = model.network.buses
    ceiling = buses.vm_max**2
    for left in reversed(range(_CEILING_ROUNDS)):
        active, reactive = Draw.both(model, arcs, ceiling)
        if active is None or reactive is None:
            break
        steps = 1 if left else _PATH_STEPS // max((~arcs.entry).sum(), 1) + 1
        ceiling = _Paths(model, arcs, active, reactive).passed_down(ceiling, steps)
    return np.maximum(ceiling, buses.vm_min**2)


class _Paths:
    """A search for the feeding path that gives each bus its highest voltage.

    An arc gives w_head ≤ gain · w_tail - Re(conj(drop) S), for any S below the power that arrives. In a mesh, S is at
    least what the later buses of the path draw, less all that the mesh can give back.
    """

    def __init__(self, model: Model, arcs: Arcs, active: Draw, reactive: Draw) -> None:
        squared, r_jx, count = model.network.branches.tap**2, impedance(model), len(arcs.source)
        gain, drop = np.r_[1 / squared, squared], 2 * np.r_[r_jx, r_jx * squared]
        self._arcs, self._entry = arcs, arcs.entry.tolist()
        self._behind, self._given_back = (
            getattr(active, name) + 1j * getattr(reactive, name) for name in ("behind", "given_back")
        )
        self._drawn = (active.at_bus.clip(min=0) + 1j * reactive.at_bus.clip(min=0)).tolist()
        self._into: list[list[tuple[int, float, complex]]] = [[] for _ in range(count)]
        for arc in np.flatnonzero(arcs.possible):
            self._into[arcs.head[arc]].append((int(arcs.tail[arc]), float(gain[arc]), complex(drop[arc])))
        # No path in a mesh passes a branch twice, or leaves more than one entry.
        loose, is_first, mesh = arcs.possible & ~arcs.certain, arcs.entry[arcs.tail], arcs.mesh[arcs.tail]

        def summed(values: Array) -> Array:
            return np.bincount(mesh[: len(squared)], values.reshape(2, -1).max(axis=0, initial=0), count)

        self._first_gain = reduce_by(np.maximum, arcs.tail[loose & is_first], gain[loose & is_first], count, 0)
        self._later_gain = np.exp(summed(np.log(gain) * (loose & ~is_first)))
        self._all_drops = summed(drop.real * loose) + 1j * summed(drop.imag * loose)

    def passed_down(self, ceiling: Array, steps: int) -> Array:
        arcs, ceiling, at_entries = self._arcs, ceiling.copy(), dict[int, float]()
        for bus in arcs.forest.order[~arcs.source[arcs.forest.order]].tolist():
            if self._entry[bus]:
                ((tail, gain, drop),) = self._into[bus]
                found = gain * ceiling[tail] - (drop.conjugate() * self._behind[bus]).real
            else:
                if (mesh := arcs.mesh[bus]) not in at_entries:
                    entries = arcs.entry & (arcs.mesh == mesh)
                    at_entries[mesh] = (self._first_gain * ceiling)[entries].max() if entries.any() else np.inf
                found = self._highest(bus, ceiling, at_entries[mesh], steps)
            ceiling[bus] = min(ceiling[bus], found)
        return ceiling

    def _highest(self, bus: int, ceiling: Array, at_entries: float, steps: int) -> float:
        """Return an upper bound on a bus's w, by a best-first search back to an entry bus.

        An unfinished path counts with the highest value that its remainder could give.
        """
        mesh, count = self._arcs.mesh[bus], itertools.count(1)
        later_gain, drops = float(self._later_gain[mesh]), complex(self._all_drops[mesh])
        waiting: list[_Path] = [(-np.inf, 0, (bus,), 1.0, 0.0, -complex(self._given_back[bus]))]
        while steps and waiting and not self._entry[waiting[0][2][-1]]:
            most, _, path, factor, rise, arriving = heapq.heappop(waiting)
            arriving, steps = arriving + self._drawn[path[-1]], steps - 1
            further = max(-arriving.real, 0) * drops.real + max(-arriving.imag, 0) * drops.imag
            for tail, gain, drop in self._into[path[-1]]:
                if tail not in path:
                    last = ceiling[tail] if self._entry[tail] else later_gain * (at_entries + further)
                    longer = factor * gain, rise - factor * (drop.conjugate() * arriving).real
                    order = max(most, -longer[0] * last - longer[1])
                    heapq.heappush(waiting, (order, -next(count), (*path, tail), *longer, arriving))
        return -waiting[0][0] if waiting else np.inf


def series_currents(model: Model, arcs: Arcs) -> tuple[Array, Array]:
    """Return the largest current that the buses behind each arc could draw or inject, and a typical one for scaling."""
    network, count = model.network, len(arcs.source)
    buses, branches, units = network.buses, network.branches, network.generators

    def behind(values: Array) -> Array:
        values = np.where(arcs.source, 0, values)
        on_a_loop = arcs.in_mesh(arcs.with_laterals(values))
        return np.where(arcs.certain, arcs.forest.gathered(values)[arcs.head], on_a_loop[arcs.head])

    most = np.full(len(arcs.head), np.inf)
    if (buses.vm_min > 0).all() and _is_reciprocal(network) and _is_zero(model.p_extra) and _is_zero(model.q_extra):
        limits = abs(np.array([[units.p_min, units.p_max], [units.q_min, units.q_max]])).max(axis=1)
        power, admittance = abs(buses.load) + np.bincount(units.bus, np.hypot(*limits), count), abs(buses.shunt)
        for (bus, _), closed, idle in zip(branches.ends(), _end_shunts(network), network.idle, strict=True):
            admittance = admittance + np.bincount(bus, np.maximum(abs(closed), abs(idle)), count)
        taps = np.maximum(branches.tap, 1 / branches.tap).prod()
        most = taps * behind(power / buses.vm_min + admittance * buses.vm_max)
    total = max(abs(buses.load).sum(), 1e-6)
    return most, np.where(arcs.certain, np.maximum(behind(abs(buses.load)), total / count), total / np.sqrt(count))


def _end_shunts(network: Network) -> tuple[Array, Array]:
    """Return the shunt admittances at the from and to ends of closed branches, as seen from their buses."""
    branches = network.branches
    return branches.y_ff - branches.series / branches.tap**2, branches.y_tt - branches.series


def _is_reciprocal(network: Network) -> bool:
    branches = network.branches
    backward = -branches.y_tf * branches.tap * np.exp(1j * branches.shift)
    return np.allclose(backward, branches.series, rtol=1e-12, atol=0)


def _is_zero(extra: object) -> bool:
    return isinstance(extra, float) and not extra
