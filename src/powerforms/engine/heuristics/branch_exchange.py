"""Branch exchange (Civanlar et al.) among radial topologies: close a branch, and open another on the loop it makes.

Unlike in the textbook method, the loss estimate only proposes topologies. The AC model evaluates them, so every
objective and limit counts. While no plan is known, the elastic model evaluates them instead. Random exchanges lead out
of local optima.
"""

from collections.abc import Iterator

import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.engine.heuristics import moves
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.descent import topology_key
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import TopologySlice
from powerforms.engine.heuristics.trials import Trial, Trials
from powerforms.model.declarations import Grid
from powerforms.model.values import read_point
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.network.given import among

Exchange = tuple[float, int, int]  # The change in the losses, the branch to close and the branch to open.


class Feeder:
    """A radial power flow for fixed load currents. One sweep gives the losses, and the gain of every exchange."""

    def __init__(self, network: Network) -> None:
        branches = network.branches
        self._buses = len(network.buses)
        self._tail, self._head = branches.from_bus, branches.to_bus
        self._sources = among(network.given.anchors, network.buses.id)
        self._resistance = np.divide(1, branches.series, out=0 * branches.series, where=~branches.ideal).real
        self._currents = network.buses.load.conj()  # The current drawn at each bus.

    def read_currents(self, grid: Grid) -> None:
        """Update the load currents from the values that the model's variables hold."""
        point, network = read_point(grid), grid.posed
        supplied = reduce_by(np.add, network.generators.bus, point.generation, len(point.vm), 0) + point.extra
        self._currents = (network.buses.load - supplied).conj() / point.vm + network.buses.shunt * point.vm

    def exchanges(self, closed: Array, free: Array) -> tuple[float, list[Exchange]]:
        """Return the losses, and every exchange of two free branches.

        Opening a branch with current I sends -I round the loop, so the losses change by R |I|² - 2 Re(conj(I) Σ r I),
        where R is the loop's resistance and the sum runs over its branches.
        """
        at = np.flatnonzero(closed)
        forest = graph.Forest(self._buses, self._tail[at], self._head[at], self._sources)
        above = np.r_[at, -1][forest.edge]  # The branch that feeds each bus.
        flow = forest.gathered(self._currents)
        losses = float(np.r_[self._resistance, 0][above] @ abs(flow) ** 2)
        parent = forest.parent.tolist()
        branch = above.tolist()
        current = flow.tolist()
        resistance = self._resistance.tolist()
        found = []
        for tie in np.flatnonzero(~closed & free).tolist():
            near, far = (set(_path_to_source(parent, int(end[tie]))) for end in (self._tail, self._head))
            loop = [
                (branch[bus], sign * current[bus]) for sign, side in ((1, near - far), (-1, far - near)) for bus in side
            ]
            total = resistance[tie] + sum(resistance[k] for k, _ in loop)
            drop = sum(resistance[k] * i for k, i in loop)
            found += [(total * abs(i) ** 2 - 2 * (i.conjugate() * drop).real, tie, k) for k, i in loop if free[k]]
        return losses, found


def _path_to_source(parent: list[int], bus: int) -> Iterator[int]:
    """Yield the buses on the path from a bus to its source, without the source itself."""
    while parent[bus] >= 0:
        yield bus
        bus = parent[bus]


