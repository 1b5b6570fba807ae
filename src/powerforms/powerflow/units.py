"""Which generators hold a voltage, and which take up an imbalance."""

import weakref

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.given import among, looked_up

_KNOWN: "weakref.WeakKeyDictionary[Network, Units]" = weakref.WeakKeyDictionary()


class Units:
    """What a network's generators can do. Get it from `Units.of`, which works it out once for each network.

    `running` is a mask of the generators, and `island` numbers the islands by bus: by default those as given.
    """

    def __init__(self, network: Network) -> None:
        buses, generators, branches, given = network.buses, network.generators, network.branches, network.given
        closed, self._bus = network.closed_as_given, generators.bus
        self.island = graph.islands(len(buses), branches.from_bus[closed], branches.to_bus[closed])[1]
        self.off = among(given.off, generators.id)
        self.running = ~self.off | (generators.p_min > 0)  # in every plan
        self.named = among(given.slacks, generators.id)
        self.regulating = ~among(given.load_buses, buses.id)[generators.bus] & (
            generators.q_max > generators.q_min if given.regulating is None else among(given.regulating, generators.id)
        )
        stores = among(given.storage, generators.id)  # they keep their power
        self.regulating &= ~stores
        coupled = (network.couplings.matrix[:, : len(generators)] != 0).astype(int)
        self.dc_end = dc_end = coupled.T @ (coupled.sum(axis=1) > 1) > 0
        # One end of a DC line cannot take up an imbalance: the other end would have to follow it.
        width = np.where(dc_end, 0, generators.p_max - generators.p_min)
        producing = (width > 0) & (generators.p_max > 0) & ~stores
        # Beside the slacks that a source names, only a unit that holds its voltage can stand in for them.
        self.can_balance = self.named | (producing & (self.regulating | (not given.slacks)))
        preferred = among(given.references, buses.id)[generators.bus] & (width > 0)
        self._order = np.lexsort((np.where(preferred, 0, -width), ~preferred, stores, ~self.can_balance))
        maximum = np.where(producing & (generators.sign > 0), generators.p_max, 0)
        own = looked_up(given.slack_weights, generators.id, 0.0).clip(0)
        # A unit that is not dispatched has its setpoint as both limits. If the source lets it share, it has none.
        free = (own > 0) & (generators.p_min == generators.p_max) & among(given.undispatched, generators.id)
        self.p_min, self.p_max = np.where(free, -np.inf, generators.p_min), np.where(free, np.inf, generators.p_max)
        self._weights = own, 1.0 * np.isinf(maximum), maximum
        self._generators, self._curves = generators, _curves(network)
        self.curved = np.isin(np.arange(len(generators)), self._curves[0])  # its reactive limits depend on its output

    @classmethod
    def of(cls, network: Network) -> "Units":
        """Return the units of a network, which are worked out only once."""
        if network not in _KNOWN:
            _KNOWN[network] = cls(network)
        return _KNOWN[network]

    def reactive_limits(self, power: Array) -> tuple[Array, Array]:
        """Return the least and the greatest reactive power of each generator, at this active power."""
        generators, (unit, by_p, by_q, upper) = self._generators, self._curves
        if not len(unit):
            return generators.q_min, generators.q_max
        limit = (upper - by_p * power.clip(generators.p_min, generators.p_max)[unit]) / by_q
        least, most = generators.q_min.copy(), generators.q_max.copy()
        np.maximum.at(least, unit[by_q < 0], limit[by_q < 0])
        np.minimum.at(most, unit[by_q > 0], limit[by_q > 0])
        return np.minimum(least, most), most

    def slacks(self, running: Array, island: Array | None = None) -> Array:
        """Mark the slack units.

        They are those that the source names. An island without one gets a movable unit at its reference bus, or else
        the unit with the widest range.
        """
        chosen, order = self.named & running, self._order[running[self._order]]
        for part in (self.island,) if island is None else (self.island, island):
            at = part[self._bus]
            first = order[np.unique(at[order], return_index=True)[1]]
            chosen[first[np.bincount(at, chosen)[at[first]] == 0]] = True
        return chosen

    def shares(self, running: Array, island: Array, may_share: Array | None = None) -> Array:
        """Return each unit's weight in a shared slack.

        Each island takes the first of these that any running unit has: the source's own weights; equal weights for
        units without a maximum; the maximum of each movable unit; and equal weights for the single slacks.
        """
        at, shares = island[self._bus], np.zeros(len(running))
        taking_part = running if may_share is None else running & may_share
        for weights in (*(taking_part * each for each in self._weights), 1.0 * self.slacks(running, island)):
            shares = np.where(np.bincount(at, shares)[at] == 0, weights, shares)
        return shares


def _curves(network: Network) -> tuple[Array, Array, Array, Array]:
    """Return each segment a p + b q ≤ c of a capability curve, as its generator, a, b and c.

    MATPOWER, which does not say which units regulate, runs its power flows without its curves.
    """
    couplings, count = network.couplings, len(network.generators)
    is_curve = np.array([str(label).startswith("capability curve") for label in couplings.id], bool)
    rows = np.flatnonzero(is_curve & (network.given.regulating is not None))
    by_p, by_q = couplings.matrix[rows][:, :count], couplings.matrix[rows][:, count:].tocoo()
    return by_q.col, by_p.sum(axis=1)[by_q.row], by_q.data, couplings.upper[rows][by_q.row]