class BranchExchange(LocalSearch):
    """A local search among radial topologies.

    Each step solves one topology: an untried neighbour of the current one, or else a perturbation of it.
    """

    def _begin(self, ac: ACModel) -> Phase:
        self._switching = switching = Trials(ac).switching
        self._feeders = [(part, Feeder(_grid_of(ac, part).posed)) for part in switching.parts if part.is_radial]
        self._meshed = ~switching.fixed  # The free branches of the model's topologies that are not radial.
        for part, _ in self._feeders:
            self._meshed[part.branches] = False
        self._meshed = self._meshed[switching.group]
        self._current: Trial | None = None
        self._neighbours: list[Array] = []
        self._seen: set[tuple[bytes, bool]] = set()
        return Phase.EXCHANGES

    def _move(self, ac: ACModel) -> None:
        trials = Trials(ac, self.random)
        elastic = self.best.x is None
        if self._reround(trials):
            return
        lacks_feasible_topology = self._current is None or self._current.elastic
        if not elastic and (lacks_feasible_topology or self.random.random() < SEARCH.exchange_return_chance):
            self._move_to(trials, trials.of(self.best))
        closed = self._neighbours.pop() if self._neighbours else self._proposal(trials)
        trials.count_a_move()
        if (key := topology_key(closed, elastic)) not in self._seen and self._switching.allows(closed):
            self._seen.add(key)
            self._judge(trials, self._solved(trials, closed, elastic))

    def _solved(self, trials: Trials, closed: Array, elastic: bool) -> Trial:
        """Solve a topology from the current one. Use the elastic model from a cold start if that gives nothing."""
        if current := self._current:
            cutoff = current.penalised_cost + SEARCH.uphill_cutoff * abs(current.penalised_cost)
            trial = trials.screen(closed, current.result, cutoff, elastic)
        if not current or (elastic and trial.result.x is None and trial.result.estimate == -np.inf):
            trial = trials.solve(closed, elastic=True)
        balanced = trials.ac.from_elastic(trial.result) if trial.elastic else None
        return trials.of(balanced) if balanced else trial

    def _judge(self, trials: Trials, trial: Trial) -> None:
        """Move to the trial if it is cheaper. Once all neighbours are tried, a slightly costlier one may do."""
        if trial.feasible:
            self._record(trials.ac, trial.result)
        acceptable = self._current.penalised_cost if self._current else np.inf
        if self._current and not self._neighbours:
            acceptable += self.random.exponential(SEARCH.exchange_uphill * abs(acceptable))
        if trial.result.x is not None and trial.penalised_cost < acceptable:
            self._move_to(trials, trial)

    def _move_to(self, trials: Trials, trial: Trial) -> None:
        """Make the trial the current topology. If it is about as good as the best, queue its likeliest neighbours."""
        assert trial.result.x is not None
        ac = trials.ac
        switching = self._switching
        count = SEARCH.solved_exchanges
        ac.model.assign(ac.nonlinear.columns, trial.result.x)
        for part, feeder in self._feeders:
            feeder.read_currents(_grid_of(ac, part))
        self._current = trial
        self._neighbours = []
        if trial.result.value <= self.best.value + SEARCH.exchange_uphill * abs(self.best.value):
            flips = [[tie, other] for _, tie, other in self._exchanges(trial.closed)[1][:count]]
            meshed = np.unique(switching.group[self._meshed])
            flips += [[group] for group in meshed[np.argsort(-trials.estimated_savings(trial)[meshed])][:count]]
            self._neighbours = [switching.flipped(trial.closed, groups) for groups in reversed(flips)]

    def _proposal(self, trials: Trials) -> Array:
        """Return the next topology to solve.

        It starts from the relaxation's topology, or from a few random exchanges, and then descends on the loss
        estimate.
        """
        switching, random, current = self._switching, self.random, self._current
        if self.guesses:
            return self._downhill(moves.nearest_allowed(switching, trials.status_in(self.guesses.pop())))[1]
        if current is None:
            return self._downhill(moves.any_allowed(switching, random))[1]
        closed = current.closed
        if self._meshed.any() and random.random() < SEARCH.meshed_chance:
            meshed = switching.within(self._meshed, closed)
            return moves.perturbed(meshed, closed, trials.estimated_savings(current), random)[0]
        losses, options = self._exchanges(closed)
        count = random.integers(*SEARCH.random_exchanges)
        for _ in range(count):
            if options:
                _, tie, other = options[int(len(options) * random.random() ** SEARCH.exchange_bias)]
                if switching.allows(changed := switching.flipped(closed, [tie, other])):
                    closed, options = changed, self._exchanges(changed)[1]
        if count <= SEARCH.unimproved_exchanges and random.random() < 0.5:
            return closed
        estimate, closed = self._downhill(closed)
        return closed if estimate < (1 + SEARCH.exchange_margin) * losses or current.elastic else current.closed

    def _downhill(self, closed: Array) -> tuple[float, Array]:
        """Make exchanges while they reduce the estimated losses. Return the final losses and topology."""
        switching = self._switching
        before = np.inf
        if not switching.allows(closed):
            return np.inf, closed
        while True:
            losses, options = self._exchanges(closed)
            gains = [option for option in options[: SEARCH.ranked_exchanges] if option[0] < -1e-9 * losses]
            gains.sort(key=lambda option: option[0] * self.random.lognormal())
            better = (switching.flipped(closed, [tie, other]) for _, tie, other in gains)
            found = next(filter(switching.allows, better), None)
            if found is None or not losses < before:  # The other branches of a group may undo an exchange's gain.
                return losses, closed
            closed, before = found, losses

    def _exchanges(self, closed: Array) -> tuple[float, list[Exchange]]:
        """Return the total losses of all radial topologies, and their exchanges with the best first.

        The branches of an exchange are given by their position in the status vector.
        """
        free = np.isin(np.arange(len(closed)), self._switching.free_groups)
        total = 0.0
        found = []
        for part, feeder in self._feeders:
            losses, own = feeder.exchanges(closed[part.branches], free[part.branches])
            first = part.branches.start
            total += losses
            found += [(change, first + tie, first + other) for change, tie, other in own]
        return total, sorted(found)


def _grid_of(ac: ACModel, part: TopologySlice) -> Grid:
    """Return the first of the states that share a topology."""
    return next(grid for grid in ac.model.declared.grids if grid.name == part.states[0])
